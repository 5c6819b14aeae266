"""Affine maps with enclosed coefficients, and the boxes that they act on."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.rigorous.ball import Ball


@dataclass(frozen=True, eq=False)
class Affine:
    """The real map v ↦ weight · v + bias, with enclosed coefficients."""

    weight: Ball
    bias: Ball

    def __call__(self, values: Ball) -> Ball:
        return self.weight @ values + self.bias

    def __sub__(self, other: "Affine") -> "Affine":
        return Affine(self.weight - other.weight, self.bias - other.bias)


def between(lower: Array, upper: Array) -> Ball:
    """An enclosure of the box lower ≤ v ≤ upper."""
    middle = (lower + upper) / 2
    return Ball(middle, np.maximum((Ball(upper) - middle).upper, (middle - Ball(lower)).upper))
