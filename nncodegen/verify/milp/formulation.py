"""The mixed-integer program of a query."""

import numpy as np
from scipy.optimize import linprog

from nncodegen.model import Array, Controller, InputError, Polytope
from nncodegen.mpc.lqr import invariant_set, solve_lqr
from nncodegen.verify.milp.encodings import Encoder, Signal, centred
from nncodegen.verify.milp.mixed_integer import LP_MARGIN, MixedIntegerProgram
from nncodegen.verify.milp.optimality import Plan, limits_idle
from nncodegen.verify.query import Query

STEP = 1e-4
"""The step over which a gain is measured, as a share of the domain's least half-width."""


def outer_polytope(query: Query, feasible: bool) -> Polytope:
    """Limits on x − x_eq. A level set gives its ellipsoid's tangents along the axes and the first layer's rows."""
    design, over = query.design, query.over
    parts = [centred(each, design.x_eq) for each in (over.polytope, design.state_set) if each is not None]
    if not feasible and (over.polytope is not None or over.level is not None):
        parts.pop()
    if over.level is not None:
        rows = np.vstack(
            [np.eye(design.states), *([query.network.layers[0].weight] if query.network else [])]
        )
        rows = np.vstack([rows, -rows])[np.tile(rows.any(axis=1), 2)]
        squares = (rows * np.linalg.solve(solve_lqr(design).P, rows.T).T).sum(axis=1)
        parts.append(Polytope(rows, np.sqrt(2 * over.level * squares) * (1 + 1e-9)))
    return Polytope(np.vstack([part.F for part in parts]), np.concatenate([part.g for part in parts]))


def _state(
    query: Query, program: MixedIntegerProgram, limits: Polytope, part: Array
) -> tuple[Encoder, Signal]:
    """x − x_eq, in variables of unit size, and for gains a direction of unit norm."""
    n = query.design.states
    axes = np.vstack([np.eye(n), -np.eye(n)])
    results = [
        linprog(-axis, limits.F / limits.g[:, None], np.ones(len(limits.g)), bounds=(None, None))
        for axis in axes
    ]
    if any(result.status != 0 for result in results):
        raise InputError("over", "this set of states is unbounded: limit every state, or bound over 'level'")
    widths = np.reshape([-(result.fun or 0.0) for result in results], (2, n)).max(axis=0) * (1 + LP_MARGIN)
    x, direction = program.variables(n, *part) * widths, None
    if query.quantity != "error":
        direction = program.variables(n, -1.0, 1.0)
        if query.norm == "1":
            sizes = program.variables(n, 0.0, 1.0)
            program.at_most_zero(direction - sizes, -direction - sizes, np.ones((1, n)) @ sizes - 1.0)
    encoder = Encoder(program, 0.0 if direction is None else STEP * float(widths.min()))
    encoder.within(Signal(x, direction), limits)
    return encoder, Signal(x, direction)


def encode(query: Query, program: MixedIntegerProgram, part: Array) -> tuple[Encoder, Signal, Signal]:
    """The state and the quantity to be bounded, on a part of the domain's bounding box, which is [-1, 1]ⁿ."""
    design, over = query.design, query.over
    uses_mpc = query.quantity != "network-gain"
    encoder, x = _state(query, program, outer_polytope(query, uses_mpc or over.feasible), part)
    outputs = []
    if query.quantity != "mpc-gain":
        if query.network is None:
            raise InputError("network", f"bounding the {query.quantity} needs a network")
        outputs.append(encoder.law(Controller(query.problem, query.network), x, query.raw))
    if design.terminal_weight is None and over.level is None and _is_lqr_set(query):
        linear = [x.mapped(solve_lqr(design).K)] if uses_mpc else []  # there the MPC is the LQR law
        return encoder, x, _difference(outputs + linear)
    same_cost = design.terminal_weight is None and over.horizon == design.horizon
    idle = over.level is not None and same_cost and limits_idle(design, over.level)
    plan = Plan(encoder, design, x, design.horizon, not idle) if uses_mpc or over.feasible else None
    if over.level is not None:
        cheap = (
            plan
            if plan and idle
            else Plan(Encoder(program, 0.0), design, Signal(x.value), over.horizon, False)
        )
        cheap.cost_at_most(over.level)
    if plan and uses_mpc:
        outputs.append(plan.optimal_input())
    return encoder, x, _difference(outputs)


def _difference(outputs: list[Signal]) -> Signal:
    return outputs[0] - outputs[1] if len(outputs) == 2 else outputs[0]


def _is_lqr_set(query: Query) -> bool:
    given, invariant = query.over.polytope, invariant_set(query.design)
    return given is not None and np.array_equal(given.F, invariant.F) and np.array_equal(given.g, invariant.g)
