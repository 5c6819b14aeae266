"""The closed loop in deviations from the set point, and proved maxima of what it computes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from nncodegen.check.batch import Batch, Form, plus, stacked
from nncodegen.check.cost import Cost
from nncodegen.check.domain import Domain, axes
from nncodegen.check.objectives import layer_inputs, linear
from nncodegen.check.plans import LocalLaw, fixed_point
from nncodegen.check.record import Record
from nncodegen.check.tree import maximum
from nncodegen.model import Array, Controller, Problem
from nncodegen.numerics.ball import Ball

Signal = Callable[[Batch, Form], Form]


def norm_rows(size: int, norm: str) -> Array:
    """Rows whose largest product with a vector is its norm."""
    return axes(size) if norm == "inf" else np.array(list(product((1.0, -1.0), repeat=size)))


def largest(
    record: Record, domain: Domain, rows: Ball | Array, *signals: Signal, roots: Array | None = None
) -> Array:
    """A proved bound over the domain on each row · (x, signal₁(x), signal₂(x), …)."""

    def objective(batch: Batch, x: Form) -> Array:
        return linear(batch, rows @ stacked(x, *(signal(batch, x) for signal in signals)))

    return maximum(record, domain, objective, rows.shape[0], roots)


@dataclass(frozen=True)
class Loop:
    """x⁺ = Ax + B(κ(x) + d) + w, for every |d| ≤ input_error and |w| ≤ disturbance."""

    controller: Controller
    cost: Cost
    norm: str
    by_fixed_point: bool
    input_error: Array
    disturbance: Array

    @property
    def problem(self) -> Problem:
        return self.controller.problem

    @property
    def push(self) -> Array:
        """D such that every Bd + w is Dδ for some δ with entries in [-1, 1]."""
        through = Ball(self.problem.B) * self.input_error
        spare = (Ball(through.radius).sum() + self.disturbance).upper
        return np.hstack([through.mid, np.diag(spare * ((self.disturbance > 0) | self.input_error.any()))])

    @cached_property
    def mpc(self) -> LocalLaw:
        cost, n = self.cost, self.problem.states
        return LocalLaw(self.problem, cost.W[n:, n:], cost.W[n:, :n], cost.N, cost.d)

    @cached_property
    def _projection(self) -> LocalLaw:
        identity, limits = Ball(np.eye(self.problem.inputs)), self.problem.input_set
        return LocalLaw(self.problem, identity, -identity, limits.F, Ball(limits.g))

    def plan(self, batch: Batch, x: Form) -> Form:
        if not self.cost.horizon:
            return x[:, :0]
        if self.by_fixed_point and self.problem.input_set.is_box:
            return fixed_point(batch, self.cost, x)
        return self.mpc.solution(batch, x)

    def saturated(self, batch: Batch, v: Form) -> Form:
        limits, u = self.problem.input_set, plus(v, self.problem.u_eq)
        u = batch.clip(u, *limits.axis_limits()) if limits.is_box else self._projection.solution(batch, u)
        return plus(u, -self.problem.u_eq)

    def unsaturated(self, batch: Batch, x: Form) -> Form:
        network, last = self.controller.network, self.controller.network.layers[-1]
        read = layer_inputs(batch, network, plus(x, self.problem.x_eq))[-1]
        return plus(last.weight @ read, last.bias - Ball.rounded(self.controller.shift) - self.problem.u_eq)

    def law(self, batch: Batch, x: Form) -> Form:
        """κ."""
        return self.saturated(batch, self.unsaturated(batch, x))

    def steepness(self, record: Record, level: float, directions: Ball | Array) -> Array:
        """Proved bounds on each direction · ∇V over V ≤ level, up to the order of opposite directions."""
        rows, domain = directions @ self.cost.W[: self.problem.states], self.cost.level_set(level, record)
        return largest(record, domain, rows, self.plan, roots=self.cost.half(record))

    def rise(self, record: Record, level: float, widths: Array) -> Ball:
        """A proved bound on wᵀ∇V over V ≤ level, for every |w| ≤ widths."""
        if not widths.any():
            return Ball(0.0)
        return Ball(self.steepness(record, level, axes(len(widths))).reshape(2, -1).max(axis=0)) @ widths
