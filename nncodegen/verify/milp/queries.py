"""Answers a `Query` with mixed-integer programs, one for each row of the norm."""

from dataclasses import replace
from itertools import product

import numpy as np
from scipy.optimize import linprog

from nncodegen.model import Array, Controller, InputError, Polytope
from nncodegen.mpc.lqr import invariant_set, solve_lqr
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.verify.milp.encodings import Encoder, Signal, centred
from nncodegen.verify.milp.optimality import Plan, limits_idle
from nncodegen.verify.milp.program import LP_MARGIN, Program, Rows
from nncodegen.verify.milp.solver import Solver
from nncodegen.verify.query import Bracket, Query

STEP = 1e-4
"""The step over which a gain is measured, as a share of the domain's least half-width."""
SAMPLES = 300
INDISTINCT = 1e-7


def _outer_polytope(query: Query, feasible: bool) -> Polytope:
    """Limits on x − x_eq. A level set gives its ellipsoid's tangents along the axes and the first layer's rows."""
    problem, over = query.problem, query.over
    parts = [centred(each, problem.x_eq) for each in (over.polytope, problem.state_set) if each is not None]
    if not feasible and (over.polytope is not None or over.level is not None):
        parts.pop()
    if over.level is not None:
        rows = np.vstack(
            [np.eye(problem.states), *([query.network.layers[0].weight] if query.network else [])]
        )
        rows = np.vstack([rows, -rows])[np.tile(rows.any(axis=1), 2)]
        squares = (rows * np.linalg.solve(solve_lqr(problem).P, rows.T).T).sum(axis=1)
        parts.append(Polytope(rows, np.sqrt(2 * over.level * squares) * (1 + 1e-9)))
    return Polytope(np.vstack([part.F for part in parts]), np.concatenate([part.g for part in parts]))


def _state(query: Query, program: Program, limits: Polytope) -> tuple[Encoder, Signal]:
    """x − x_eq, in variables of unit size, and for gains a direction of unit norm."""
    n = query.problem.states
    axes = np.vstack([np.eye(n), -np.eye(n)])
    results = [
        linprog(-axis, limits.F / limits.g[:, None], np.ones(len(limits.g)), bounds=(None, None))
        for axis in axes
    ]
    if any(result.status != 0 for result in results):
        raise InputError("over", "this set of states is unbounded: limit every state, or bound over 'level'")
    widths = np.reshape([-(result.fun or 0.0) for result in results], (2, n)).max(axis=0) * (1 + LP_MARGIN)
    x, direction = program.variables(n, -1.0, 1.0) * widths, None
    if query.quantity != "error":
        direction = program.variables(n, -1.0, 1.0)
        if query.norm == "1":
            sizes = program.variables(n, 0.0, 1.0)
            program.at_most_zero(direction - sizes, -direction - sizes, np.ones((1, n)) @ sizes - 1.0)
    encoder = Encoder(program, 0.0 if direction is None else STEP * float(widths.min()))
    encoder.within(Signal(x, direction), limits)
    return encoder, Signal(x, direction)


def _encode(query: Query, program: Program) -> tuple[Encoder, Signal, Signal]:
    """The state and the quantity to be bounded."""
    problem, over = query.problem, query.over
    uses_mpc = query.quantity != "network-gain"
    encoder, x = _state(query, program, _outer_polytope(query, uses_mpc or over.feasible))
    outputs = []
    if query.quantity != "mpc-gain":
        if query.network is None:
            raise InputError("network", f"bounding the {query.quantity} needs a network")
        outputs.append(encoder.law(Controller(problem, query.network), x, query.raw))
    if problem.terminal_weight is None and over.level is None and _is_lqr_set(query):
        linear = [x.mapped(solve_lqr(problem).K)] * uses_mpc  # there the MPC is the LQR law
        return encoder, x, _difference(outputs + linear)
    same_cost = problem.terminal_weight is None and over.horizon == problem.horizon
    idle = over.level is not None and same_cost and limits_idle(problem, over.level)
    plan = Plan(encoder, problem, x, problem.horizon, not idle) if uses_mpc or over.feasible else None
    if over.level is not None:
        cheap = (
            plan
            if plan and idle
            else Plan(Encoder(program, 0.0), problem, Signal(x.value), over.horizon, False)
        )
        cheap.cost_at_most(over.level)
    if plan and uses_mpc:
        outputs.append(plan.optimal_input())
    return encoder, x, _difference(outputs)


def _difference(outputs: list[Signal]) -> Signal:
    return outputs[0] - outputs[1] if len(outputs) == 2 else outputs[0]


def _is_lqr_set(query: Query) -> bool:
    given, invariant = query.over.polytope, invariant_set(query.problem)
    return given is not None and np.array_equal(given.F, invariant.F) and np.array_equal(given.g, invariant.g)


class _Truth:
    """The quantity itself, with no mixed-integer program."""

    def __init__(self, query: Query) -> None:
        self.query = query
        self.order = 1 if query.norm == "1" else np.inf
        self.mpc = None if query.quantity == "network-gain" else ReferenceMpc(query.problem)

    def outputs(self, states: Array) -> Array:
        query, values = self.query, np.zeros((len(states), self.query.problem.inputs))
        if query.quantity != "mpc-gain" and query.network is not None:
            values = (query.network if query.raw else Controller(query.problem, query.network))(states)
        return values if self.mpc is None else values - self.mpc.solve(states).inputs

    def near(self, x: Array, step: Array | None) -> tuple[float, Array]:
        """The value at a solution, pulled inside the set: the error, or the quotient over the step's middle."""
        for share in (1e-7, 1e-6, 1e-5):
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
        limits, rng = _outer_polytope(query, self.mpc is not None), np.random.default_rng(0)
        x = rng.uniform(-1.5, 1.5, (SAMPLES, problem.states)) * widths
        x /= np.maximum((x @ limits.F.T / limits.g).max(axis=1) / (1 - 100 * STEP), 1.0)[:, None]
        if query.over.level is not None or query.over.feasible:
            unlimited = Polytope.box(problem.x_eq - 1e6 * widths, problem.x_eq + 1e6 * widths)
            design = replace(problem, state_set=unlimited, terminal_weight=None, terminal_set="none")
            if query.over.level is not None:  # V(tx) ≤ t²V(x) for t ≤ 1
                horizon = query.over.horizon
                costs = (x @ solve_lqr(problem).P * x).sum(axis=1) / 2
                if horizon:
                    costs = ReferenceMpc(replace(design, horizon=horizon)).solve(problem.x_eq + x).cost
                x = x / np.sqrt(np.maximum(costs / query.over.level * (1 + 100 * STEP), 1.0))[:, None]
            if query.over.feasible:
                x = x * ReferenceMpc(problem).solve(problem.x_eq + x).feasible[:, None]
        x = np.nan_to_num(x)
        moves = step * rng.choice([-1.0, 1.0], x.shape)
        if query.norm == "1":
            moves *= np.eye(problem.states)[rng.integers(problem.states, size=len(x))]
        values = self.outputs(problem.x_eq + x) - (self.outputs(problem.x_eq + x + moves) if step else 0.0)
        best = np.nan_to_num(np.linalg.norm(values, self.order, axis=1)).argmax()
        return self.near(x[best], moves[best] if step else None)


def _norm_rows(query: Query) -> Array:
    """Rows whose largest product with a vector is its norm. For gains, reversing the step gives the opposites."""
    m = query.problem.inputs
    half = (
        np.eye(m)
        if query.norm == "inf"
        else np.array([(1.0, *s) for s in product((1.0, -1.0), repeat=m - 1)])
    )
    return np.vstack([half, -half]) if query.quantity == "error" else half


def bound(query: Query) -> Bracket:
    """Brackets the query's maximum: `upper` is SCIP's dual bound, and `lower` is evaluated at the witness."""
    budget = query.budget
    program = Program(budget.share(0.3))
    encoder, x, output = _encode(query, program)
    objectives: Rows = _norm_rows(query) @ (output.value if output.slope is None else output.slope)
    relaxed = program.ranges(objectives)[1]
    truth, solver = _Truth(query), Solver(program, query.gap * 0.9)
    lower, witness = truth.sampled(program.interval(x.value)[1], encoder.step)
    upper, finished = lower, True
    for i in range(len(objectives)):
        enough, seconds = (
            max(lower * (1 + 0.9 * query.gap), INDISTINCT),
            budget.remaining / (len(objectives) - i),
        )
        dual, solution, done = solver.maximise(objectives[[i]], enough, seconds)
        if solution is not None:
            step = None if x.slope is None else encoder.step * x.slope.at(solution)
            lower, witness = max(
                (lower, witness), truth.near(x.value.at(solution), step), key=lambda pair: pair[0]
            )
        upper, finished = max(upper, lower, min(dual, float(relaxed[i]))), finished and done
        budget.report(solver.nodes, lower, max(upper, *relaxed[i + 1 :].tolist(), lower))
    return Bracket(lower, upper, witness, solver.nodes, finished)
