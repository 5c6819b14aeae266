"""Bounds as text, rounded so that they still are bounds."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal


def rounded(value: float, digits: int, rounding: str) -> Decimal:
    # Through the shortest text that reads back as `value`, so that 0.1 stays 0.1.
    return Context(prec=digits, rounding=rounding).create_decimal(repr(float(value))).normalize()


def _text(value: float, digits: int, rounding: str) -> str:
    return f"{float(rounded(value, digits, rounding)):.{digits}g}"


def upward(value: float, digits: int = 3) -> str:
    return _text(value, digits, ROUND_CEILING)


def downward(value: float, digits: int = 3) -> str:
    return _text(value, digits, ROUND_FLOOR)
