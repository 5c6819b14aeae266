"""The numbers of a problem file as arrays of known shape."""

import re
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import numpy as np

from nncodegen.model import Array, InputError
from nncodegen.readers.files import read_arrays, read_table


def describe(array: Array) -> str:
    if array.ndim < 2:
        return f"a list of {array.size}" if array.ndim else "one number"
    return "×".join(map(str, array.shape))


def real_array(field: str, value: object, null: float | None = None) -> Array:
    """Nested lists or an array as float64. `null` stands for None; without it, entries must be finite."""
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
    if isinstance(entry, list | tuple | np.ndarray):
        raise InputError(field, "its rows differ in length")
    if isinstance(entry, bool) or not isinstance(entry, Real):
        raise InputError(
            field, f"expected a real number, found {'null' if entry is None else repr(entry):.60}"
        )
    return float(entry)


@dataclass(frozen=True)
class Values:
    """Reads values that are written out, or that name a file in `folder`."""

    folder: Path

    def _stored(self, field: str, reference: str | Path) -> object:
        """The array in "file.csv", or in "file.mat:name" or "file.npz:name". The name defaults to the key's."""
        match = re.fullmatch(r"(.+\.(csv|mat|npz))(?::(.+))?", str(reference), re.IGNORECASE)
        if match is None:
            raise InputError(
                field, f"expected numbers, or a .csv, .mat or .npz file; found {reference!r:.60}"
            )
        path, name = self.folder / match[1].replace("\\", "/"), match[3] or field.rpartition(".")[2]
        try:
            if match[2].lower() == "csv":
                return read_table(path)
            arrays = read_arrays(path)
        except InputError as error:
            raise InputError(field, str(error.in_file(path))) from None
        if name not in arrays and (match[3] or len(arrays) != 1):
            raise InputError(
                field, f"{path.name} has no variable {name!r}; it has {', '.join(arrays) or 'none'}"
            )
        return arrays[name] if name in arrays else next(iter(arrays.values()))

    def array(self, field: str, value: object, null: float | None = None) -> Array:
        if value is None:
            raise InputError(field, "this key is required")
        array = real_array(
            field, self._stored(field, value) if isinstance(value, str | Path) else value, null
        )
        if not array.size:
            raise InputError(field, "it is empty")
        return array

    def vector(self, field: str, value: object, size: int, of: str, null: float | None = None) -> Array:
        """A list, a row or a column with one entry for each `of`, or one number for them all."""
        array = self.array(field, value, null)
        if array.ndim == 0 or array.shape == (1, 1):
            return np.full(size, array.item())
        if array.size != size or size not in array.shape:
            raise InputError(field, f"expected one number for each {of} ({size}), found {describe(array)}")
        return array.ravel()

    def weight(self, field: str, value: object, size: int) -> Array:
        """A symmetric matrix from a number, a diagonal or a matrix."""
        array = self.array(field, value)
        if array.ndim == 0 or array.shape == (1, 1):
            return np.eye(size) * array.item()
        if array.shape in ((size,), (size, 1), (1, size)):
            return np.diag(array.ravel())
        if array.shape != (size, size):
            expected = f"a number, a diagonal of {size} or a {size}×{size} matrix"
            raise InputError(field, f"expected {expected}, found {describe(array)}")
        root = np.sqrt(np.abs(np.diag(array)))
        for i, j in np.argwhere(np.abs(array - array.T) > 1e-8 * np.outer(root, root))[:1]:
            raise InputError(
                field, f"it is not symmetric: [{i}][{j}] is {array[i, j]}, [{j}][{i}] is {array[j, i]}"
            )
        return array / 2 + array.T / 2
