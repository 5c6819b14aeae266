"""The closed-loop cost of many networks against one set of runs of the MPC."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, Problem
from nncodegen.model.controller import Law
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.verify.query import UNLIMITED, Budget

STARTS = 1000
MOST_STEPS = 20_000
ARRIVED = 1e-5
"""A run ends once this share of its LQR cost is left, and that rest is added."""
RUN_AWAY = 1e6
"""A run also ends at this many times its first cost."""
EXTRA_STEPS = 20
"""A network gets twice the MPC's steps and this many more."""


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

    def degradation(self, law: Law, budget: Budget = UNLIMITED) -> tuple[float, float] | None:
        """The mean relative extra cost and its standard error; None with nothing to compare, or no time."""
        if not len(self.starts) or self.was_cut_short:  # the quick starts alone would flatter any law
            return None
        budget, watch = replace(budget, listener=None).watched()
        extra = self._run(law, self.starts, self.steps, budget)[0] / self.costs - 1
        return None if watch.ran_out else (float(extra.mean()), float(extra.std() / np.sqrt(len(extra))))
