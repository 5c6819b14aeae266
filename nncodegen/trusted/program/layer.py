"""One affine map and its clamp, in stored numbers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.model.cutoff import by_rows
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.real_layer import Rounding

Stored = NDArray[Any]
"""Numbers as the generated code holds them."""
WITHOUT_BLAS = 10
"""How many times slower a product is in the code's own order."""


@dataclass(frozen=True, eq=False)
class StoredLayer(ABC):
    """Weighted sums, each rounded and clamped to [lower, upper]. A ReLU is a clamp from zero.

    Args:
        weight: One row for each output.
        bias: The value from which each sum starts.
        lower, upper: The clamps, in output units.
        source_scale, scale: The real value of one unit of each input and of each output.
    """

    weight: Stored
    bias: Stored
    lower: Stored
    upper: Stored
    source_scale: Array
    scale: Array

    def __call__(self, values: Stored) -> Stored:
        """The outputs for each row of `values`, bit for bit as the generated code gives them."""
        sums = by_rows(self.unclamped, values, WITHOUT_BLAS * self.weight.size)
        return np.asarray(np.clip(sums, self.lower, self.upper))

    @abstractmethod
    def unclamped(self, values: Stored) -> Stored:
        """The rounded sums."""

    @property
    @abstractmethod
    def affine(self) -> Affine:
        """The real map that the stored constants stand for."""

    @abstractmethod
    def rounding(self, values: Ball) -> Array:
        """A bound on how far `unclamped` is from `affine`, in real units, for stored inputs within `values`."""

    @property
    @abstractmethod
    def rounding_terms(self) -> Rounding:
        """`rounding`, as a map of the inputs' magnitudes."""

    def error(self, target: Affine, values: Ball) -> Array:
        """A bound on how far `unclamped` is from `target`, in real units, for stored inputs within `values`."""
        return (Ball((self.affine - target)(values).magnitude) + self.rounding(values)).upper
