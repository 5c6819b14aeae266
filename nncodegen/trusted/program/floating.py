"""IEEE 754 arithmetic that gives the same bits whether or not the processor flushes subnormals.

Every factor is zero or at least `tiny` in magnitude, and tiny² is 2^(mantissa bits) times the least normal number
or more. So each product, and with it each sum, is a whole multiple of the least normal number: no subnormal arises.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.layer import Stored, StoredLayer
from nncodegen.trusted.program.numbers import Numbers
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.real_layer import Rounding


def tiny(dtype: np.dtype[Any]) -> float:
    """The magnitude below which a constant, a state or a layer's output counts as zero."""
    info = np.finfo(dtype)
    return float(2.0 ** -((-info.minexp - info.nmant) // 2))


def flushed(values: Stored) -> Stored:
    """With zero for each value below `tiny` in size."""
    return np.where(np.abs(values) < tiny(values.dtype), values.dtype.type(0), values)


def growth(dtype: np.dtype[Any], operations: Any) -> Array:
    """A bound on the relative error of k roundings in a row: ku / (1 − ku), for the unit roundoff u."""
    share = np.asarray(operations) * (float(np.finfo(dtype).eps) / 2)
    return (Ball(share) / (1 - Ball(share))).upper


@dataclass(frozen=True, eq=False)
class FloatLayer(StoredLayer):
    """Each sum starts from the bias and takes the inputs in order. Every product and every addition is rounded."""

    def unclamped(self, values: Stored) -> Stored:
        sums = np.tile(self.bias, (len(values), 1))
        for index, weights in enumerate(self.weight.T):
            sums += values[:, index, None] * weights
        return flushed(sums)

    @property
    def affine(self) -> Affine:
        return Affine(Ball(self.weight), Ball(self.bias))

    def rounding(self, values: Ball) -> Array:
        """Of n terms, the i-th is rounded once as a product and n − i times in sums (counting from zero)."""
        dtype, terms = self.weight.dtype, self.weight.shape[1]
        products = Ball(np.abs(self.weight)) @ (
            Ball(values.magnitude) * growth(dtype, terms + 1 - np.arange(terms))
        )
        return (products + Ball(np.abs(self.bias)) * growth(dtype, terms) + tiny(dtype)).upper

    @property
    def rounding_terms(self) -> Rounding:
        dtype, terms = self.weight.dtype, self.weight.shape[1]
        relative = Ball(np.abs(self.weight)) * growth(dtype, terms + 1 - np.arange(terms))
        return Rounding(relative.upper, self.rounding(Ball(np.zeros(terms))))

    def reach(self, values: Ball) -> Array:
        """A bound on the magnitude of every product and partial sum, for stored inputs within `values`."""
        sizes = Ball(np.abs(self.weight)) @ values.magnitude + np.abs(self.bias)
        return (sizes + self.rounding(values)).upper


@dataclass(frozen=True)
class Floats(Numbers):
    """float32 or float64. Every scale is one."""

    bits: int

    @property
    def name(self) -> str:
        return f"float{self.bits}"

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.name)

    @property
    def c_type(self) -> str:
        return "float" if self.bits == 32 else "double"

    @property
    def largest(self) -> float:
        """The largest finite number."""
        return float(np.finfo(self.dtype).max)

    def scale_for(self, magnitude: Array) -> Array:
        return np.ones(len(magnitude))

    def nearest(self, values: Array) -> Stored:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(values).astype(self.dtype)

    def at_most(self, values: Array) -> Stored:
        near = self.nearest(np.clip(values, -self.largest, self.largest))
        with np.errstate(over="ignore"):
            below = np.where(near > values, np.nextafter(near, self.dtype.type(-np.inf)), near)
        return np.where(values < 0, np.minimum(below, -tiny(self.dtype)), flushed(below))

    def conversion_error(self, magnitude: Array) -> Array:
        return (Ball(magnitude) * growth(self.dtype, 1) + 2 * tiny(self.dtype)).upper

    def admit(self, values: Stored, fallback: Stored) -> tuple[Stored, NDArray[np.bool_]]:
        broken = ~np.isfinite(values)
        return flushed(np.where(broken, fallback, values)), broken

    def layer(self, target: Affine, source_scale: Array, values: Ball, scale: Array) -> FloatLayer:
        weight, bias = flushed(self.nearest(target.weight.mid)), flushed(self.nearest(target.bias.mid))
        top = np.full(len(bias), self.largest, self.dtype)
        layer = FloatLayer(weight, bias, -top, top, source_scale, scale)
        with np.errstate(over="ignore", invalid="ignore"):
            if not ((values.magnitude < self.largest).all() and (layer.reach(values) < self.largest).all()):
                raise FormatError(f"a state, a weight or a sum may overflow {self.name}")
        return layer

    def squared_length(self, values: Stored) -> Stored:
        total = np.zeros(len(values), self.dtype)
        for column in values.T:
            total += column * column
        return total

    def squared_limit(self, length: float, terms: int) -> Stored:
        return self.at_most((Ball(length) * length * (1 - Ball(growth(self.dtype, terms + 1)))).lower)
