"""The Lyapunov function that all later claims speak of: its optimal plan, its values and its gradient over cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.checker.facts import Fact, Facts, present, require_same
from nncodegen.trusted.checker.lyapunov.batch import Batch, Form, stacked
from nncodegen.trusted.checker.lyapunov.cost import Cost
from nncodegen.trusted.checker.lyapunov.domain import axes
from nncodegen.trusted.checker.lyapunov.objectives import largest
from nncodegen.trusted.checker.lyapunov.plans import LocalLaw, fixed_point
from nncodegen.trusted.checker.lyapunov.regulator import require_riccati
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import LyapunovFunction
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.rejection import require, shaped
from nncodegen.trusted.rigorous.ball import Ball

NAMING_TOLERANCE = 1e-3
"""Of the Riccati equation, for "input_limited_cost". No claim needs that P exactly, so only the name is at stake."""


@dataclass(frozen=True)
class Lyapunov(Fact):
    cost: Cost
    by_fixed_point: bool

    @property
    def sentence(self) -> str:
        return "The Lyapunov function V is convex and positive definite."

    def require_stated(self, certificate: Certificate) -> None:
        region, cost = certificate.region, self.cost
        require_same(region.horizon, cost.horizon, "region.horizon")
        require_same(region.P, cost.P, "region.P")
        require_same(certificate.lqr.K, cost.K, "lqr.K")
        require(region.function != "quadratic" or not cost.horizon, "a quadratic V has no horizon")
        if region.function == "input_limited_cost":
            require_riccati(cost.design, cost.P, cost.K, NAMING_TOLERANCE)

    @cached_property
    def _mpc(self) -> LocalLaw:
        cost, n = self.cost, self.cost.design.states
        return LocalLaw(cost.design, cost.W[n:, n:], cost.W[n:, :n], cost.N, cost.d)

    def plan(self, batch: Batch, x: Form) -> Form:
        """Encloses V's optimal plan at these states."""
        if not self.cost.horizon:
            return x[:, :0]
        if self.by_fixed_point and self.cost.design.input_set.is_box:
            return fixed_point(batch, self.cost, x)
        return self._mpc.solution(batch, x)

    def bounded(self, batch: Batch, x: Form, above: bool) -> tuple[Form, Ball]:
        """z and M, with V(x) at most zᵀMz if `above`, and at least that otherwise."""
        W = self.cost.W
        if not self.cost.horizon:
            return x, W * 0.5
        M = Ball(np.pad(W.mid, (0, 1)), np.pad(W.radius, (0, 1)))
        M.mid[-1, -1] = 1.0 if above else -1.0
        return stacked(x, self._mpc.for_cost(batch, x, above)), M * 0.5

    def steepness(self, tree: TreeProof, level: float, directions: Ball | Array) -> Array:
        """Proved bounds on each direction · ∇V over V ≤ level, up to the order of opposite directions.

        The limits on a plan do not depend on x, so ∇V is the first block of W(x, v) at the optimal plan v.
        """
        rows, domain = directions @ self.cost.W[: self.cost.design.states], self.cost.level_set(level, tree)
        return largest(tree, domain, rows, self.plan, roots=self.cost.half(tree))

    def rise(self, tree: TreeProof | None, level: float, widths: Array) -> Ball:
        """A proved bound on wᵀ∇V over V ≤ level, for every |w| ≤ widths: Σ widthsᵢ max |∂V/∂xᵢ|."""
        if not widths.any():
            return Ball(0.0)
        slopes = self.steepness(present(tree), level, axes(len(widths)))
        return Ball(slopes.reshape(2, -1).max(axis=0)) @ widths


def replay_lyapunov_function(claim: LyapunovFunction, facts: Facts) -> Lyapunov:
    """`Cost` confirms that V is convex, and bounded below by its terminal cost."""
    design = facts.design
    n, m = design.states, design.inputs
    require(0 <= claim.horizon <= design.horizon, "its horizon is out of range")
    cost = Cost(design, claim.horizon, shaped(claim.P, n, n), shaped(claim.K, m, n), claim.residual)
    return Lyapunov(cost, claim.by_fixed_point)
