"""Bytes, text and arrays from files, however they were saved. Nothing is ever unpickled."""

import codecs
import io
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from nncodegen.model import Array, InputError
from nncodegen.readers.sizes import MOST_BYTES, check_size

UNREADABLE = "\ufffd"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError("", "it is not a file", str(path))
        check_size("", path.stat().st_size, MOST_BYTES, "bytes")
        data = path.read_bytes()
    except OSError as error:
        raise InputError("", error.strerror or str(error), str(path)) from None
    if not data:
        raise InputError("", "the file is empty", str(path))
    return data


def read_text(path: Path) -> str:
    """The text, with plain line ends. Bytes of an unknown code page become `UNREADABLE`."""
    data = read_bytes(path)
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_arrays(path: Path) -> dict[str, Any]:
    """The variables of a .npz or .mat file, in the file's order."""
    stream = io.BytesIO(read_bytes(path))
    try:
        if path.suffix.lower() == ".npz":
            with zipfile.ZipFile(stream) as archive:
                check_size("", sum(entry.file_size for entry in archive.infolist()), MOST_BYTES, "bytes")
            stream.seek(0)
            return dict(np.load(stream, allow_pickle=False))
        from scipy.io import loadmat  # slow to load

        return {key: value for key, value in loadmat(path).items() if not key.startswith("__")}
    except InputError as error:
        raise error.in_file(path) from None
    except NotImplementedError:
        raise InputError("", "MATLAB's v7.3 format is not supported: save it with -v7", str(path)) from None
    except Exception as error:  # a damaged archive can fail in any way
        pickled = "allow_pickle" in str(error)
        cause = "it holds pickled objects, which are never loaded" if pickled else f"it is damaged ({error})"
        raise InputError("", cause, str(path)) from None


def read_table(path: Path) -> Array:
    """The numbers of a .csv file. Titles above them are skipped; with semicolons or tabs, a comma is a point."""
    rows: list[list[float]] = []
    lines = read_text(path).replace("\u2212", "-").replace("\xa0", " ").split("\n")
    body = [line for line in lines if re.match(r'[\s"]*[-+.\d]', line)]
    separator = next((each for each in ";\t," if any(each in line for line in body)), None)
    for number, line in enumerate(lines, start=1):
        cells = [cell.strip(" \t\"'").replace(",", ".") for cell in line.split("#")[0].split(separator)]
        while cells and not cells[-1]:
            cells.pop()
        values = [_number(cell) for cell in cells]
        if not cells or (not rows and all(value is None for value in values)):
            continue
        if None in values:
            raise InputError(
                f"line {number}", f"{cells[values.index(None)]!r:.40} is not a number", str(path)
            )
        rows.append([value for value in values if value is not None])
        if len(rows[-1]) != len(rows[0]):
            raise InputError(
                f"line {number}", f"it has {len(rows[-1])} numbers, not {len(rows[0])}", str(path)
            )
    return np.array(rows)


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        return None
