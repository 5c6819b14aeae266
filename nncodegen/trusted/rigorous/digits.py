"""Bounds as text, rounded so that they still are bounds."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

TYPED_DIGITS, MOST_DIGITS = 10, 17
"""A number that the first spells exactly was typed, and is shown as it is. The second spell any double."""


def rounded(value: float, digits: int, rounding: str) -> Decimal:
    """To so many significant digits, in this direction."""
    # Through the shortest text that reads back as `value`, so that 0.1 stays 0.1.
    return Context(prec=digits, rounding=rounding).create_decimal(repr(float(value))).normalize()


def _text(value: float, digits: int, rounding: str) -> str:
    short = float(rounded(value, digits, rounding))
    return f"{short:.{digits}g}" if digits < MOST_DIGITS - 1 else repr(short).removesuffix(".0")


def upward(value: float, digits: int = 3) -> str:
    """As text that is not below the value."""
    return _text(value, digits, ROUND_CEILING)


def downward(value: float, digits: int = 3) -> str:
    """As text that is not above it."""
    return _text(value, digits, ROUND_FLOOR)


def percent(share: float, digits: int = 3, rounding: str = ROUND_CEILING) -> str:
    """A share as a percentage of so many digits."""
    short = rounded(share + 0.0, digits, rounding).scaleb(2)
    return (
        "about 0%" if 0 < abs(share) < 1e-9 else f"{short:f}%" if abs(share) < 1e9 else f"{float(short):g}%"
    )


def exactly(value: float) -> str:
    """The shortest decimal of a double stands for it, as in a problem file."""
    return _text(value + 0.0, MOST_DIGITS, ROUND_FLOOR)


def digits_to_tell(first: float, second: float, digits: int) -> int:
    """So many that the distance between the two shows to about `digits`, however far they are from zero."""
    first, second = float(first), float(second)
    distance = abs(second - first)
    if not 0 < distance < math.inf:
        return digits if distance else MOST_DIGITS
    shared = Decimal(max(abs(first), abs(second))).adjusted() - Decimal(distance).adjusted()
    return min(digits + max(0, shared), MOST_DIGITS)


def is_typed(value: float) -> bool:
    """Whether it has so few digits that someone may have typed it."""
    return float(f"{value:.{TYPED_DIGITS}g}") == value


def range_ends(lower: float, upper: float, inward: bool, digits: int = 4) -> tuple[str, str]:
    """Two ends that can be told apart. A range that is covered is rounded `inward`, and one that is kept outward."""
    needed, ways = digits_to_tell(lower, upper, digits), (upward, downward) if inward else (downward, upward)
    first, last = (
        exactly(end) if is_typed(end) else way(end, needed)
        for end, way in zip((lower, upper), ways, strict=True)
    )
    return first, last


def range_text(lower: float, upper: float, inward: bool, unit: str = "") -> str:
    """A range in words, rounded inward or outward, with its unit."""
    first, last = range_ends(lower, upper, inward)
    if lower == upper:
        text = f"at {first}"
    elif math.isinf(lower) != math.isinf(upper):
        text = f"at most {last}" if math.isinf(lower) else f"at least {first}"
    else:
        text = f"from {first} to {last}"
    return f"{text} {unit}".rstrip()
