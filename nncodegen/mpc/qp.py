"""Strictly convex quadratic programs that depend on a parameter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncodegen.model import Array
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.kernel import Mask, propose_nearest
from nncodegen.numerics.matrices import inverse, whitening


@dataclass(frozen=True, eq=False)
class ParametricQp:
    """Minimise ½ vᵀHv + vᵀDx subject to N v ≤ d + S x."""

    H: Ball
    D: Ball
    N: Ball
    d: Ball
    S: Ball

    @cached_property
    def H_inverse(self) -> Ball:
        return inverse(self.H)

    @cached_property
    def whitening(self) -> Array:
        return whitening(self.H.mid)

    def solve(self, x: Array) -> tuple[Array, Array, Mask]:
        """For each row of x: an approximate minimiser, its multipliers, and whether one was found."""
        T = self.whitening
        if not T.size:
            return np.zeros((len(x), 0)), np.zeros((len(x), 0)), np.ones(len(x), np.bool_)
        limits = self.d.mid + x @ self.S.mid.T
        points, multipliers, solved = propose_nearest(self.N.mid @ T, limits, -x @ (self.D.mid.T @ T))
        return points @ T.T, np.maximum(multipliers, 0.0), solved
