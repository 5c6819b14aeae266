"""The numbers of a problem file as arrays of known shape."""

import dataclasses
import re
from functools import partial
from math import prod
from numbers import Real
from pathlib import Path
from unicodedata import category

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, InputError
from nncodegen.readers.files import UNREADABLE
from nncodegen.readers.sizes import MOST_ENTRIES, check_size
from nncodegen.readers.tables import Fits, read_table
from nncodegen.readers.variables import Unreadable, read_variables, variable_for

SYMBOLS = {"state": "x", "input": "u", "output": "y"}


def describe(array: Array) -> str:
    """Its shape, for a message."""
    if array.ndim < 2:
        return f"a list of {array.size}" if array.ndim else "one number"
    return "×".join(map(str, array.shape))


def _size(value: object) -> int:
    """From the shape, or from the first entry at each depth."""
    size = 1
    for _ in range(3):
        if isinstance(value, list | tuple) and value:
            size, value = size * len(value), value[0]
    return int(size * prod(getattr(value, "shape", ())))


def real_array(field: str, value: object, null: float | None = None, most: int = MOST_ENTRIES) -> Array:
    """Nested lists or an array as float64. `null` stands for None; without it, entries must be finite."""
    if isinstance(value, Unreadable):
        raise InputError(field, value.cause)
    check_size(field, _size(value), most, "numbers")
    if hasattr(value, "toarray"):
        value = value.toarray()
    if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
        array = np.array(value, dtype=np.float64)
    else:
        try:
            entries = np.array(value, dtype=object)
            array = np.array([_entry(field, entry, null) for entry in entries.ravel()]).reshape(entries.shape)
        except InputError:
            raise
        except (ValueError, OverflowError, RuntimeError):
            raise InputError(field, "expected real numbers in rows of equal length") from None
    bad = np.isnan(array) if null is not None else ~np.isfinite(array)
    if bad.any():
        place = "".join(f"[{i}]" for i in np.argwhere(bad)[0])
        raise InputError(field + place, f"expected a finite number, found {array[bad][0]}")
    return array


def _entry(field: str, entry: object, null: float | None) -> float:
    if entry is None and null is not None:
        return null
    if isinstance(entry, Unreadable):
        raise InputError(field, entry.cause)
    if isinstance(entry, list | tuple | np.ndarray):
        raise InputError(field, "its rows differ in length")
    if isinstance(entry, bool) or not isinstance(entry, Real):
        raise InputError(
            field, f"expected a real number, found {'null' if entry is None else repr(entry):.60}"
        )
    return float(entry)


def _is_vector(array: Array, size: int | None) -> bool:
    return min(array.shape) == 1 and (size is None or array.size in (1, size))


def _asymmetries(array: Array) -> NDArray[np.intp]:
    root = np.sqrt(np.abs(np.diag(array)))
    return np.argwhere(np.abs(array - array.T) > 1e-8 * np.outer(root, root))


@dataclasses.dataclass
class Values:
    """Reads values that are written out, or that name a file in `folder`.

    The numbers of inputs and states settle doubts about a CSV file. Reading the plant's matrices sets them.
    """

    folder: Path
    inputs: int | None = None
    states: int | None = None
    notes: list[str] = dataclasses.field(default_factory=list)
    read: dict[str, Array] = dataclasses.field(default_factory=dict)
    given_names: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    given_units: dict[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)

    def labels(self, kind: str, count: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The names and the units of each "state", "input" or "output". By default, x0, x1 and so on, with none."""
        names = labels(f"plant.{kind}_names", self.given_names.get(kind, ()), count)
        units = labels(f"plant.{kind}_units", self.given_units.get(kind, ()), count)
        return names or tuple(f"{SYMBOLS[kind]}{i}" for i in range(count)), units or ("",) * count

    def names(self, kind: str, count: int) -> list[str]:
        """Of each "state", "input" or "output", for a message. If the user gave none: x[0], x[1] and so on."""
        given, symbol = self.given_names.get(kind, ()), SYMBOLS[kind]
        return list(given) if len(given) == count else [f"{symbol}[{i}]" for i in range(count)]

    def _may_be(self, field: str, table: Array) -> bool:
        """Whether the table has a shape that this key can take, as far as the sizes are known."""
        rows, columns = len(table), len(table.T)
        if field == "plant.A":
            return rows == columns
        if field == "plant.B" and self.states:
            whole = rows == self.states or table.shape == (1, self.states)
            return whole and self.inputs in (None, table.size // self.states)
        if field == "plant.c":
            return _is_vector(table, self.states) and self.states in (None, table.size)
        widths = {"constraints.state.F": self.states, "constraints.input.F": self.inputs}
        return widths.get(field) in (None, columns)

    def _stored(self, field: str, reference: str | Path, fits: Fits) -> object:
        """The array in "file.csv", or in "file.mat:name" or "file.npz:name". The name defaults to the key's."""
        match = re.fullmatch(r"(.+\.(csv|mat|npz))(?::(.+))?", str(reference).strip(), re.IGNORECASE)
        if match is None:
            raise InputError(
                field, f"expected numbers, or a .csv, .mat or .npz file; found {reference!r:.60}"
            )
        path = self.folder / match[1].replace("\\", "/")
        try:
            if match[2].lower() != "csv":
                return variable_for(field.rpartition(".")[2], match[3], read_variables(path), path.name)
            if match[3]:
                raise InputError("", f"a CSV file holds one matrix, so {match[3]!r} cannot be chosen from it")
            table, notes = read_table(path, fits, sized=field != "plant.B" or self.inputs is not None)
            self.notes += notes
            return table
        except InputError as error:
            raise InputError(field, str(error.in_file(path))) from None

    def array(self, field: str, value: object, null: float | None = None, fits: Fits | None = None) -> Array:
        """`fits` says whether a table from a CSV file could be what is meant."""
        if value is None:
            raise InputError(field, "this key is required")
        if isinstance(value, str | Path):
            value = self._stored(field, value, fits or partial(self._may_be, field))
        array = real_array(field, value, null)
        if field == "plant.A":
            self.states = len(np.atleast_1d(array))
        elif field == "plant.B" and self.states:
            self.inputs = array.size // self.states
        if not array.size:
            raise InputError(field, "it is empty")
        self.read[field] = array.copy()
        return array

    def vector(self, field: str, value: object, size: int, of: str, null: float | None = None) -> Array:
        """A list, a row or a column with one entry for each `of`, or one number for them all."""
        array = self.array(field, value, null, lambda table: _is_vector(table, size))
        if array.ndim == 0 or array.shape == (1, 1):
            return np.full(size, array.item())
        if array.size != size or size not in array.shape:
            raise InputError(field, f"expected one number for each {of} ({size}), found {describe(array)}")
        return array.ravel()

    def weight(self, field: str, value: object, size: int) -> Array:
        """A symmetric matrix from a number, a diagonal or a matrix."""

        def fits(table: Array) -> bool:
            return _is_vector(table, size) or (table.shape == (size, size) and not len(_asymmetries(table)))

        array = self.array(field, value, fits=fits)
        if array.ndim == 0 or array.shape == (1, 1):
            return np.eye(size) * array.item()
        if array.shape in ((size,), (size, 1), (1, size)):
            return np.diag(array.ravel())
        if array.shape != (size, size):
            expected = f"a number, a diagonal of {size} or a {size}×{size} matrix"
            raise InputError(field, f"expected {expected}, found {describe(array)}")
        for i, j in _asymmetries(array)[:1]:
            raise InputError(
                field, f"it is not symmetric: [{i}][{j}] is {array[i, j]}, [{j}][{i}] is {array[j, i]}"
            )
        return array / 2 + array.T / 2


def half_widths(field: str, given: object, size: int, of: str, values: Values) -> Array:
    """One for each `of`, and zero unless given."""
    widths = values.vector(field, 0.0 if given is None else given, size, of)
    if (widths < 0).any():
        raise InputError(field, "half-widths cannot be negative")
    return widths


def labels(field: str, given: tuple[str, ...], count: int) -> tuple[str, ...]:
    """Names or units: none, or `count` lines of text, with spaces of any width."""
    if given and len(given) != count:
        raise InputError(field, f"expected {count} entries, found {len(given)}")
    for label in given:
        if UNREADABLE in label:
            raise InputError(field, f"{label!r:.60} is in an unknown code page; save the file as UTF-8")
        if len(label) > 80 or not all(each.isprintable() or category(each) == "Zs" for each in label):
            raise InputError(field, f"{label!r:.60} is not one printable line of at most 80 characters")
    return given
