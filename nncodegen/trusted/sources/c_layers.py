"""A stored layer as the C templates see it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.sources.c_tables import Table, literals


def sum_dtype(program: Program) -> np.dtype[Any]:
    """The type of an accumulator."""
    return np.dtype(f"i{2 * program.dtype.itemsize}") if program.dtype.kind == "i" else program.dtype


def lanes(program: Program) -> int:
    """The units in one block of weights: as many as fill a 128-bit register, or as fit Arm's core registers."""
    return 2 if program.dtype == np.float64 else 4


@dataclass(frozen=True, eq=False)
class CLayer:
    """The names, the padded sizes and the tables of one layer."""

    program: Program
    name: str
    stored: StoredLayer
    comment: str

    @property
    def shift(self) -> int | None:
        return self.stored.shift if isinstance(self.stored, IntegerLayer) else None

    @property
    def outputs(self) -> int:
        return len(self.stored.bias)

    @property
    def padded(self) -> int:
        """The outputs, rounded up to whole blocks."""
        return self.outputs + -self.outputs % lanes(self.program)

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
        return literals(self.stored.upper)[0]

    @property
    def tables(self) -> list[Table]:
        weight = np.zeros((self.padded, self.inputs), self.program.dtype)
        weight[: self.outputs, : self.stored.weight.shape[1]] = self.stored.weight
        bias = np.pad(self.stored.bias, (0, self.padded - self.outputs)).astype(sum_dtype(self.program))
        units, group = lanes(self.program), 1 if self.shift is None else 2
        blocks = weight.reshape(-1, units, self.inputs // group, group).swapaxes(1, 2)
        return [
            Table(f"{self.name}_weights", blocks.reshape(-1, units * group), self.comment),
            Table(f"{self.name}_biases", bias),
        ]
