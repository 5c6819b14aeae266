"""A query's quantity at given states, for lower bounds."""

from dataclasses import replace

import numpy as np

from nncodegen.model import Array, Controller, Polytope
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.verify.milp.formulation import STEP, outer_polytope
from nncodegen.verify.query import Query

SAMPLES = 300
"""Of random states. Each costs a QP, and a rough first bound is all that is needed."""
PULLS = (1e-7, 1e-6, 1e-5)
"""SCIP's solution may lie just outside the set, so it is pulled in by these shares until it has a value."""
INSIDE = 100 * STEP
"""The share by which a sample stays inside the set, so that a step from it does too."""


class Truth:
    """The quantity itself, with no mixed-integer program."""

    def __init__(self, query: Query) -> None:
        self.query = query
        self.order = 1 if query.norm == "1" else np.inf
        self.mpc = None if query.quantity == "network-gain" else ReferenceMpc(query.problem.design)

    def outputs(self, states: Array) -> Array:
        """The law, the MPC or their difference at each state, as the quantity asks."""
        query, values = self.query, np.zeros((len(states), self.query.problem.inputs))
        if query.quantity != "mpc-gain" and query.network is not None:
            values = (query.network if query.raw else Controller(query.problem, query.network))(states)
        return values if self.mpc is None else values - self.mpc.solve(states).inputs

    def near(self, x: Array, step: Array | None) -> tuple[float, Array]:
        """The value at a solution, pulled inside the set: the error, or the quotient over the step's middle."""
        for share in PULLS:
            start = self.query.problem.x_eq + x * (1 - share)
            if step is None:
                value, witness = np.linalg.norm(self.outputs(start[None])[0], self.order), start
            else:
                ends = self.outputs(start + np.outer([0.25, 0.75], step))
                length = float(np.linalg.norm(step / 2, self.order))
                value, witness = (
                    np.linalg.norm(ends[1] - ends[0], self.order) / max(length, 1e-300),
                    start + step / 2,
                )
            if np.isfinite(value):
                return float(value), witness
        return 0.0, self.query.problem.x_eq

    def sampled(self, widths: Array, step: float) -> tuple[float, Array]:
        """The best of some random states, which lets SCIP prune from the start."""
        query, problem = self.query, self.query.problem
        limits, rng = outer_polytope(query, self.mpc is not None), np.random.default_rng(0)
        x = rng.uniform(-1.5, 1.5, (SAMPLES, problem.states)) * widths
        x /= np.maximum((x @ limits.F.T / limits.g).max(axis=1) / (1 - INSIDE), 1.0)[:, None]
        if query.over.level is not None or query.over.feasible:
            unlimited = Polytope.box(problem.x_eq - 1e6 * widths, problem.x_eq + 1e6 * widths)
            design = replace(
                problem,
                state_set=unlimited,
                terminal_weight=None,
                terminal_set="none",
                control_horizon=None,
                blocks=(),
            )
            if query.over.level is not None:  # V(tx) ≤ t²V(x) for t ≤ 1
                horizon = query.over.horizon
                costs = (x @ solve_lqr(problem.design).P * x).sum(axis=1) / 2
                if horizon:
                    costs = ReferenceMpc(replace(design, horizon=horizon).design).solve(problem.x_eq + x).cost
                x = x / np.sqrt(np.maximum(costs / query.over.level * (1 + INSIDE), 1.0))[:, None]
            if query.over.feasible:
                x = x * ReferenceMpc(problem.design).solve(problem.x_eq + x).feasible[:, None]
        x = np.nan_to_num(x)
        moves = step * rng.choice([-1.0, 1.0], x.shape)
        if query.norm == "1":
            moves *= np.eye(problem.states)[rng.integers(problem.states, size=len(x))]
        values = self.outputs(problem.x_eq + x) - (self.outputs(problem.x_eq + x + moves) if step else 0.0)
        best = np.nan_to_num(np.linalg.norm(values, self.order, axis=1)).argmax()
        return self.near(x[best], moves[best] if step else None)
