"""A stored layer as the C templates see it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.floating import tiny
from nncodegen.trusted.program.layer import Stored, StoredLayer
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.sources.c_tables import Table, literals
from nncodegen.trusted.sources.editions import FEWEST_CYCLES


def sum_dtype(program: Program) -> np.dtype[Any]:
    """The type of an accumulator."""
    return np.dtype(f"i{2 * program.dtype.itemsize}") if program.dtype.kind == "i" else program.dtype


def lanes(program: Program) -> int:
    """The units in one block of weights: as many as fill a 128-bit register, or as fit Arm's core registers."""
    return 2 if program.dtype == np.float64 else 4


@dataclass(frozen=True, eq=False)
class CLayer:
    """The names, the sizes and the tables of one layer. A hidden one gives activations, and any other its sums."""

    program: Program
    name: str
    stored: StoredLayer
    comment: str
    edition: int
    is_hidden: bool = False

    @property
    def shift(self) -> int | None:
        """The bits that a fixed-point sum drops, or None in floating point."""
        return self.stored.shift if isinstance(self.stored, IntegerLayer) else None

    @property
    def outputs(self) -> int:
        """How many units it has."""
        return len(self.stored.bias)

    @property
    def padded(self) -> int:
        """The units in the tables. Earlier editions fill the last block with zeros."""
        return self.outputs + (-self.outputs % lanes(self.program) if self.edition < FEWEST_CYCLES else 0)

    @property
    def in_full_blocks(self) -> int:
        """Those that fill whole blocks of the vector lanes."""
        return self.outputs - self.outputs % lanes(self.program)

    @property
    def parts(self) -> list[tuple[int, int, int]]:
        """The first unit, the end and the width of a block: for the full blocks, and for the one that is left."""
        full = self.in_full_blocks
        both = [(0, full, lanes(self.program)), (full, self.outputs, self.outputs - full)]
        return [part for part in both if part[0] < part[1]]

    @property
    def inputs(self) -> int:
        """The inputs, which in fixed point are rounded up to whole pairs."""
        count = int(self.stored.weight.shape[1])
        return count if self.shift is None else count + count % 2

    @property
    def lower(self) -> str:
        """The first unit's lower clamp. Only the network's last layer has clamps that differ."""
        return literals(self.stored.lower)[0]

    @property
    def upper(self) -> str:
        """The first unit's upper clamp, as a literal."""
        return literals(self.stored.upper)[0]

    @property
    def has_zero_limit(self) -> bool:
        """Whether any clamp is zero."""
        return not (self.stored.lower.all() and self.stored.upper.all())

    @property
    def may_be_tiny(self) -> bool:
        """Whether a floating-point sum can be minus zero, or neither zero nor as large as `tiny`.

        Take a bias b and one product. If that is under |b| / 2, the sum is at least |b| / 2. Otherwise both are whole
        multiples of the last place of b / 2, and so is the sum: it is plus zero, or at least that last place.
        """
        dtype = self.program.dtype
        is_firm = np.abs(self.stored.bias) >= tiny(dtype) * 2.0 ** (np.finfo(dtype).nmant + 1)
        return not (is_firm & (np.count_nonzero(self.stored.weight, axis=1) <= 1)).all()

    @property
    def has_bias_lines(self) -> bool:
        """Whether each block starts with its biases, so that one load fetches them with the weights."""
        return self.shift is None and self.edition >= FEWEST_CYCLES

    @property
    def blocks(self) -> list[Stored]:
        """The weights as they are stored: by line, by unit, and in fixed point by the two inputs of a line."""
        weight = np.zeros((self.padded, self.inputs), self.program.dtype)
        weight[: self.outputs, : self.stored.weight.shape[1]] = self.stored.weight
        if self.has_bias_lines:
            weight = np.column_stack([self.stored.bias.astype(weight.dtype), weight])
        units, group = lanes(self.program), 1 if self.shift is None else 2
        return [
            block.reshape(len(block), -1, group).swapaxes(0, 1)
            for block in np.split(weight, range(units, self.padded, units))
        ]

    @property
    def tables(self) -> list[Table]:
        """Its weights, block by block, and its biases."""
        bias = np.pad(self.stored.bias, (0, self.padded - self.outputs)).astype(sum_dtype(self.program))
        lines = [line.ravel() for block in self.blocks for line in block]
        weights = Table(f"{self.name}_weights", np.concatenate(lines), self.comment, tuple(map(len, lines)))
        return [weights] if self.has_bias_lines else [weights, Table(f"{self.name}_biases", bias)]
