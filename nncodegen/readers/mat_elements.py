"""The variables of a MAT-file of level 5, from their tags alone, so that a large one need never be unpacked."""

import struct
import zlib
from collections.abc import Iterator
from typing import IO, NamedTuple

HEAD_BYTES = 128
_PACKED, _PEEKED = 15, 4096
_SHAPE_AT = 24
"""After the variable's own tag and its flags."""


class Element(NamedTuple):
    """It is `stored` bytes from `place` on, and `size` once it is unpacked. Only a large one has its `name`."""

    name: str
    place: int
    stored: int
    size: int


def is_level_5(head: bytes) -> bool:
    """Whether a file's first bytes end in the mark of MATLAB's level 5 format."""
    return head[HEAD_BYTES - 2 : HEAD_BYTES] in (b"IM", b"MI")


def _part(data: bytes, place: int, tag: struct.Struct) -> tuple[bytes, int]:
    """Its content, and the place of the next. Up to four bytes are kept in the tag itself."""
    kind, size = tag.unpack_from(data, place)
    if kind >> 16:
        return data[place + 4 : place + 4 + (kind >> 16)], place + 8
    return data[place + 8 : place + 8 + size], place + 8 + size + -size % 8


def elements(file: IO[bytes], head: bytes) -> Iterator[Element]:
    """The top-level data elements of such a file, read from their tags."""
    tag, place = struct.Struct("<II" if head[HEAD_BYTES - 2 : HEAD_BYTES] == b"IM" else ">II"), HEAD_BYTES
    while file.seek(place) and (start := file.read(_PEEKED)):
        kind, stored = tag.unpack_from(start)
        if kind == _PACKED:
            start = zlib.decompressobj().decompress(start[tag.size :], _PEEKED)
        size, name = tag.unpack_from(start)[1], b""
        if size > _PEEKED:
            name = _part(start, _part(start, _SHAPE_AT, tag)[1], tag)[0]
        yield Element(name.decode("latin-1"), place, tag.size + stored, size)
        place += tag.size + stored
