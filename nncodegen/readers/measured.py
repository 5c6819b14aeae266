"""The [disturbance.measured] table: known signals that act on the plant."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, InputError
from nncodegen.readers import schema
from nncodegen.readers.limits import NO_LIMIT
from nncodegen.readers.sizes import MOST_MEASURED, check_size
from nncodegen.readers.values import Values, describe, labels
from nncodegen.trusted.rigorous.digits import exactly

KEY = "disturbance.measured"


@dataclass(frozen=True, eq=False)
class MeasuredKeys:
    """As the file has them. A file with no such table has none, and every array is empty.

    Args:
        range: Two rows, the least and the largest values.
        change: The most by which each moves in a step, which is no more than its range.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    nominal: Array
    range: Array
    change: Array
    preview: int

    def __len__(self) -> int:
        return len(self.names)

    @property
    def starts(self) -> Array:
        """Two rows around the values that lie within one step's change of the nominal ones."""
        reach = self.nominal + np.array([-self.change, self.change])
        return np.asarray(np.clip(np.nextafter(reach, [[-np.inf], [np.inf]]), *self.range))


def read_measured(table: schema.MeasuredDisturbance | None, values: Values) -> MeasuredKeys:
    """Their number is that of the names, or else of the longest list."""
    if table is None:
        return MeasuredKeys((), (), np.zeros(0), np.zeros((2, 0)), np.zeros(0), 0)
    count = len(table.names) or max(
        values.array(f"{KEY}.{key}", getattr(table, key)).size for key in ("min", "max")
    )
    check_size(KEY, count, MOST_MEASURED, "measured disturbances")
    names = labels(f"{KEY}.names", table.names, count) or tuple(f"d{i}" for i in range(count))

    def vector(key: str, default: float | None = None, null: float | None = None) -> Array:
        given = default if getattr(table, key) is None else getattr(table, key)
        return values.vector(f"{KEY}.{key}", given, count, "measured disturbance", null)

    ends, nominal = np.array([vector("min"), vector("max")]), vector("nominal", 0.0)
    change = vector("max_change", np.inf, np.inf)
    if np.abs(ends).max() >= NO_LIMIT or (ends[0] >= ends[1]).any():
        raise InputError(f"{KEY}.min and max", "each needs a finite range, with min below max")
    for i in np.flatnonzero((nominal < ends[0]) | (nominal > ends[1])):
        cause = f"{names[i]} is {exactly(nominal[i])} at the set point, which is outside its range"
        raise InputError(
            f"{KEY}.nominal", cause + (". Give its value there" if table.nominal is None else "")
        )
    if (change <= 0).any():
        raise InputError(f"{KEY}.max_change", "it must be above zero. Leave it out if any change may occur")
    units = labels(f"{KEY}.units", table.units, count) or ("",) * count
    widest = np.nextafter(np.ptp(ends, axis=0), np.inf)
    return MeasuredKeys(names, units, nominal, ends, np.minimum(change, widest), table.preview)


def read_effect(file: schema.ProblemFile, key: str, rows: int, count: int, values: Values) -> Array:
    """B or D of that table, with a column for each of so many disturbances. Zero unless it is given."""
    if (given := getattr(file.disturbance.measured, key, None)) is None:
        return np.zeros((rows, count))
    found = values.array(f"{KEY}.{key}", given, fits=lambda table: table.size == rows * count)
    is_list = found.size == rows * count and 1 in (rows, count) and found.squeeze().ndim < 2
    if found.shape != (rows, count) and not is_list:
        each = "state" if key == "B" else "output"
        expected = f"one row for each {each} ({rows}) and one column for each measured disturbance ({count})"
        raise InputError(f"{KEY}.{key}", f"expected {expected}, found {describe(found)}")
    return found.reshape(rows, count)
