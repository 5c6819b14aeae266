"""What the search writes down, so that the checker can replay it. The manual has the format."""

import json
import tempfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.numerics.kernel import Indices
from nncodegen.numerics.support import Duals
from nncodegen.trusted.formats.tape import framed, unframed

PADDING = 1e-6
"""A recorded bound is raised by this share, so that it still holds when a replay rounds differently."""
SMALLEST = 2.0**-180
"""And by this much, which is above all that the margins for underflow add up to."""
REPLAY_MARGIN = 4.0
"""For the same reason, rounding margins count this many times. That serves bounds that are next to zero."""
SLOPE_STEP = 2.0**-8
"""Slopes are recorded. Derived anew from a narrow span, they would magnify its rounding past any margin."""
LONG_PART, MOST_IN_MEMORY = 500, 1 << 22
"""In bytes: a part of a tape that gets a code of its own, and a transcript that moves to a file."""


def padded(bound: Any) -> Array:
    """The bound as it is recorded: raised by `PADDING` and `SMALLEST`."""
    return np.asarray(bound * (1 + PADDING * np.sign(bound)) + SMALLEST)


def coarse(values: Array, step: Array | float) -> Array:
    """Multiples of a power of two near `step`. Their trailing zero bits take no space in the proof."""
    grid = np.ldexp(1.0, np.frexp(np.fmin(step, 1e300) + 1e-200)[1] - 1)
    return np.asarray(np.rint(values / grid) * grid)


class Notes:
    """Every choice that the bounds on one batch of cells depend on, in the order in which it was made."""

    def __init__(self, wanted: bool = True) -> None:
        self.wanted = wanted
        self.arrays: list[tuple[str, NDArray[Any]]] = []

    def add(self, name: str, values: NDArray[Any]) -> None:
        """Appends an array, unless no proof is wanted."""
        if self.wanted:
            self.arrays.append((name, values))

    def add_multipliers(self, shape: tuple[int, int, int], cell: Indices, row: Indices, duals: Duals) -> None:
        """One multiplier for each cell, direction and cut. Those not listed are zero."""
        if self.wanted:
            dense, (which, place) = np.zeros(shape), np.nonzero(duals.multipliers)
            dense[cell[which], row[which], duals.rows[which, place]] = duals.multipliers[which, place]
            self.add("multipliers", dense)

    def packed(self) -> bytes:
        """One compressed frame of the tape: a header, then each array's mask and its bytes by significance."""
        if not self.wanted:
            return b""
        header = [[name, values.dtype == np.bool_, values.shape] for name, values in self.arrays]
        parts = [json.dumps(header, separators=(",", ":")).encode() + b"\n"]
        for _, values in self.arrays:
            present = values != 0
            parts.append(np.packbits(present).tobytes())
            if values.dtype != np.bool_:
                numbers = np.nan_to_num(values[present], posinf=0.0, neginf=0.0).astype("<f8")
                parts.extend(plane.tobytes() for plane in numbers.view(np.uint8).reshape(-1, 8).T)
        # Apart from runs of zeros the bytes do not repeat, but each long part is worth a code of its own.
        packer = zlib.compressobj(strategy=zlib.Z_RLE)
        body = b"".join(
            packer.compress(part) + (packer.flush(zlib.Z_BLOCK) if len(part) > LONG_PART else b"")
            for part in parts
        )
        return framed(body + packer.flush())


class Transcript:
    """The packed notes of one search, batch after batch. A long one moves to a temporary file."""

    def __init__(self) -> None:
        self.file = tempfile.SpooledTemporaryFile(max_size=MOST_IN_MEMORY)  # noqa: SIM115

    def append(self, packed: bytes) -> None:
        """Adds one batch's packed notes at the end."""
        self.file.seek(0, 2)
        self.file.write(packed)

    def __iter__(self) -> Iterator[bytes]:
        self.file.seek(0)
        return unframed(self.file)

    def __del__(self) -> None:
        self.file.close()
