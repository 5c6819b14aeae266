"""The variables of .npz and .mat files. Nothing is ever unpickled."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate, islice
from pathlib import Path
from typing import Any

import numpy as np

from nncodegen.model import InputError
from nncodegen.readers.files import read_bytes, read_text
from nncodegen.readers.mat_elements import HEAD_BYTES, elements, is_level_5
from nncodegen.readers.octave import Opaque, octave_variables
from nncodegen.readers.schema import key_names
from nncodegen.readers.sizes import MOST_BYTES, check_size

MOST_VARIABLES = 10_000
_OTHER_FORMATS = {
    b"MATLAB 7.3": "MATLAB's v7.3 format, which is HDF5,",
    b"\x89HDF": "HDF5",
    b"Octave-1-": "Octave's binary format",
    b"\x1f\x8b": "a zipped file",
}
_OBJECT = "it is an object, such as an ss model; save its matrices instead: [A, B] = ssdata(sys)"
_OTHER_MATRICES = {"C", "D", "K"}
"""What a control engineer's file may hold beside our keys."""


@dataclass(frozen=True)
class Unreadable:
    """A variable that is an error only if it is asked for."""

    cause: str


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """A variable, or each field of a struct as `name.field`."""
    kind = value.kind if isinstance(value, Opaque) else type(value).__name__
    if isinstance(value, np.ndarray) and value.dtype.names and not kind.startswith("Matlab"):
        kind = "struct"
        if value.size == 1:
            value = dict(zip(value.dtype.names, value.item(), strict=True))
    if isinstance(value, dict):
        for field, part in value.items():
            yield from _fields(f"{name}.{field}", part)
    elif kind in ("MatlabObject", "MatlabOpaque", "class"):
        yield "(an object)" if name == "None" else name, Unreadable(_OBJECT)  # SciPy loses its name
    elif kind == "struct":
        yield name, Unreadable("it is an array of structs; save the one that you mean by itself")
    elif isinstance(value, Opaque) or kind == "MatlabFunction":
        yield name, Unreadable(f"its type is {kind!r}; expected a real matrix")
    else:
        yield name, value


def _too_large(sizes: list[int]) -> dict[int, Unreadable]:
    """The places of the largest variables, without which the others fit. A workspace may hold long logs."""
    check_size("", len(sizes), MOST_VARIABLES, "variables or more")
    order = sorted(range(len(sizes)), key=sizes.__getitem__)
    return {
        i: Unreadable(f"it takes {sizes[i]:,} bytes, but at most {MOST_BYTES:,} are read of a file")
        for i, total in zip(order, accumulate(sizes[i] for i in order), strict=True)
        if total > MOST_BYTES
    }


def _loadable(path: Path, head: bytes) -> tuple[bytes, dict[str, Any]]:
    """A MAT-file without its oversized variables, and those."""
    if not is_level_5(head):
        return read_bytes(path), {}
    with path.open("rb") as file:
        found, parts = list(islice(elements(file, head), MOST_VARIABLES + 1)), [head[:HEAD_BYTES]]
        skipped = _too_large([max(each.size, each.stored) for each in found])
        for each in (each for i, each in enumerate(found) if i not in skipped):
            file.seek(each.place)
            parts.append(file.read(each.stored))
    return b"".join(parts), {found[i].name: cause for i, cause in skipped.items()}


def _matlab(path: Path, data: bytes) -> dict[str, Any]:
    """`data` is the file's beginning."""
    for start, name in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError("", f"{name} is not supported: save it with -v7")
    if re.match(rb"(\xef\xbb\xbf)?[#%] (Created by|name:)", data):
        return octave_variables(read_text(path))
    if re.fullmatch(rb"[-+.\deE\s]+", data[:200]):
        raise InputError("", "it is a plain table, as from save -ascii: name it .csv, or save it with -v7")
    from scipy.io import loadmat  # slow to load

    content, skipped = _loadable(path, data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # several objects give a warning about their lost names
        found = loadmat(io.BytesIO(content))  # type: ignore[arg-type, unused-ignore]
    return {key: value for key, value in found.items() if not key.startswith("__")} | skipped


def _numpy(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        skipped = _too_large([entry.file_size for entry in archive.infolist()])
    with np.load(path, allow_pickle=False) as stored:
        return {name: skipped.get(i) or stored[name] for i, name in enumerate(stored)}


def read_variables(path: Path) -> dict[str, Any]:
    """The variables in the file's order."""
    data = read_bytes(path, first=2 * HEAD_BYTES)
    try:
        found = _numpy(path) if path.suffix.lower() == ".npz" else _matlab(path, data)
        return dict(field for name, value in found.items() for field in _fields(name, value))
    except InputError as error:
        raise error.in_file(path) from None
    except Exception as error:  # a damaged archive can fail in any way
        pickled = "allow_pickle" in str(error)
        cause = "it holds pickled objects, which are never loaded" if pickled else f"it is damaged ({error})"
        raise InputError("", cause, str(path)) from None


def _is_meant_for_another(name: str, key: str) -> bool:
    """Whether the name is that of another key or matrix, perhaps marked as in Ad, A_c or A1."""

    def resembles(other: str) -> bool:
        stem = other.replace("_", "_?")
        return bool(
            re.fullmatch(rf"{stem}(?:[cd]?\d*|mat|aug|lin|_\w+)", name.rpartition(".")[2], re.IGNORECASE)
        )

    short = {other for other in key_names() if len(other) == 1 or "_m" in other} | {"process", "measurement"}
    if key == "c" and name.rpartition(".")[2].startswith("C"):  # the output matrix
        return True
    return not resembles(key) and any(map(resembles, short | _OTHER_MATRICES))


def variable_for(key: str, chosen: str | None, variables: dict[str, Any], file: str) -> Any:
    """The chosen variable. With no choice: the key's, a struct's field of that name, or the only one."""
    name, fields = chosen or key, [each for each in variables if each.endswith(f".{key}")]
    if chosen is None and key not in variables and len(fields) == 1:
        name = fields[0]
    elif chosen is None and key not in variables and len(variables) == 1:
        (name,) = variables
        if _is_meant_for_another(name, key) and not isinstance(variables[name], Unreadable):
            cause = f"it has no variable {key!r}, and its only one, {name!r}, seems to be something else"
            raise InputError("", f'{cause}; if you do mean it, write "{file}:{name}"')
    if isinstance(value := variables.get(name), Unreadable):
        raise InputError(name, value.cause)
    if name in variables:
        return value
    for other, value in variables.items():
        if isinstance(value, Unreadable) and (
            value.cause == _OBJECT or re.match(rf"{re.escape(other)}\b", name)
        ):
            raise InputError(
                "", f"it has no variable {name!r} that can be read; as for {other}, {value.cause}"
            )
    raise InputError("", f"it has no variable {name!r}; it has {', '.join(variables) or 'none':.200}")
