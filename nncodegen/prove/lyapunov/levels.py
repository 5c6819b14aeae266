"""Level sets of the cost that are proved to lie inside the limits."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from nncodegen.model import Array, ClosedLoop, InputError, MpcDesign, Problem
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import admissible_rows, invariant_set, joint_rows, solve_lqr
from nncodegen.mpc.qp import ParametricQp
from nncodegen.prove.lyapunov.settings import LargestLevel
from nncodegen.trusted.formats.claims import LyapunovFunction, WithinLimits
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.verify.query import StateSet
from nncodegen.verify.search import Domain
from nncodegen.verify.search.fixed_point import FixedPoint
from nncodegen.verify.search.plans import optimal_plan


def limit_rows(loop: ClosedLoop) -> Ball:
    """Rows r such that r (x − x_eq) ≤ 1 puts x, and every noisy measurement of it, within the state limits."""
    limits = loop.state_set
    left = clearance(limits, loop.x_eq) - Ball(np.abs(limits.F)) @ loop.measurement_noise
    if not (left.lower > 0).all():
        raise InputError(
            "disturbance.measurement", "the noise alone reaches from the set point to a state limit"
        )
    return limits.F / left[:, None]


def ellipsoid_level(P: Array, rows: Ball) -> float:
    """A proved level up to which ½ xᵀPx ≤ level implies rows · x ≤ 1."""
    reach = Ball(Domain.ellipsoid(np.zeros(len(P)), P, 1.0).reach(rows).max())
    return float((Ball(1.0) / (reach * reach)).lower)


def lqr_level(design: MpcDesign) -> float:
    """A proved level at which the LQR law meets every limit. That ellipsoid lies in the LQR invariant set."""
    lqr = solve_lqr(design)
    return ellipsoid_level(lqr.P, admissible_rows(design, lqr.K))


@dataclass(frozen=True, eq=False)
class Levels:
    """The level sets of one cost. Up to `largest`, each is proved to lie inside the state limits."""

    cost: InputLimitedCost
    largest: float
    contacts: Array

    @staticmethod
    def of(cost: InputLimitedCost, loop: ClosedLoop) -> "Levels":
        """Finds where V is least on each limit. V's tangent plane there is the proof."""
        rows = limit_rows(loop)
        if loop.joint_set:  # these rows only choose the level; `prove.joint_limits` has the proof
            rows = Ball.join([rows, joint_rows(loop, solve_lqr(cost.design).K) / LargestLevel.JOINT_SHARE])
        contacts = np.array([_cheapest_point(cost, row) for row in rows.mid])
        costs = cost(contacts)
        for shortfall, near in LargestLevel.TRIES:
            levels = Levels(cost, float(costs.min() * (1 - shortfall)), contacts[costs < near * costs.min()])
            if levels.whole.reach(rows).max() <= 1:
                return levels
        level = (Ball(ellipsoid_level(cost.P, rows)) * cost.floor * (1 - LargestLevel.TRIES[0][0])).lower
        return Levels(cost, float(level), contacts[:0])

    @property
    def whole(self) -> Domain:
        """The largest level set inside the state limits."""
        return self.domain(self.largest)

    @property
    def has_lqr_weight(self) -> bool:
        """Whether V's terminal weight is the Riccati solution."""
        return np.array_equal(self.cost.P, solve_lqr(self.cost.design).P)

    def claims(self, loop: ClosedLoop) -> tuple[LyapunovFunction, WithinLimits]:
        """That V is convex, and that its largest level set lies inside the limits."""
        cost, rows = self.cost, limit_rows(loop)
        function = LyapunovFunction(
            horizon=cost.horizon,
            P=cost.P,
            K=solve_lqr(cost.design).K,
            residual=cost.residual if cost.horizon else 0.0,
            by_fixed_point=isinstance(optimal_plan(cost), FixedPoint),
        )
        fitting = ellipsoid_level(cost.P, rows)
        return function, WithinLimits(
            level=self.largest, ellipsoid_level=fitting, extent=self.whole.extent(rows)
        )

    def domain(self, level: float) -> Domain:
        """The set V ≤ level, for the search."""
        domain = Domain.sublevel(self.cost, level)
        return domain.touching(self.contacts) if level > self.largest / 2 else domain


def _cheapest_point(cost: InputLimitedCost, row: Array) -> Array:
    """The x with row · x ≥ 1 where V is least, to working precision."""
    n, size = len(row), cost.W.shape[0]
    N = np.vstack([np.pad(-row, (0, size - n)), np.pad(cost.qp.N.mid, ((0, 0), (n, 0)))])
    nothing = np.zeros((size + len(N), 1))
    qp = ParametricQp(
        cost.W, Ball(nothing[:size]), Ball(N), Ball(np.append(-1.0, cost.qp.d.mid)), Ball(nothing[size:])
    )
    return np.asarray(qp.solve(np.zeros((1, 1)))[0][0, :n])


@lru_cache(maxsize=8)
def mpc_levels(problem: Problem) -> Levels:
    """The level sets of the input-limited cost at the MPC's horizon.

    A long horizon on an unstable plant is shortened until double precision can bound its cost.
    """
    horizon = 0 if problem.design.has_feedthrough else problem.design.horizon
    while True:
        cost = InputLimitedCost(problem.design, horizon)
        if horizon == 0 or cost.is_well_conditioned:
            return Levels.of(cost, problem.loop)
        horizon = horizon * 3 // 4


def largest_level(problem: Problem) -> float:
    """The largest level of the input-limited cost that is proved to lie inside the state limits."""
    return mpc_levels(problem).largest


def state_set(problem: Problem, over: Literal["level", "feasible", "state-set", "lqr-set"]) -> StateSet:
    """The set of states of this name."""
    if over == "level":
        levels = mpc_levels(problem)
        return StateSet(level=levels.largest, horizon=levels.cost.horizon)
    if over == "lqr-set":
        return StateSet(invariant_set(problem.design))
    return StateSet(problem.loop.state_set, feasible=over == "feasible")
