"""Limits that may be broken, at a price."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model.arrays import Array, frozen
from nncodegen.model.errors import InputError
from nncodegen.model.polytope import Polytope
from nncodegen.model.system import require_shape


@dataclass(frozen=True, eq=False)
class SoftLimits(Polytope):
    """F (x, u) ≤ g. Each step costs ½ `weight` times the square of each row's excess.

    Args:
        names: For each row, the state or the output that it limits.
    """

    weight: Array
    names: tuple[str, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "names", tuple(self.names))
        object.__setattr__(self, "weight", frozen(self.weight))
        for key in ("g", "weight"):
            require_shape(f"soft: {key}", getattr(self, key), len(self.F))
        if len(self.names) != len(self.F) or not (self.weight > 0).all():
            raise InputError("soft", "each row needs a name and a positive weight")

    def cost(self, points: Array) -> Array:
        """Of each (x, u), on the last axis."""
        return np.asarray(np.maximum(points @ self.F.T - self.g, 0.0) ** 2 @ self.weight / 2)
