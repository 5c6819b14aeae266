"""One layer of the program: what it computes in real units, how it rounds, and that it cannot overflow."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.check.record import Record, at_most, require
from nncodegen.model import Array
from nncodegen.numerics.affine import Affine
from nncodegen.numerics.ball import Ball

Range = NDArray[Any]
"""Two rows of stored numbers, the least and the largest. Whole numbers are Python's own, so they are exact."""


class Stored:
    """In fixed point, clamp(floor((bias + weight · input) / 2^shift)), in integers twice as wide as a word.

    In floating point, each sum starts from the bias and takes the inputs in order. Every product and addition is
    rounded, results below `tiny` become zero, and then the clamp applies. No subnormal number arises.
    """

    def __init__(self, entry: Record, format: str) -> None:
        self.entry, self.bits = entry, int(format[3:]) if format.startswith("int") else 0
        self.weight, self.bias = (
            np.array(entry[key], object if self.bits else float) for key in ("weight", "bias")
        )
        self.clamps: Range = np.array([entry["lower"], entry["upper"]], self.bias.dtype)
        self.source_scale, self.scale = (
            np.array(entry["source_scale"], float),
            np.array(entry["scale"], float),
        )
        require(
            (self.clamps[0] < self.clamps[1]) & (self.scale > 0), "a clamp or a scale is the wrong way round"
        )
        if self.bits:  # the floor takes off 0 to 2^shift − 1, and the middle of that counts towards the bias
            unit = Ball(self.scale * 2.0 ** -entry["shift"])
            bias = Ball.rounded([float(each - Fraction(2 ** entry["shift"] - 1, 2)) for each in self.bias])
            self.affine = Affine(Ball(self.weight) * unit[:, None] / self.source_scale, bias * unit)
        else:
            self.affine, self.info = Affine(Ball(self.weight), Ball(self.bias)), np.finfo(format)
            self.tiny = 2.0 ** -((-self.info.minexp - self.info.nmant) // 2)
            require(np.append(self.scale, self.source_scale) == 1, "a scale is not one")

    def growth(self, roundings: Any) -> Ball:
        share = Ball(roundings * float(self.info.eps) / 2)
        return share / (1 - share)

    def conversion_error(self, magnitude: Array) -> Array:
        """How far the stored form of a real state of this magnitude can be from it."""
        return self.source_scale / 2 if self.bits else (self.growth(1) * magnitude + 2 * self.tiny).upper

    def rounding(self, values: Ball) -> Array:
        """How far the output before its clamp can be from `affine`, for stored inputs within `values`."""
        if self.bits:
            return np.asarray(self.scale / 2)
        terms = self.weight.shape[1]
        products = Ball(np.abs(self.weight)) @ (self.growth(terms + 1 - np.arange(terms)) * values.magnitude)
        return np.asarray((products + self.growth(terms) * np.abs(self.bias) + self.tiny).upper)

    def error(self, target: Affine, values: Ball) -> Array:
        return (Ball((self.affine - target)(values).magnitude) + self.rounding(values)).upper

    def real_clamps(self) -> Array:
        """Exactly, since these scales must be powers of two."""
        require(np.frexp(self.scale)[0] == 0.5, "a scale is not a power of two")
        return np.asarray(self.clamps.astype(float) * self.scale)

    def outputs(self, inputs: Range) -> Range:
        """The range of the outputs, once no product and no partial sum, in any order, can overflow."""
        if not self.bits:
            sizes = Ball(np.abs(inputs).max(axis=0))
            constants = np.abs([*self.weight.flat, *self.bias, *self.clamps.flat])
            require((constants == 0) | (constants >= self.tiny), "a constant could give a subnormal number")
            reach = (np.abs(self.weight) @ sizes + np.abs(self.bias) + self.rounding(sizes)).upper
            at_most(reach, float(self.info.max), "the size of a sum")
            return np.asarray(np.clip([-reach, reach], *self.clamps))
        products, shift = self.weight * inputs[:, None], self.entry["shift"]
        sums = np.array([np.minimum(products.min(axis=0), 0), np.maximum(products.max(axis=0), 0)]).sum(
            axis=2
        )
        least, most = sums + self.bias
        words = np.abs([*self.weight.flat, *self.clamps.flat, *inputs.flat]) < 2 ** (self.bits - 1)
        require(words.all() and 0 < shift < 2 * self.bits - 1, "a constant does not fit a word")
        require(np.abs([*sums, least, most]).max(axis=0) < 2 ** (2 * self.bits - 1), "a sum may overflow")
        stated = (self.entry["accumulator_lower"] <= least) & (most <= self.entry["accumulator_upper"])
        require(stated, "a sum may leave the range for which its wire is sized")
        return np.asarray(np.clip([least >> shift, most >> shift], *self.clamps))
