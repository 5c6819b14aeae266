"""Strictly convex quadratic programs that depend on a parameter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncodegen.model import Array
from nncodegen.numerics.kernel import Indices, Mask, propose_box, propose_nearest
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.matrices import inverse, whitening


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
        """An enclosure, which a proof may use."""
        return inverse(self.H)

    @cached_property
    def whitening(self) -> Array:
        """T with TᵀHT ≈ I, which makes the QP a search for the nearest point."""
        return whitening(self.H.mid)

    def solve(self, x: Array) -> tuple[Array, Array, Mask]:
        """For each row of x: an approximate minimiser, its multipliers, and whether one was found."""
        T = self.whitening
        if not T.size:
            return np.zeros((len(x), 0)), np.zeros((len(x), 0)), np.ones(len(x), np.bool_)
        limits = self.d.mid + x @ self.S.mid.T
        points, multipliers, solved = propose_nearest(self.N.mid @ T, limits, -x @ (self.D.mid.T @ T))
        return points @ T.T, np.maximum(multipliers, 0.0), solved


class BoxQp(ParametricQp):
    """Each row of N is plus or minus a unit vector, and S is zero. Many long plans are then far quicker to find."""

    @cached_property
    def _tightest(self) -> tuple[Indices, Indices]:
        """For each variable, the rows that give its lower and its upper limit."""
        lower, upper = (np.where(sign * self.N.mid > 0, self.d.mid[:, None], np.inf) for sign in (-1, 1))
        return lower.argmin(axis=0), upper.argmin(axis=0)

    @cached_property
    def _key_map(self) -> Array:
        """Takes a state to its key. States with close keys have close plans."""
        return np.asarray(np.linalg.qr(self.whitening.T @ self.D.mid).R.T, np.float64)

    def solve(self, x: Array) -> tuple[Array, Array, Mask]:
        """By the kernel's method for boxes. The general one takes over where that fails."""
        (below, above), T, H = self._tightest, self.whitening, self.H.mid
        lower, upper, gradients = -self.d.mid[below], self.d.mid[above], x @ self.D.mid.T
        plans, solved = -(gradients @ T) @ T.T, np.ones(len(x), np.bool_)
        limited = ~((lower <= plans) & (plans <= upper)).all(axis=1)
        keys = x[limited] @ self._key_map
        plans[limited], solved[limited] = propose_box(
            H, gradients[limited], lower, upper, keys, plans[limited]
        )
        slopes, multipliers = plans @ H + gradients, np.zeros((len(x), self.N.shape[0]))
        multipliers[:, below] = np.maximum(slopes, 0.0) * (plans <= lower)
        multipliers[:, above] = np.maximum(-slopes, 0.0) * (plans >= upper)
        if not solved.all():
            failed = ~solved
            plans[failed], multipliers[failed], solved[failed] = super().solve(x[failed])
        return plans, multipliers, solved
