"""Looks for the multipliers that `rigorous.lifting` asks for, by Douglas–Rachford splitting. It proves nothing.

The rows R are the facts, followed by each of the two plans whitened into the unit ball. The multipliers are a
symmetric X in a cone, with RᵀXR ≺ C for the claim's form C. In coordinates that make R's columns orthonormal,
the projection onto that inequality takes one eigendecomposition.
"""

from copy import copy
from typing import Any

import numpy as np
from scipy.linalg import eigh

from nncodegen.model import Array
from nncodegen.trusted.rigorous.lifting import Multipliers, lift
from nncodegen.verify.query import Budget
from nncodegen.verify.search.lifted_inequality import DISTURBANCE_SHARE, LiftedInequality, lqr_decay

MARGIN = 0.006
"""The iteration aims inside the inequality by this share of the LQR loop's decay, so that it gets there."""
OVERSHOOT = 1.7
"""The splitting converges for any factor below 2, and sooner above 1."""
STRIDE = 5
"""Steps between two tests."""
SHORT_RUN, LONG_RUN = 8, 20
"""In strides."""
NEAR = 3.0
"""An inequality that fails by this many margins is nearly met."""
STALLED = 0.8
"""Unless it is, the search ends when a long run leaves more than this share of the residual."""
MOST_DECAY, SINGLE_PRECISION_DECAY = 0.05, 0.003
"""A faster loop gets no wider margin, and a slower one needs doubles to resolve its margin."""
USEFUL_PRODUCT = 10
"""In slacks, at the set point."""


class Splitting:
    """The iteration for one claim. `start` is the `iterate` or the `X` of a nearby claim of the same shape."""

    def __init__(self, claim: LiftedInequality, start: Array | None = None) -> None:
        lifting = lift(claim.loop)
        self.claim, (self.count, size) = claim, lifting.facts.shape
        self.root = np.linalg.cholesky(claim.cost.W.mid).T / np.sqrt(2 * claim.level)
        self.scales, self.growth = claim.fact_scales(), np.sqrt(claim.rate + claim.slack / claim.level)
        now, then = self.root @ lifting.now.mid, self.root @ lifting.then.mid
        rows = np.vstack([lifting.facts.mid * self.scales[:, None], now, then / self.growth])
        rows[:, 0] = rows @ claim.at_set_point(size)  # so the first coordinate alone is the set point
        self.rows, triangle = np.linalg.qr(rows)
        self.basis = np.linalg.inv(triangle)

        now, then, one = now @ self.basis, then @ self.basis, self.basis[:1]
        free_slack, decay = (1 - DISTURBANCE_SHARE) * claim.slack / claim.level, lqr_decay(claim.cost)
        self.form = claim.rate * now.T @ now - (1 + claim.young) * then.T @ then + free_slack * one.T @ one
        self.margin = MARGIN * min(decay, MOST_DECAY)
        self.precision: Any = np.float32 if decay > SINGLE_PRECISION_DECAY else np.float64
        self.target = self.form - free_slack / 2 * one.T @ one

        # A product that is positive at the set point comes out of the slack, so only small ones are of use.
        self.resting = rows[: self.count, 0]
        useful = (np.outer(self.resting, self.resting) < USEFUL_PRODUCT * free_slack) | lifting.exclusive
        useful[0, 0] = False
        self.least = np.where(lifting.exclusive, -np.inf, 0.0).astype(self.precision)
        self.most = np.where(useful, np.inf, 0.0).astype(self.precision)
        self.partners = lifting.exclusive * self.resting * (np.abs(self.resting) < 1e-9)[:, None]

        self.X: Array = np.zeros((len(rows),) * 2, self.precision) if start is None else start
        self.iterate, self.excess, self.residual = self.X, np.zeros((size, size)), np.inf

    def _in_cone(self, X: Array) -> Array:
        """The nearest multipliers with valid signs, in which each fact's constant partner covers both balls."""
        k, nearest = self.count, np.zeros_like(X)
        nearest[:k, :k] = np.clip(X[:k, :k], self.least, self.most)
        constant, paired, allowed = X[:k, 0], X[:k, k:].reshape(k, 2, -1), self.most[0] > 0
        lengths = np.linalg.norm(paired, axis=2) + 1e-30
        shrink = np.maximum((lengths.max(axis=1) - constant) / 2, (lengths.sum(axis=1) - constant) / 3).clip(
            0
        )
        kept = np.maximum(1 - shrink[:, None] / lengths, 0.0) * allowed[:, None]
        nearest[:k, 0] = nearest[0, :k] = np.maximum(constant + shrink, 0.0) * allowed
        nearest[:k, k:] = (paired * kept[:, :, None]).reshape(k, -1)
        nearest[k:, :k] = nearest[:k, k:].T
        return nearest

    def advance(self, steps: int) -> float:
        """Returns the least eigenvalue of the inequality after these steps, which is positive once it holds.

        The slack is tiny, so the terms that are linear in the state are driven to zero instead of sharing it.
        """
        margins = np.diag(self.margin * (np.arange(len(self.target)) > 0))
        rows, target = self.rows.astype(self.precision), (self.target - margins).astype(self.precision)
        self.iterate = (self.iterate + self.iterate.T) / 2
        for _ in range(steps):
            self.X = self._in_cone(self.iterate)
            self.excess = rows.T @ (2 * self.X - self.iterate) @ rows - target
            values, vectors = eigh(self.excess[1:, 1:], driver="evd", check_finite=False)
            half = vectors[:, values > 0] * np.sqrt(values[values > 0])
            self.excess[1:, 1:], self.excess[0, 0] = half @ half.T, max(self.excess[0, 0], 0.0)
            move = self.X - self.iterate - rows @ self.excess @ rows.T
            self.iterate, self.residual = self.iterate + OVERSHOOT * move, float(np.linalg.norm(move))
        left = self.form - self.rows.T @ self._without_linear_terms() @ self.rows
        return float(np.linalg.eigvalsh(left)[0])

    def _without_linear_terms(self) -> Array:
        """X, with the free multipliers moved to cancel what the iteration has left of those terms."""
        k, X = self.count, (self.X + self.X.T).astype(np.float64) / 2
        change = self.partners * (X[:k, :k] @ self.resting / ((self.partners**2).sum(axis=1) + 1e-9))[:, None]
        X[:k, :k] -= change + change.T
        return X

    def multipliers(self) -> Multipliers:
        """The present multipliers, in the units and the layout of the check."""
        k, level = self.count, self.claim.level
        X = self._without_linear_terms()[:k] * (2 * level * self.scales[:, None])
        products, paired = X[:, :k] * self.scales, np.split(X[:, k:], 2, axis=1)
        products[0] = np.maximum(products[0] - sum(np.linalg.norm(each, axis=1) for each in paired), 0.0)
        now, then = (np.linalg.solve(self.root, each.T).T / (2 * level) for each in paired)
        return Multipliers(
            np.triu(products, 1) + np.diag(np.diag(products)) / 2, now, then / self.growth, self.claim.young
        )

    def blame(self) -> Array:
        """How the violation grows with each entry of the facts, up to a factor.

        Column 0 stands for each fact's value at the set point, and the others for its slopes.
        """
        pull = self.X[: self.count] @ self.rows @ self.excess @ self.basis.T
        return np.asarray(self.scales[:, None] * pull)

    def _passing(self, strides: int, budget: Budget) -> tuple[Multipliers | None, float]:
        """Multipliers that pass the trusted check within this many strides, if any, and the least eigenvalue."""
        for _ in range(strides):
            least = self.advance(STRIDE)
            if least > 0 and self.claim.is_proved_by(found := self.multipliers()):
                return found, least
            if not budget.remaining:
                break
        return None, least

    def solve(self, most_steps: int, budget: Budget) -> Multipliers | None:
        """Multipliers that pass the trusted check, or None once the iteration stalls or runs out of steps.

        The dual part of the iterate drains slowly, and keeps X just outside meanwhile. So it is dropped after the
        first steps, which overshoot, and on a short side trip from each point that is nearly good enough.
        """
        found, earlier = self._passing(SHORT_RUN, budget)[0], np.inf
        self.iterate = self.X
        for done in range(0, most_steps, LONG_RUN * STRIDE):
            if found or not budget.remaining:
                break
            budget.report(done)
            found, least = self._passing(LONG_RUN, budget)
            if not found and least > -NEAR * self.margin:
                trip = copy(self)
                trip.iterate, trip.margin = self.X, self.margin / 4
                found = trip._passing(SHORT_RUN, budget)[0]
            if self.residual > STALLED * earlier and least < -NEAR * self.margin:
                break
            earlier = self.residual
        return found
