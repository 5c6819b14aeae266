"""The Lyapunov function of every certificate: the optimal cost of an MPC with input limits alone."""

from functools import cached_property

import numpy as np

from nncodegen.model import Array, MpcDesign
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.mpc.prediction import Prediction
from nncodegen.mpc.qp import BoxQp, ParametricQp
from nncodegen.numerics.support import half_widths
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.trusted.rigorous.matrices import is_positive_definite, powers

LONG_PLAN = 24
"""From this many planned inputs on, warm starts repay their search."""
RESIDUALS = np.logspace(-12, -4, 5)
"""Of the Riccati equation, tried in turn."""
WORST_CONDITION = 1e7
"""Of W, scaled to a unit diagonal. Past it, enclosures in doubles are too wide to be of use."""


class InputLimitedCost:
    """V(x), the least of ½ (x, v)ᵀ W (x, v) over plans v of admissible inputs. It is convex and always finite.

    States and inputs are deviations from the set point. With no horizon, V(x) = ½ xᵀPx.

    Args:
        P: The terminal weight; the Riccati solution by default.
    """

    def __init__(self, design: MpcDesign, horizon: int, P: Array | None = None) -> None:
        n, limits = design.states, design.input_set
        self.design = design
        self.horizon = horizon
        self.P = solve_lqr(design).P if P is None else P
        self.prediction = Prediction.of(design, horizon)
        self.W = self.prediction.cost(self.P)
        steps = np.tile(np.arange(len(limits.g)), horizon)
        self.has_long_plans = limits.is_box and horizon * design.inputs >= LONG_PLAN
        self.qp = (BoxQp if self.has_long_plans else ParametricQp)(
            H=self.W[n:, n:],
            D=self.W[n:, :n],
            N=Ball(np.kron(np.eye(horizon), limits.F)),
            d=clearance(limits, design.u_eq)[steps],
            S=Ball(np.zeros((len(steps), n))),
        )

    @cached_property
    def residual(self) -> float:
        """A proved δ: the least cost of one stage and P after it is within 1 ± δ of ½ xᵀPx. It is 1 if none is.

        So P need not solve the Riccati equation exactly.
        """
        one_step, n = Prediction.of(self.design, 1), self.design.states
        cost, start = one_step.cost(self.P), one_step.states[0].T @ self.P @ one_step.states[0]
        law = np.vstack([np.eye(n), solve_lqr(self.design).K])
        for residual in RESIDUALS:
            if is_positive_definite(cost - start * (1 - residual)) and is_positive_definite(
                Ball(self.P) * (1 + residual) - law.T @ cost @ law
            ):
                return float(4 * residual)  # with a margin for a replay that rounds differently
        return 1.0

    @cached_property
    def floor(self) -> float:
        """A proved θ with V(x) ≥ θ · ½ xᵢᵀPxᵢ for x and each predicted state xᵢ; zero if none is found."""
        if not is_positive_definite(Ball(self.P)):
            return 0.0
        if self.horizon == 0:
            return 1.0
        return max(0.0, float(powers(1 - Ball([[self.residual]]), self.horizon)[-1].lower[0, 0]))

    @property
    def is_well_conditioned(self) -> bool:
        """Whether double precision can bound this cost usefully. Long horizons on unstable plants are not."""
        scale = 1 / np.sqrt(np.diag(self.W.mid))
        return bool(
            np.isfinite(self.W.mid).all()
            and np.linalg.cond(self.W.mid * np.outer(scale, scale)) < WORST_CONDITION
        )

    @cached_property
    def plan_limits(self) -> Array:
        """A bound on the size of each entry of an admissible plan."""
        return np.tile(half_widths(self.design.input_set, self.design.u_eq), self.horizon)

    def plan(self, x: Array) -> Array:
        """The optimal plan for each row of x, to working precision."""
        return self.qp.solve(x)[0]

    def __call__(self, x: Array) -> Array:
        z = np.hstack([x, self.plan(x)])
        return np.asarray(np.einsum("bi,bi->b", z @ self.W.mid, z) / 2)

    def solutions(self, x: Array) -> Array:
        """For each row of x: x, its optimal plan and that plan's multipliers, to working precision."""
        return np.hstack([x, *self.qp.solve(x)[:2]])

    def tangents(self, x: Array) -> tuple[Ball, Ball]:
        """For each row of x, (h, k) with V(x') ≥ hᵀx' − k for every x', tight at x."""
        return self.tangents_at(self.solutions(x))

    def tangents_at(self, solutions: Array) -> tuple[Ball, Ball]:
        """The cost lies above its tangent plane at any (x, v), and any multipliers μ ≥ 0 bound that plane's
        least value over the plans. So neither v nor μ needs to be exact."""
        n, (z, multipliers) = self.design.states, np.hsplit(solutions, [self.W.shape[0]])
        gradient = z @ self.W
        unbalanced = Ball((gradient[:, n:] + multipliers @ self.qp.N).magnitude)
        constant = (gradient * z).sum() * 0.5 + multipliers @ self.qp.d + unbalanced @ self.plan_limits
        return gradient[:, :n], constant
