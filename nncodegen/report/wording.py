"""Numbers and labels as the report shows them."""

import math
from collections.abc import Iterable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

from nncodegen.trusted.rigorous.digits import MOST_DIGITS, TYPED_DIGITS, digits_to_tell, range_ends, rounded

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float | None, digits: int = 4, rounding: str = ROUND_HALF_EVEN) -> str:
    """To so many significant digits, with a true minus sign, and a power of ten where it is far from one."""
    if value is None:
        return "–"
    short = rounded(value, digits, rounding)
    if not short.is_finite():
        return "∞" if value > 0 else "−∞" if value < 0 else "–"
    if not short:
        return "0"
    exponent = short.adjusted()
    if -4 < exponent < 6:
        return f"{short:,f}".replace("-", "−")
    mantissa = f"{short.scaleb(Decimal(-exponent)):f}".replace("-", "−")
    return f"{mantissa}\u00a0×\u00a010{str(exponent).translate(_SUPERSCRIPTS)}"


def at_most(value: float | None, digits: int = 4) -> str:
    """An upper bound, rounded so that it still is one."""
    return number(value, digits, ROUND_CEILING)


def at_least(value: float | None, digits: int = 4) -> str:
    """A lower bound, rounded so that it still is one."""
    return number(value, digits, ROUND_FLOOR)


def exactly(value: float) -> str:
    """A figure of the user's as they typed it, and a computed one to as many digits."""
    return number(value, TYPED_DIGITS)


def ends(lower: float, upper: float, inward: bool) -> tuple[str, str]:
    """Of a range, with the digits that tell them apart, and rounded to the safe side."""
    if not inward:
        digits = digits_to_tell(lower, upper, 4) if math.isfinite(upper - lower) else TYPED_DIGITS
        return at_least(lower, digits), at_most(upper, digits)
    first, last = (number(float(end), MOST_DIGITS) for end in range_ends(lower, upper, inward))
    return first, last


def compared(value: float | None, limit: float, digits: int = 4) -> tuple[str, str]:
    """An upper bound and its limit, with so many digits that they compare as the two numbers do."""
    if value == limit:
        return at_least(value, digits), at_least(limit, digits)
    while (
        value is not None
        and value < limit < math.inf
        and rounded(value, digits, ROUND_CEILING) >= rounded(limit, digits, ROUND_FLOOR)
    ):
        digits += 1
    return at_most(value, digits), at_least(limit, digits)


def ends_within(lower: float, upper: float, least: float, most: float) -> tuple[str, str]:
    """Of a range that holds the runs, rounded outward, but not past the limits that it keeps."""
    digits = digits_to_tell(lower, upper, 4)
    first, last = (
        digits_to_tell(end, limit, 1) if end != limit else digits
        for end, limit in ((lower, least), (upper, most))
    )
    return at_least(lower, max(digits, first + 1)), at_most(upper, max(digits, last + 1))


def vector(values: Sequence[float], origin: Iterable[float]) -> str:
    """Each entry with the digits that show its distance from the origin."""
    digits = (min(digits_to_tell(*pair, 6), 15) for pair in zip(values, origin, strict=False))
    return "(" + ", ".join(map(number, values, digits)) + ")"


def percent(share: float | None) -> str:
    """To two or three digits. What is lost in rounding shows as about zero."""
    if share is None:
        return "–"
    if 0 < abs(share) < 1e-7:
        return "≈\u00a00\u00a0%"
    digits = f"{rounded(100 * share, 3 if abs(share) >= 0.01 else 2, ROUND_HALF_EVEN):,f}".replace("-", "−")
    return f"{digits}\u00a0%"


def duration(nanoseconds: float) -> str:
    """In the largest unit of which it is at least one."""
    for unit, size in (("ms", 1e6), ("µs", 1e3)):
        if nanoseconds >= size:
            return f"{number(nanoseconds / size, 3)}\u00a0{unit}"
    return f"{number(nanoseconds, 3)}\u00a0ns"


def labels(names: Iterable[str], units: Iterable[str]) -> list[str]:
    """Each name with any unit in brackets."""
    return [f"{name} [{unit}]" if unit else name for name, unit in zip(names, units, strict=True)]
