"""Two's-complement arithmetic of any word length, with accumulators twice as wide."""

from dataclasses import dataclass
from fractions import Fraction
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


@dataclass(frozen=True, eq=False)
class IntegerLayer(StoredLayer):
    """output = clamp(floor((bias + weight · input) / 2^shift), lower, upper), in exact integers.

    The bias includes the half that makes the floor round to nearest.

    Args:
        shift: At least 1.
        accumulator_lower, accumulator_upper: For each output, proved bounds on the bias plus the products of any
            of its terms, so in any order of summation, whatever the state's bits.
    """

    shift: int
    accumulator_lower: Stored
    accumulator_upper: Stored

    def unclamped(self, values: Stored) -> Stored:
        return np.asarray((values.astype(np.int64) @ self.weight.T + self.bias) >> self.shift)

    @property
    def affine(self) -> Affine:
        """The floor takes off between 0 and 2^shift − 1, and the middle of that counts towards the bias."""
        unit = Ball(self.scale * 2.0**-self.shift)
        centred = [float(bias - Fraction(2**self.shift - 1, 2)) for bias in self.bias.tolist()]
        return Affine(Ball(self.weight) * unit[:, None] / self.source_scale, Ball.rounded(centred) * unit)

    def rounding(self, values: Ball) -> Array:
        return self.scale / 2

    @property
    def rounding_terms(self) -> Rounding:
        return Rounding(np.zeros(self.weight.shape), self.scale / 2)


@dataclass(frozen=True)
class Integers(Numbers):
    """Words of 8 to 32 bits. Weights and activations fit a word, and every sum fits two."""

    bits: int

    @property
    def name(self) -> str:
        return f"int{self.bits}"

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.int16 if self.bits <= 16 else np.int32)

    @property
    def c_type(self) -> str:
        return f"{self.dtype.name}_t"

    @property
    def largest(self) -> int:
        """The largest word."""
        return (1 << self.bits - 1) - 1

    @property
    def largest_sum(self) -> int:
        """The largest value of an accumulator."""
        return (1 << 2 * self.bits - 1) - 1

    def scale_for(self, magnitude: Array) -> Array:
        """Both ends of the word stay free, so that a conversion that saturates is seen to be out of range."""
        return np.asarray(np.ldexp(1.0, np.frexp(magnitude / (self.largest - 2))[1]))

    def nearest(self, values: Array) -> Stored:
        """Halves round away from zero. NaN gives the least word."""
        values = np.clip(np.where(np.isnan(values), -np.inf, values), -self.largest - 1, self.largest)
        whole = np.trunc(values)
        return np.asarray(whole + np.trunc(2 * (values - whole))).astype(self.dtype)

    def at_most(self, values: Array) -> Stored:
        return np.asarray(np.floor(np.clip(values, -self.largest, self.largest))).astype(self.dtype)

    def conversion_error(self, magnitude: Array) -> Array:
        return np.full(len(magnitude), 0.5)

    def admit(self, values: Stored, fallback: Stored) -> tuple[Stored, NDArray[np.bool_]]:
        return values, np.zeros(values.shape, bool)

    def layer(self, target: Affine, source_scale: Array, values: Ball, scale: Array) -> IntegerLayer:
        """Takes the largest shift that fits, and keeps the map exact at the middle of `values`."""
        lower, upper = np.ceil(values.lower / source_scale), np.floor(values.upper / source_scale)
        for shift in range(2 * self.bits - 2, 0, -1):
            weight = np.rint(target.weight.mid * source_scale / scale[:, None] * 2.0**shift)
            layer = self.assemble(target, weight, shift, (source_scale, scale), (lower, upper), values.mid)
            if layer is not None:
                return layer
        raise FormatError(
            f"a weight or a sum does not fit {self.name} at the scales of the states and inputs"
        )

    def assemble(
        self,
        target: Affine,
        weight: Array,
        shift: int,
        scales: tuple[Array, Array],
        sources: tuple[Stored, Stored],
        anchor: Array,
    ) -> IntegerLayer | None:
        """The layer with these whole weights, or None unless nothing overflows for inputs within `sources`.

        The check is in exact integers. The bias makes the layer agree with `target` at the real point `anchor`.
        """
        source_scale, scale = scales
        # No matrix products: their last bits, which reach a 64-bit bias, differ from machine to machine.
        exact = (target.weight.mid * anchor).sum(axis=1) + target.bias.mid
        bias = exact / scale * 2.0**shift - (weight * (anchor / source_scale)).sum(axis=1)
        if not ((np.abs(weight) <= self.largest).all() and np.isfinite(bias).all()):
            return None
        whole = np.vectorize(int, otypes=[object])
        bias = whole(np.rint(bias)) + (1 << shift - 1)
        ends = np.array([whole(weight) * whole(end) for end in sources])
        least, most = np.minimum(ends.min(axis=0), 0).sum(axis=1), np.maximum(ends.max(axis=0), 0).sum(axis=1)
        # Without the bias too: a compiler or a dual multiply may add products to each other first.
        if max(np.abs([least, most, bias + least, bias + most]).ravel()) > self.largest_sum:
            return None
        top = np.full(len(bias), self.largest)
        start, least, most = (np.array(sums, np.int64) for sums in (bias, bias + least, bias + most))
        return IntegerLayer(
            weight.astype(np.int64), start, -top, top, source_scale, scale, shift, least, most
        )

    def squared_length(self, values: Stored) -> Stored:
        return np.asarray((values.astype(np.int64) ** 2).sum(axis=1))

    def squared_limit(self, length: float, terms: int) -> Stored:
        return np.array(int(Fraction(length) ** 2))
