"""Bytes and text from files, however they were saved."""

import codecs
from pathlib import Path

from nncodegen.model import InputError
from nncodegen.readers.sizes import MOST_BYTES, MOST_TEXT_BYTES, check_size

UNREADABLE = "\ufffd"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int = MOST_BYTES, first: int | None = None) -> bytes:
    """Refuses a file of more than `most` bytes, unless only its `first` are asked for."""
    try:
        if path.exists() and not path.is_file():
            raise InputError("", "it is not a file", str(path))
        check_size("", first or path.stat().st_size, most, "bytes")
        with path.open("rb") as file:
            data = file.read(first)
    except OSError as error:
        raise InputError("", error.strerror or str(error), str(path)) from None
    if not data:
        raise InputError("", "the file is empty", str(path))
    return data


def read_text(path: Path) -> str:
    """The text, with plain line ends. Bytes of an unknown code page become `UNREADABLE`."""
    data = read_bytes(path, MOST_TEXT_BYTES)
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    text = data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    return text.replace("\r\n", "\n").replace("\r", "\n")
