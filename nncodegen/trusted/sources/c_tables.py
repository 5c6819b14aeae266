"""Stored numbers as C literals, and arrays of them as C tables."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from nncodegen.trusted.program.layer import Stored

CHECKSUM_FACTOR = 16777619


def literals(values: Stored) -> list[str]:
    """Exact C literals. The least integer of a type has none, and is written as a difference."""
    numbers = values.ravel().tolist()
    if values.dtype.kind == "i":
        least = np.iinfo(values.dtype).min
        return [f"({number + 1} - 1)" if number == least else str(number) for number in numbers]
    suffix = "F" if values.dtype == np.float32 else ""
    return [(re.sub(r"(?<=\..)(.*?)0*p", r"\1p", x.hex()) if x else "0.0") + suffix for x in numbers]


def patterns(values: Stored) -> list[str]:
    """The bits of each number, as unsigned C literals."""
    size = values.dtype.itemsize
    return [f"0x{word:0{2 * size}X}U" for word in values.ravel().view(f"u{size}").tolist()]


@dataclass(frozen=True, eq=False)
class Table:
    """A constant array. `line_lengths` are the entries on each line of the source, or else there are four."""

    name: str
    values: Stored
    comment: str = ""
    line_lengths: tuple[int, ...] = ()

    @property
    def c_type(self) -> str:
        """Of its entries."""
        name = self.values.dtype.name
        return {"float32": "float", "float64": "double"}.get(name, f"{name}_t")

    @property
    def size(self) -> int:
        """How many entries it has."""
        return int(self.values.size)

    @property
    def lines(self) -> list[str]:
        """Its literals, in aligned columns."""
        text = literals(self.values)
        width = max(map(len, text))
        ends = accumulate(self.line_lengths or [4] * -(-len(text) // 4), initial=0)
        return [" ".join(f"{entry:>{width}}," for entry in text[first:end]) for first, end in pairwise(ends)]


def checksum(tables: Iterable[Table]) -> int:
    """What the generated self-test computes from these tables."""
    result = 0
    for table in tables:
        values = table.values.ravel()
        values = values.astype(np.int32) if values.dtype == np.int16 else values
        for word in values.astype(values.dtype.newbyteorder("<")).view("<u4").tolist():
            result = (result ^ word) * CHECKSUM_FACTOR % 2**32
            result ^= result >> 15
    return result
