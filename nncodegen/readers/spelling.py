"""The numbers in a table's cells, with a decimal point or comma and perhaps separators between thousands."""

import re

import numpy as np

from nncodegen.model import Array, InputError

Rows = dict[int, list[str]]
"""The cells of each line, by the line's number."""

_WITH_A_POINT = re.compile(
    r"[-+]?(((\d+|[1-9]\d{0,2}([, ']\d{3})+)(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf|infinity|nan)", re.IGNORECASE
)
_EXCHANGED = str.maketrans(".,", ",.")


def _readings(cell: str) -> dict[str, float]:
    """The cell's value with each decimal mark that makes it a number."""
    spellings = {".": cell, ",": cell.translate(_EXCHANGED)}
    return {
        mark: float(re.sub("[, ']", "", text))
        for mark, text in spellings.items()
        if _WITH_A_POINT.fullmatch(text)
    }


def is_number(cell: str) -> bool:
    """Whether the cell is a number in any of the known spellings."""
    return bool(_readings(cell))


def _value(cell: str, usual: set[str], separator: str) -> float:
    readings = _readings(cell)
    if not readings or (separator == "," and " " in cell):
        raise InputError("", f"{cell!r:.40} is not a number")
    values, marks = sorted(readings.values(), key=abs), set(cell) & set(".,")
    if len(values) == 2 and marks and marks != usual:
        small = cell.replace(",", ".")
        cause = f"may be {values[0]:g} or {values[1]:g}; write it as {small}0 or as {values[1]:g}"
        raise InputError("", f"{cell!r} {cause}")
    return values[0]


def numbers_in(rows: Rows, separator: str) -> Array:
    """In a cell such as 1,250 the mark is decimal if other cells show that, or else by the separator's custom."""
    if not any(rows.values()):
        raise InputError("", "it holds no numbers")
    every = [_readings(cell) for row in rows.values() for cell in row]
    usual = {mark for readings in every if len(readings) == 1 for mark in readings} or {
        "," if separator == ";" else "."
    }
    table = []
    for number, row in rows.items():
        try:
            table.append([_value(cell, usual, separator) for cell in row])
        except InputError as error:
            raise InputError(f"line {number}", error.cause) from None
        if len(row) != len(table[0]):
            raise InputError(f"line {number}", f"it has {len(row)} numbers, not {len(table[0])}")
    return np.array(table)
