"""One layer of the program: what it computes in real units, how it rounds, and that it cannot overflow."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.rejection import at_most, require
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.real_layer import RealLayer, Rounding

Range = NDArray[Any]
"""Two rows of stored numbers, the least and the largest. Whole numbers are Python's own, so they are exact."""
SCALE_BITS = 20
"""A scale of so few digits, times a word, is a double exactly."""


class CheckedLayer:
    """The meaning of a layer's constants. It shares no formula with the lowering, which made them.

    In fixed point, a unit is clamp(floor((bias + weight · input) / 2^shift)), in integers twice as wide as a word.
    In floating point, each sum starts from the bias and takes the inputs in order. Every product and addition is
    rounded, results below `tiny` become zero, and then the clamp applies. No subnormal number arises: two factors
    of at least `tiny` have a product that is a whole multiple of the least normal number, and so is every sum.
    """

    def __init__(self, layer: StoredLayer, format: str) -> None:
        self.layer, self.bits = layer, int(format[3:]) if format.startswith("int") else 0
        self.weight, self.bias, self.clamps = (
            np.array(values).astype(object if self.bits else float)
            for values in (layer.weight, layer.bias, [layer.lower, layer.upper])
        )
        self.format, self.source_scale, self.scale = format, layer.source_scale, layer.scale
        require(
            (self.clamps[0] < self.clamps[1]) & (self.scale > 0), "a clamp or a scale is the wrong way round"
        )
        # The floor takes off 0 to 2^shift − 1, and the middle of that counts towards the bias.
        if isinstance(layer, IntegerLayer):
            unit = Ball(self.scale * 2.0**-layer.shift)
            bias = Ball.rounded([float(each - Fraction(2**layer.shift - 1, 2)) for each in self.bias])
            self.affine = Affine(Ball(self.weight) * unit[:, None] / self.source_scale, bias * unit)
        else:
            self.affine, self.info = Affine(Ball(self.weight), Ball(self.bias)), np.finfo(format)
            self.tiny = 2.0 ** -((-self.info.minexp - self.info.nmant) // 2)
            require(np.append(self.scale, self.source_scale) == 1, "a scale is not one")

    def growth(self, roundings: Any) -> Ball:
        """With the unit roundoff u, k roundings in a row change a value by a share of at most ku / (1 − ku)."""
        share = Ball(roundings * float(self.info.eps) / 2)
        return share / (1 - share)

    def conversion_error(self, magnitude: Array) -> Array:
        """How far the stored form of a real state of this magnitude can be from it."""
        return self.source_scale / 2 if self.bits else (self.growth(1) * magnitude + 2 * self.tiny).upper

    def rounding(self, values: Ball) -> Array:
        """How far the output before its clamp can be from `affine`, for stored inputs within `values`.

        In fixed point that is half a unit. In a floating-point sum of n products, product i (from zero) is rounded
        once itself and in n − i additions, and the bias in all n. Flushing the result adds at most `tiny`.
        """
        if self.bits:
            return np.asarray(self.scale / 2)
        terms = self.weight.shape[1]
        products = Ball(np.abs(self.weight)) @ (self.growth(terms + 1 - np.arange(terms)) * values.magnitude)
        return np.asarray((products + self.growth(terms) * np.abs(self.bias) + self.tiny).upper)

    def in_real_units(self) -> RealLayer:
        """The layer with its `rounding` as a map of the magnitudes."""
        outputs, terms = self.weight.shape
        if self.bits:
            require(np.frexp(self.scale)[0] * 2.0**SCALE_BITS % 1 == 0, "a scale has too many digits")
            return RealLayer(
                self.affine,
                Rounding(np.zeros((outputs, terms)), self.scale / 2),
                *self.clamps.astype(float) * self.scale,
            )
        relative = (self.growth(terms + 1 - np.arange(terms)) * np.abs(self.weight)).upper
        absolute = (self.growth(terms) * np.abs(self.bias) + self.tiny).upper
        return RealLayer(self.affine, Rounding(relative, absolute), *self.clamps)

    def error(self, target: Affine, values: Ball) -> Array:
        """Bounds the distance of each sum from that of `target`, for stored inputs within `values`."""
        return (Ball((self.affine - target)(values).magnitude) + self.rounding(values)).upper

    def real_clamps(self) -> Array:
        """Exactly, since these scales must be powers of two."""
        require(np.frexp(self.scale)[0] == 0.5, "a scale is not a power of two")
        return np.asarray(self.clamps.astype(float) * self.scale)

    def outputs(self, inputs: Range) -> Range:
        """The range of the outputs, once no product and no partial sum, in any order, can overflow.

        Any partial sum lies between the sum of all the negative products and that of all the positive ones, with
        the bias or without it.
        """
        layer = self.layer
        if not isinstance(layer, IntegerLayer):
            sizes = Ball(np.abs(inputs).max(axis=0))
            constants = np.abs([*self.weight.flat, *self.bias, *self.clamps.flat])
            require((constants == 0) | (constants >= self.tiny), "a constant could give a subnormal number")
            reach = (np.abs(self.weight) @ sizes + np.abs(self.bias) + self.rounding(sizes)).upper
            at_most(reach, float(self.info.max), "the size of a sum")
            return np.asarray(np.clip([-reach, reach], *self.clamps))
        products, shift = self.weight * inputs[:, None], layer.shift
        sums = np.array([np.minimum(products.min(axis=0), 0), np.maximum(products.max(axis=0), 0)]).sum(
            axis=2
        )
        least, most = sums + self.bias
        words = np.abs([*self.weight.flat, *self.clamps.flat, *inputs.flat]) < 2 ** (self.bits - 1)
        require(words.all() and 0 < shift < 2 * self.bits - 1, "a constant does not fit a word")
        require(np.abs([*sums, least, most]).max(axis=0) < 2 ** (2 * self.bits - 1), "a sum may overflow")
        stated = (layer.accumulator_lower.astype(object) <= least) & (
            most <= layer.accumulator_upper.astype(object)
        )
        require(stated, "a sum may leave the range for which its wire is sized")
        return np.asarray(np.clip([least >> shift, most >> shift], *self.clamps))

    def require_one_clamp(self) -> None:
        """For a layer of which the code stores the first unit's clamps alone."""
        require(
            self.clamps == self.clamps[:, :1],
            "its clamps differ, and the generated code applies the first to all",
        )

    def require_relu_clamps(self) -> None:
        """The kernels clamp a hidden unit at zero and at the end of the format, and read no table for that."""
        largest = 2 ** (self.bits - 1) - 1 if self.bits else float(self.info.max)
        require(
            (self.clamps[0] == 0) & (self.clamps[1] == largest),
            "it has a clamp that the generated code does not apply",
        )
