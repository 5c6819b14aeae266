"""One batch of a tree in proof.zip. docs/proof-file.md has the layout."""

import json
import math
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.trusted.rejection import fits, require, shaped

LENGTH_BYTES = 4
"""Before each tape, its length in little-endian order."""


def framed(tape: bytes) -> bytes:
    """A tape after its length."""
    return len(tape).to_bytes(LENGTH_BYTES, "little") + tape


def unframed(file: IO[bytes]) -> Iterator[bytes]:
    """The tapes of a file of those."""
    while length := file.read(LENGTH_BYTES):
        yield file.read(int.from_bytes(length, "little"))


class Tape:
    """The choices that the search made on one batch of cells, as named arrays in the order of their use."""

    def __init__(self, packed: bytes) -> None:
        header, _, body = zlib.decompress(packed).partition(b"\n")
        self.entries: list[Any] = json.loads(header)[::-1]
        self.body = np.frombuffer(body, np.uint8)

    def offers(self, name: str) -> bool:
        """Whether the next entry has this name."""
        return bool(self.entries and self.entries[-1][0] == name)

    def read(self, name: str, *shape: int) -> NDArray[Any]:
        """The next array. A length of -1 is left to the tape. One bit marks each entry that is not zero."""
        found, only_bits, size = self.entries.pop()
        require(found == name and fits(size, shape), f"expected {name} {shape}, found {found} {tuple(size)}")
        count = math.prod(size)
        bits, self.body = np.split(self.body, [(count + 7) // 8])
        present = np.unpackbits(bits)[:count].view(np.bool_).reshape(size)
        if only_bits:
            return present
        planes, self.body = np.split(self.body, [8 * np.count_nonzero(present)])
        values = np.zeros(size)
        values[present] = shaped(planes.reshape(8, -1).T.copy().view("<f8").ravel(), -1)
        return values

    def flags(self, name: str, *shape: int) -> NDArray[np.bool_]:
        """The next entry, as truth values."""
        return self.read(name, *shape).astype(np.bool_)
