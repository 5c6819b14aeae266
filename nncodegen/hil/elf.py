"""Reads the sections of a little-endian ELF32 file."""

import struct
from typing import NamedTuple

_WRITABLE, _ALLOCATED, _WITHOUT_CONTENTS = 1, 2, 8


class _Section(NamedTuple):
    name: int
    kind: int
    flags: int
    address: int
    offset: int
    size: int


def _allocated(elf: bytes) -> list[_Section]:
    (table,), (stride, count) = struct.unpack_from("<I", elf, 0x20), struct.unpack_from("<HH", elf, 0x2E)
    sections = (_Section(*struct.unpack_from("<6I", elf, table + index * stride)) for index in range(count))
    return [section for section in sections if section.flags & _ALLOCATED]


def memory_used(elf: bytes) -> tuple[int, int]:
    """The flash and the static RAM, in bytes."""
    sections = _allocated(elf)
    flash = sum(section.size for section in sections if section.kind != _WITHOUT_CONTENTS)
    return flash, sum(section.size for section in sections if section.flags & _WRITABLE)


def bytes_at(elf: bytes, address: int, count: int) -> bytes:
    """Of the loaded image. Empty if it has nothing there."""
    for section in _allocated(elf):
        if section.kind != _WITHOUT_CONTENTS and 0 <= address - section.address < section.size:
            first = section.offset + address - section.address
            return elf[first : first + count]
    return b""
