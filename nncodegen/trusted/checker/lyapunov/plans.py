"""Encloses the solution of a QP: the MPC's optimal plan, or the projection onto a polytope of inputs."""

from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, LinearSystem
from nncodegen.trusted.checker.lyapunov.batch import Batch, Form, plus, stacked, within
from nncodegen.trusted.checker.lyapunov.cost import Cost
from nncodegen.trusted.checker.lyapunov.limits import input_widths, inside_clearance
from nncodegen.trusted.rigorous.ball import Ball, upper_root
from nncodegen.trusted.rigorous.exact import exact_inverse
from nncodegen.trusted.rigorous.matrices import covering_shape, inverse, solve, squared_lengths

WIDEST = 30.0
"""A polytope's limits may be moved out until they are this many times as far from the set point."""
PASSES, FIRST_PASSES = 2, 4
"""Of the fixed point, in a cell that inherits spans and in one that does not. The tapes have as many."""
LIMIT_FACTORS = Ball(WIDEST / 2 + 0.75, WIDEST / 2 + 0.3)
"""Encloses every factor on a limit's clearance from one half to WIDEST + 1."""


def fixed_point(batch: Batch, cost: Cost, x: Form) -> Form:
    """Encloses the optimal plan for a box of inputs.

    Let H and D be the blocks of W with which the plan's gradient is Hv + Dx. A point of the box is optimal exactly
    if a gradient step and a clip leave it in place: v = clip(Mv − ΔDx), for M = I − ΔH and any diagonal Δ > 0.
    Each pass relaxes the clip over what is known of its input, solves the linear system, and learns more.
    """
    n, design = cost.design.states, cost.design
    low, high, center = (
        np.tile(each, cost.horizon) for each in (*design.input_set.axis_limits(), design.u_eq)
    )
    scaled = cost.W[n:] * (1 / np.abs(np.diag(cost.W.mid))[n:, None])
    M, free = np.eye(len(low)) - scaled[:, n:], -scaled[:, :n] @ x
    drive = plus(free, scaled[:, n:] @ center)
    span, first, passes = batch.known(len(low)), batch.width, PASSES
    if not np.isfinite(span).all():
        span, passes = batch.span(plus(free, M @ within(cost.plan_limits) + center), span), FIRST_PASSES
    for _ in range(passes):
        batch.width = first  # the last pass's error terms are no longer in use
        forcing, line = batch.relaxed(drive, span, (low, high))
        plan = solve(np.eye(len(low)) - M * line.slope[..., None], forcing)
        z = Ball.join([M, np.eye(len(low))], axis=1) @ stacked(plan, drive)
        span = batch.span(z, span)
    batch.remember(z, span, (low, high), line)
    return plus(plan, -center)


class LocalLaw:
    """The v that minimises ½ vᵀHv + vᵀDx subject to N v ≤ d, where N holds the input limits block by block.

    Take any affine guesses v̂ of the plan and μ̂ of the multipliers, with μ̂ zero off an active set. Then v̂ solves a
    nearby QP exactly: its gradient is moved by the residual of Hv̂ + Dx + Nᵀμ̂ = 0 and by the negative multipliers,
    and its limits by the violations. The solution is Lipschitz in both, in the norm ‖v‖_H = √(vᵀHv):

    - A change g of the gradient moves it by at most √(gᵀH⁻¹g). For one unit of a multiplier, g is a row of N, and
      that bound is `per_multiplier`.
    - A change of one limit moves it along the shortest direction that keeps the other active rows. So any such
      direction gives a bound, `per_limit`. In a box it is the input's own axis.

    So ‖v − v̂‖_H is at most the sum of the violations, each with its factor.
    """

    def __init__(self, system: LinearSystem, H: Ball, D: Ball, N: Array, d: Ball) -> None:
        self.H, self.N, self.H_inverse, self.is_box = H, N, inverse(H), system.input_set.is_box
        self.gradient = Ball.join([D, np.zeros((H.shape[0], 1))], axis=1)
        self.limits = Ball.join([np.zeros((len(N), D.shape[1])), d[:, None]], axis=1)
        self.per_multiplier = upper_root(squared_lengths(Ball(N), self.H_inverse).upper)
        self.root = covering_shape(H[::-1, ::-1])[::-1, ::-1]
        F, m, space = system.input_set.F, system.inputs, inside_clearance(system.input_set, system.u_eq)
        blocks = Ball.join([H[None, k : k + m, k : k + m] for k in range(0, H.shape[0], m)])
        per_limit = (
            squared_lengths(Ball(F), blocks).upper
            if self.is_box
            else self._limit_sensitivities(system, blocks, space)
        )
        self.per_limit = upper_root(np.where(per_limit > 0, per_limit, per_limit.max()).ravel())
        self.space = (space[np.tile(np.arange(len(F)), len(per_limit))] * self.per_limit).lower

    @staticmethod
    def _limit_sensitivities(system: LinearSystem, blocks: Ball, space: Ball) -> Array:
        """Active rows extend to the basis of a vertex. A column of its inverse moves one row and no other.

        The limits stay between half of their clearance and WIDEST times it, as `estimate` makes sure. A basis whose
        vertex is outside the set for all of those is never needed.
        """
        F, widths = system.input_set.F, input_widths(system)
        per_limit = np.zeros((blocks.shape[0], len(F)))
        for rows in map(list, combinations(range(len(F)), F.shape[1])):
            if (found := exact_inverse(F[rows])) is not None:
                moves = Ball.rounded(found)
                vertex = moves @ (LIMIT_FACTORS * space[rows])
                if not (np.maximum(vertex.lower, -vertex.upper) > 2 * WIDEST * widths).any():
                    per_limit[:, rows] = np.maximum(
                        per_limit[:, rows], squared_lengths(moves.T, blocks).upper
                    )
        return per_limit

    def _guess(self, active: NDArray[np.bool_]) -> tuple[Array, Array]:
        """v̂ and μ̂ as maps of (x, 1), from the optimality conditions. Nothing rests on their accuracy."""
        order = np.argsort(~active, axis=1, kind="stable")[:, : max(1, active.sum(axis=1).max())]
        picks = np.eye(len(self.N))[order] * active[:, None]
        free, rows, limits = self.H_inverse.mid, picks @ self.N, picks @ self.limits.mid
        columns = rows.swapaxes(1, 2)
        system = np.linalg.inv(
            rows @ free @ columns + np.eye(order.shape[1]) * (1 - picks.sum(axis=2))[..., None]
        )
        law, multipliers = 0 * self.gradient.mid, 0 * limits
        for _ in range(3):
            law = law - free @ (self.H.mid @ law + self.gradient.mid + columns @ multipliers)
            step = system @ (rows @ law - limits)
            law, multipliers = law - free @ (columns @ step), multipliers + step
        return law, np.where(active[..., None], picks.swapaxes(1, 2) @ multipliers, 0.0)

    def estimate(self, batch: Batch, x: Form) -> tuple[Form, Array, Array, Array]:
        """v̂; a bound on ‖v − v̂‖_H; the same without the negative multipliers; and a bound on |μ̂|ᵀ|Nv̂ − d|."""
        active = batch.tape.flags("active", batch.count, len(self.N))
        sets, which = np.unique(active, axis=0, return_inverse=True)
        law, multipliers = self._guess(sets)
        excess = self.N @ Ball(law) - self.limits
        weighted = (
            excess * (self.per_limit * ~sets)[..., None] - Ball(multipliers) * self.per_multiplier[:, None]
        )
        violations = np.maximum(batch.span(plus(weighted[which, :, :-1] @ x, weighted[which, :, -1]))[1], 0.0)

        size = Ball.join([Ball(x.magnitude).sum(), np.ones((batch.count, 1))], axis=1)[..., None]
        stationarity = (
            (self.H @ law + self.gradient + self.N.T @ Ball(multipliers)).magnitude[which] @ size
        )[..., 0]
        untight = ((excess.magnitude * sets[..., None])[which] @ size)[..., 0]
        residual = (stationarity @ upper_root(np.diag(self.H_inverse.upper)) + untight @ self.per_limit).upper
        if not self.is_box:
            near = (active | (violations <= (WIDEST - 1) * self.space)).all(axis=1)
            residual = np.where(near & (residual < self.space.min() / 4), residual, np.inf)
        forces = (np.abs(multipliers)[which] @ size)[..., 0]
        if self.is_box:  # clipping for one limit also moves an input along the others
            untight = (untight + Ball(violations * ~active) / self.per_limit) @ np.abs(self.N @ self.N.T)
        imbalance = (forces * untight).sum().upper
        distance, moved = ((Ball(part).sum() + residual).upper for part in (violations, violations * ~active))
        return plus(law[which, :, :-1] @ x, law[which, :, -1]), distance, moved, imbalance

    def solution(self, batch: Batch, x: Form) -> Form:
        """Encloses v, with error terms for its distance from the guess."""
        plan, distance, _, _ = self.estimate(batch, x)
        return batch.with_errors(plan, Ball(self.root) * distance[:, None, None])

    def for_cost(self, batch: Batch, x: Form, above: bool) -> Form:
        """Some (v, r) with the optimal cost at most J(v) + r²/2 if `above`, and at least J(v) − r²/2 otherwise.

        From below, this is weak duality with μ̂'s positive part. From above it is the cost of an admissible plan:
        for a box v̂ clipped, which moves it only where the gradient vanishes; otherwise the solution of the QP with
        v̂'s gradient and the true limits.
        """
        plan, distance, moved, imbalance = self.estimate(batch, x)
        form, last = stacked(plan, Ball(np.zeros((batch.count, 1, 1)))), np.eye(len(self.root) + 1)[:, -1:]
        if above and not self.is_box:
            shifts = Ball(np.pad(self.root, ((0, 1), (0, 0)))) * moved[:, None, None]
            return batch.with_errors(form, Ball.join([shifts, last * distance[:, None, None]], axis=2))
        slack = upper_root((Ball(distance) * distance + 2 * imbalance).upper)
        return batch.with_errors(form, last * slack[:, None, None])
