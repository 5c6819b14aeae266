"""The function V whose level set is the region, built from the problem's matrices with all rounding enclosed."""

from dataclasses import replace
from functools import partial

import numpy as np

from nncodegen.check.domain import Domain
from nncodegen.check.record import Record, at_most, numbers, require
from nncodegen.model import Array, Polytope, Problem
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.faces import faces_of
from nncodegen.numerics.matrices import inverse, is_positive_definite, powers, squared_lengths


def room(limits: Polytope, center: Array) -> Ball:
    """The right-hand side of the limits, for deviations from the centre."""
    left = limits.g - Ball(limits.F) @ center
    require(left.lower > 0, "the set point is not inside a limit")
    return left


def shares(limits: Polytope, center: Array) -> Ball:
    """Rows r such that the limits are r · deviation ≤ 1."""
    return limits.F / room(limits, center)[:, None]


def input_widths(problem: Problem) -> Array:
    """A bound on each |u − u_eq|."""
    if problem.input_set.is_box:
        return np.asarray((Ball(problem.input_set.axis_limits()) - problem.u_eq).magnitude.max(axis=0))
    return faces_of(problem.input_set, problem.u_eq).extent(0.0)


def predicted(problem: Problem, horizon: int, K: Array, P: Array) -> tuple[list[Ball], list[Ball], Ball]:
    """Maps from z = (x, v) to each state and input, where uᵢ = Kxᵢ + vᵢ; and W, such that they cost ½ zᵀWz."""
    n, m = problem.B.shape
    free = powers(problem.A + problem.B @ Ball(K), horizon)
    forced = [power @ problem.B for power in free]
    states = [
        Ball.join([free[i], *forced[:i][::-1], np.zeros((n, m * (horizon - i)))], axis=1)
        for i in range(horizon + 1)
    ]
    inputs = [K @ states[i] + np.eye(m, n + m * horizon, n + m * i) for i in range(horizon)]
    W = states[-1].T @ P @ states[-1]
    for x, u in zip(states[:-1], inputs, strict=True):
        W = W + x.T @ problem.Q @ x + u.T @ problem.R @ u
    return states, inputs, W


class Cost:
    """V(x) is the least ½ (x, v)ᵀW(x, v) over plans v with N v ≤ d. It is convex, and V(x) ≥ θ · ½ xᵀPx.

    P is taken as it is stored. The Riccati equation is shown to hold up to the relative `residual`: with K for
    an upper bound, and for every input as a lower bound. The second, stage by stage, gives θ and convexity.
    """

    def __init__(self, problem: Problem, horizon: int, P: Array, K: Array, residual: float) -> None:
        n, limits = problem.states, problem.input_set
        self.problem, self.horizon, self.P, self.K = problem, horizon, P, K
        require([(M == M.T).all() for M in (P, problem.Q, problem.R)], "a weight is not symmetric")
        require(is_positive_definite(Ball(P)) and 0 <= residual < 1e-3, "P is not positive definite")
        self.states, _, self.W = predicted(problem, horizon, 0 * K, P)
        self.N: Array = np.asarray(np.kron(np.eye(horizon), limits.F), np.float64)
        self.d = room(limits, problem.u_eq)[np.tile(np.arange(len(limits.g)), horizon)]
        self.plan_limits = np.tile(input_widths(problem), horizon)
        self.theta = float(powers(1 - Ball([[residual]]), horizon)[-1].lower[0, 0]) if horizon else 1.0
        if horizon:
            (now, then), _, step = predicted(problem, 1, 0 * K, P)
            law, least = np.vstack([np.eye(n), K]), now.T @ P @ now * (1 - Ball(residual))
            holds = is_positive_definite(P * (1 + Ball(residual)) - law.T @ step @ law)
            for share in (1.0, self.theta):  # and so for every share of P between
                holds &= is_positive_definite(step - then.T @ P @ then * (1 - Ball(share)) - least * share)
            require(holds, f"P does not solve this plant's Riccati equation to within {residual:.1g}")

    def outer(self, level: float) -> float:
        """A level of ½ xᵀPx whose ellipsoid holds V ≤ level."""
        return float((Ball(level) / self.theta).upper)

    def level_set(self, level: float, record: Record) -> Domain:
        ball, tangents = Domain.ellipsoid(self.P, self.outer(level), record), partial(self._tangents, level)
        first = ball.cuts_from(tangents(numbers(record["tangents"], -1, self.W.shape[0] + len(self.N))))
        return replace(ball, cuts=np.vstack([ball.cuts, first]), tangents=tangents)

    def half(self, record: Record) -> Array | None:
        """A root cell of half the ball, if the record asks for it. Premise: the claim is the same at x and −x."""
        if not record["half"]:
            return None
        require(
            self.problem.input_set.is_symmetric_about(self.problem.u_eq), "the input limits are not symmetric"
        )
        return np.eye(1, 1 + self.problem.states, 1)[None]

    def _tangents(self, level: float, stored: Array) -> Ball:
        """The cost lies above its tangent plane at any z. Any μ ≥ 0 bounds that plane's least value over plans."""
        n, (z, multipliers) = self.problem.states, np.hsplit(stored + 0.0, [self.W.shape[0]])
        require(multipliers >= 0, "a multiplier of a tangent plane is negative")
        gradient = z @ self.W
        unbalanced = Ball((gradient[:, n:] + Ball(multipliers) @ self.N).magnitude) @ self.plan_limits
        constant = (gradient * z).sum() * 0.5 + multipliers @ self.d + unbalanced + level
        return Ball.join([constant[:, None], -gradient[:, :n]], axis=1)

    def require_inside(self, S: Array, level: float, K: Array) -> None:
        """xᵀSx ≤ 1 implies V(x) ≤ level: there the law K is admissible over the horizon, and cheap enough."""
        n, problem = len(S), self.problem
        _, inputs, W = predicted(problem, self.horizon, K, self.P)
        symmetric = (Ball(S) + S.T) * 0.5
        require(is_positive_definite(symmetric - W[:n, :n] / (2 * level)), "it reaches outside the region")
        for u in inputs:
            usage = squared_lengths(shares(problem.input_set, problem.u_eq) @ u[:, :n], inverse(symmetric))
            at_most(usage.upper, 1.0, "the squared share of an input limit")
