"""The extra closed-loop cost of a network over the MPC's."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, Problem
from nncodegen.model.controller import Law
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.verify.query import UNLIMITED, Budget

STANDARD_ERRORS = 4
"""The margin by which a mean must meet its goal, so that other starts agree."""
MOST_STEPS = 20_000
"""An MPC that has not arrived by then is taken never to."""
ARRIVED = 1e-5
"""A run ends once this share of its LQR cost is left, and that rest is added."""
RUN_AWAY = 1e6
"""A run also ends at this many times its first cost."""
EXTRA_STEPS = 20
"""A network gets twice the MPC's steps and this many more."""


class ExtraCost(NamedTuple):
    """The mean over some runs, relative to the MPC's cost in each, and its margin."""

    mean: float
    margin: float

    @staticmethod
    def of(extra: Array) -> "ExtraCost | None":
        """From the figure of each run; None if there are none."""
        if not len(extra):
            return None
        return ExtraCost(float(extra.mean()), STANDARD_ERRORS * float(extra.std() / np.sqrt(len(extra))))


def over_goal(cost: ExtraCost | None, goal: float | None) -> float:
    """The mean with its margin over the goal, so at most 1 is good. Zero if either is missing."""
    return max(cost.mean + cost.margin, 0.0) / goal if cost and goal else 0.0


class Baseline:
    """The MPC's cost from each start. Starts from which it does not arrive, or which cost nothing, are left out."""

    def __init__(self, problem: Problem, mpc: Law, starts: Array, budget: Budget) -> None:
        self.problem, self.P = problem, solve_lqr(problem.design).P
        budget, watch = budget.watched()
        costs, arrived, steps = self._run(mpc, starts, MOST_STEPS, budget)
        arrived &= costs > 0
        self.starts, self.costs, self.steps = starts[arrived], costs[arrived], 2 * steps + EXTRA_STEPS
        self.was_cut_short = watch.ran_out

    def _run(
        self, law: Law, x: Array, most_steps: int, budget: Budget
    ) -> tuple[Array, NDArray[np.bool_], int]:
        problem = self.problem

        def square(weight: Array, values: Array) -> Array:
            return np.asarray(np.einsum("bi,bi->b", values @ weight, values))

        rest = square(self.P, x - problem.x_eq)
        first, costs, going, last_arrival = rest.copy(), np.zeros(len(x)), np.arange(len(x)), 0
        for step in range(most_steps):
            u = law(x)
            costs[going] += 2 * problem.design.stage_cost(x - problem.x_eq, u - problem.u_eq)
            x = problem.step(x, u)
            rest[going] = square(self.P, x - problem.x_eq)
            share = rest[going] / first[going]
            last_arrival = step if (share <= ARRIVED).any() else last_arrival
            under_way = (share > ARRIVED) & (share < RUN_AWAY)
            x, going = x[under_way], going[under_way]
            if not len(going) or not budget.proceed(step):
                break
        return costs + rest, rest <= ARRIVED * first, last_arrival

    def degradation(self, law: Law, budget: Budget = UNLIMITED) -> ExtraCost | None:
        """From the same starts; None with nothing to compare, or no time."""
        if not len(self.starts) or self.was_cut_short:  # the quick starts alone would flatter any law
            return None
        budget, watch = replace(budget, listener=None).watched()
        extra = self._run(law, self.starts, self.steps, budget)[0] / self.costs - 1
        return None if watch.ran_out else ExtraCost.of(extra)
