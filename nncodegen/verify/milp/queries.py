"""Answers a `Query` with mixed-integer programs, one for each row of the norm."""

import heapq
import itertools
from itertools import product

import numpy as np

from nncodegen.model import Array, InputError
from nncodegen.verify.milp.formulation import encode
from nncodegen.verify.milp.mixed_integer import MixedIntegerProgram, Rows
from nncodegen.verify.milp.solver import Solver
from nncodegen.verify.milp.truth import Truth
from nncodegen.verify.query import Bracket, Query

INDISTINCT = 1e-7
"""A smaller maximum is not told apart from zero, since SCIP's tolerance hides it."""
GAP_SHARE = 0.9
"""SCIP gets this share of the gap. The rest allows for pulling its solution inside the set."""
BOUNDS_SHARE = 0.3
"""Of the remaining time, for the linear programs that tighten the big-Ms of one part."""
FEW_STATES, MANY_NEURONS, SMALLEST_PART = 3, 24, 2.0**-9
"""With few states, the domain is halved while many neurons are undecided: every big-M shrinks with it."""


def _norm_rows(query: Query) -> Array:
    """Rows whose largest product with a vector is its norm. For gains, reversing the step gives the opposites."""
    m = query.problem.inputs
    half = (
        np.eye(m)
        if query.norm == "inf"
        else np.array([(1.0, *s) for s in product((1.0, -1.0), repeat=m - 1)])
    )
    return np.vstack([half, -half]) if query.quantity == "error" else half


class _Run:
    """The best value so far, and the bound over the parts that are done."""

    def __init__(self, query: Query) -> None:
        self.query, self.truth = query, Truth(query)
        self.lower, self.witness = -np.inf, query.problem.x_eq
        self.upper, self.nodes, self.finished = 0.0, 0, True

    @property
    def enough(self) -> float:
        return max(self.lower * (1 + GAP_SHARE * self.query.gap), INDISTINCT)

    def settle(self, part: Array, known: float) -> float | None:
        """Solves a part whose maximum is at most `known`, or gives a new such bound if it should be halved."""
        query, budget = self.query, self.query.budget
        program = MixedIntegerProgram(budget.share(BOUNDS_SHARE))
        encoder, x, output = encode(query, program, part)
        if self.lower == -np.inf:
            self.lower, self.witness = self.truth.sampled(program.interval(x.value)[1], encoder.step)
        objectives: Rows = _norm_rows(query) @ (output.value if output.slope is None else output.slope)
        relaxed = np.minimum(program.ranges(objectives)[1], known)
        divisible = query.problem.states <= FEW_STATES and np.prod((part[1] - part[0]) / 2) > SMALLEST_PART
        if divisible and sum(map(len, program.stages)) > MANY_NEURONS and relaxed.max() > self.enough:
            return float(relaxed.max())
        solver = Solver(program, query.gap * GAP_SHARE)
        for i, most in enumerate(relaxed.tolist()):
            if most > self.enough:
                seconds = budget.remaining / (len(relaxed) - i)
                dual, solution, done = solver.maximise(objectives[[i]], self.enough, seconds)
                most, self.finished = min(most, dual), self.finished and done
                if solution is not None:
                    step = None if x.slope is None else encoder.step * x.slope.at(solution)
                    value, state = self.truth.near(x.value.at(solution), step)
                    if value > self.lower:
                        self.lower, self.witness = value, state
            self.upper = max(self.upper, most)
        self.nodes += solver.nodes
        return None


def bound(query: Query) -> Bracket:
    """Brackets the query's maximum: `upper` is SCIP's dual bound, and `lower` is evaluated at the witness."""
    needs_mpc = query.over.feasible or query.quantity != "network-gain"
    if len(query.design.moves) < query.design.horizon and needs_mpc:
        key = "mpc.blocks" if query.design.blocks else "mpc.control_horizon"
        raise InputError(key, "SCIP's model of the MPC has none; use the search")
    if query.design.has_feedthrough and needs_mpc:
        raise InputError(
            "plant.D", "SCIP's model of the MPC has no outputs with a feedthrough; use the search"
        )
    run, serial = _Run(query), itertools.count()
    waiting = [(-np.inf, next(serial), np.outer([-1.0, 1.0], np.ones(query.problem.states)))]
    while waiting and (query.budget.remaining or run.lower == -np.inf):
        negated, _, part = heapq.heappop(waiting)
        if (most := run.settle(part, -negated)) is not None:
            axis = (part[1] - part[0]).argmax()
            for side in (0, 1):
                half = part.copy()
                half[side, axis] = part[:, axis].mean()
                heapq.heappush(waiting, (-most, next(serial), half))
        query.budget.report(run.nodes, run.lower, max([run.upper] + [-entry[0] for entry in waiting]))
    upper = max([run.lower, run.upper] + [-entry[0] for entry in waiting])
    return Bracket(run.lower, upper, run.witness, run.nodes, run.finished and not waiting)
