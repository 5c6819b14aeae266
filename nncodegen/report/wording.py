"""Numbers and labels as the report shows them."""

from collections.abc import Iterable
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

from nncodegen.trusted.rigorous.digits import rounded

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: float | None, digits: int = 4, rounding: str = ROUND_HALF_EVEN) -> str:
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


def vector(values: Iterable[float]) -> str:
    return "(" + ", ".join(number(value, 6) for value in values) + ")"


def percent(share: float | None) -> str:
    if share is None:
        return "–"
    digits = f"{rounded(100 * share, 3 if abs(share) >= 0.01 else 2, ROUND_HALF_EVEN):,f}".replace("-", "−")
    return f"{digits if abs(share) >= 1e-9 else number(100 * share, 1)}\u00a0%"


def duration(nanoseconds: float) -> str:
    for unit, size in (("ms", 1e6), ("µs", 1e3)):
        if nanoseconds >= size:
            return f"{number(nanoseconds / size, 3)}\u00a0{unit}"
    return f"{number(nanoseconds, 3)}\u00a0ns"


def labels(names: Iterable[str], units: Iterable[str]) -> list[str]:
    return [f"{name} [{unit}]" if unit else name for name, unit in zip(names, units, strict=True)]
