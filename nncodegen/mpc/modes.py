"""Coordinates in which a stable linear loop contracts, with its very slow modes apart from the others."""

from dataclasses import dataclass

import numpy as np
import scipy

from nncodegen.model import Array

SLOW_STEPS, SLOW_FACTOR = 150.0, 10.0
"""Modes are slow if their time constants are above this many steps, and this many times those of all others."""
ROUNDNESS = 0.02
"""The share of each coordinate's own variance that is added before samples are whitened."""


def time_constants(matrix: Array) -> Array:
    """Of each mode, in steps, the quickest first. Infinite if it does not decay."""
    with np.errstate(divide="ignore"):
        return np.asarray(1 / np.maximum(1 - np.sort(np.abs(np.linalg.eigvals(matrix))), 0.0))


def spread_of(samples: Array) -> Array:
    """A lower triangular T such that the samples are Ty with y of about unit size in every direction."""
    moments = samples.T @ samples / len(samples)
    variances = np.diag(moments)
    floor = np.where(variances > 0, ROUNDNESS**2 * variances, 1e-12 * variances.max() or 1.0)
    return np.asarray(np.linalg.cholesky(moments + np.diag(floor)), np.float64)


def _contracting(block: Array) -> Array:
    """L such that ‖Lx‖ falls at each step of x⁺ = block · x. Its largest gain is one."""
    if not len(block):
        return block
    factor = np.linalg.cholesky(scipy.linalg.solve_discrete_lyapunov(block.T, np.eye(len(block)))).T
    return np.asarray(factor / np.linalg.norm(factor, 2))


@dataclass(frozen=True, eq=False)
class Modes:
    """Rows for the fast modes and for the slow ones. Each group evolves alone, and its length falls at each step."""

    fast: Array
    slow: Array
    fast_steps: float
    slow_steps: float

    @staticmethod
    def of(closed: Array, samples: Array) -> "Modes":
        """`samples` are states of the loop, which give the units. Premise: the loop is stable."""
        shape = spread_of(samples)
        unshape, steps = np.linalg.inv(shape), time_constants(closed)
        gaps = (steps[1:] > SLOW_STEPS) & (steps[1:] > SLOW_FACTOR * steps[:-1])
        fast_steps = float(steps[np.argmax(gaps)] if gaps.any() else steps[-1])
        edge = 1 - 1 / (2 * fast_steps)
        T, Z, count = scipy.linalg.schur(unshape @ closed @ shape, sort=lambda a, b: np.hypot(a, b) < edge)
        rows = Z.T @ unshape
        if count < len(T):
            coupling = scipy.linalg.solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:])
            rows[:count] += coupling @ rows[count:]
        fast = _contracting(T[:count, :count]) @ rows[:count]
        slow = _contracting(T[count:, count:]) @ rows[count:]
        return Modes(fast, slow, fast_steps, float(steps[-1]))

    @property
    def rows(self) -> Array:
        """The fast ones first. Together they are invertible."""
        return np.vstack([self.fast, self.slow])

    def length(self, states: Array) -> Array:
        """Of the fast part of each state."""
        return np.asarray(np.linalg.norm(states @ self.fast.T, axis=-1))
