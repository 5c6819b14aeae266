"""The two routes. Each proves that V ≤ level is invariant, and that V falls geometrically to a floor and stays."""

import numpy as np

from nncodegen.check.batch import Batch, Form, plus, stacked, within
from nncodegen.check.cost import shares
from nncodegen.check.lifted import decrease_holds
from nncodegen.check.loop import Loop, largest, norm_rows
from nncodegen.check.objectives import quadratic
from nncodegen.check.record import Record, at, at_most, numbers, require
from nncodegen.check.tree import maximum
from nncodegen.model import Array, Polytope
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.matrices import is_positive_definite, powers


def direct_route(loop: Loop, level: float, rate: float, record: Record) -> tuple[float, Ball]:
    """From V(x⁺) ≤ rate · V(x) + slack: the floor, and how far below the level every successor stays."""
    cost, problem, push = loop.cost, loop.problem, loop.push
    slack, floor = float(record["slack"]), float(record["floor"])
    require(0 <= rate < 1 and 0 < floor <= level, "the rate or the floor is out of range")
    require(slack < ((1 - Ball(rate)) * floor).lower, "the slack keeps V above the floor")

    def bounded(batch: Batch, x: Form, above: bool) -> tuple[Form, Ball]:
        """z and W, with V(x) at most or at least zᵀWz."""
        if not cost.horizon:
            return x, cost.W * 0.5
        W = Ball(np.pad(cost.W.mid, (0, 1)), np.pad(cost.W.radius, (0, 1)))
        W.mid[-1, -1] = 1.0 if above else -1.0
        return stacked(x, loop.mpc.for_cost(batch, x, above)), W * 0.5

    def objective(batch: Batch, x: Form) -> Array:
        now, W = bounded(batch, x, above=False)
        minor = numbers(record["minor"], push.shape[1]) != 0
        step = np.hstack([problem.A, problem.B]) @ stacked(x, loop.law(batch, x))
        step = plus(step, within(Ball(np.abs(push[:, minor])).sum().upper))
        step = batch.with_errors(step, np.tile(push[:, ~minor], (batch.count, 1, 1)))
        return quadratic(batch, (now, W * -rate), bounded(batch, step, above=True))

    if tree := record.get("tree"):
        at_most(maximum(tree, cost.level_set(level, tree), objective, 1), slack, "V(x⁺) − ρV(x)")
    else:
        claim = loop.controller, cost.W, cost.horizon, push, level, rate, slack
        require(
            decrease_holds(*claim, record["multipliers"]),
            "the multipliers do not prove the lifted inequality",
        )
    return floor, (1 - Ball(rate)) * level - slack


def error_route(
    loop: Loop, level: float, rate: float, ladder: list[Record], record: Record
) -> tuple[float, Ball]:
    """The same, from the MPC's decrease and the controller's distance from the MPC.

    From the MPC's successor to the loop's, V rises by at most `rise` for as long as it stays below the rung's
    level. A small rise keeps it there, so V(x⁺) ≤ rate · V(x) + rise, which falls until the next level.
    """
    cost, (n, m) = loop.cost, loop.problem.B.shape
    slack, tree = float(record["slack"]), record["decrease"]
    require(0 <= rate < 1 and slack >= 0 and cost.horizon > 0, "the rate or the slack is out of range")

    def objective(batch: Batch, x: Form) -> Array:
        """The plan, one step on and ended with any admissible input, bounds V at the MPC's successor."""
        z = stacked(x, loop.plan(batch, x))
        shifted = stacked(
            cost.states[1] @ z, z[:, n + m :], loop.saturated(batch, cost.K @ cost.states[-1] @ z)
        )
        return quadratic(batch, (z, cost.W * 0.5 * -rate), (shifted, cost.W * 0.5))

    with at("decrease of the MPC's cost"):
        at_most(
            maximum(tree, cost.level_set(level, tree), objective, 1, cost.half(tree)),
            slack,
            "V(f(x)) − γV(x)",
        )
    rounding = Ball(loop.input_error).sum() if loop.norm == "1" else Ball(loop.input_error.max())
    difference = norm_rows(m, loop.norm) @ np.hstack(
        [np.zeros((m, n)), np.eye(m), -np.eye(m, m * cost.horizon)]
    )
    directions = Ball(norm_rows(m, "1" if loop.norm == "inf" else "inf")) @ loop.problem.B.T
    error, usable, spare = np.inf, (1 - Ball(rate)) * 0.99, []
    for index, (rung, step) in enumerate(zip(ladder, record["rungs"], strict=True)):
        with at(f"rung {index}"):
            require(
                rung["level"] == level >= rung["next_level"] > 0, "it does not start where the last one ended"
            )
            if tree := step.get("error"):
                with at("worst-case error"):
                    error = largest(tree, cost.level_set(level, tree), difference, loop.law, loop.plan).max()
            at_most(error, rung["worst_case_error"], "the worst-case error")
            with at("gradient of V"):
                steepness = loop.steepness(step["input gradient"], level, directions).max()
                at_most(steepness, rung["cost_gradient"], "Λ")
                others = loop.rise(step["state gradient"], level, loop.disturbance) + slack
            if rung["next_level"] < level or not index:
                rise = (rounding + error) * steepness + others
                at_most((rise / usable).upper, rung["next_level"], "the next level")
                spare.append((1 - Ball(rate)) * level - rise)
            if rung["tolerated_error"] > 0:  # `usable` leaves far more room than this rounding takes
                tolerated = ((usable * (1 + 1e-9) * level - others) / steepness).lower
                require(rung["tolerated_error"] <= tolerated, "the tolerated error is stated too high")
            level = rung["next_level"]
    return level, spare[0]


def require_same_mpc(loop: Loop, level: float, terminal_set: Polytope | None, record: Record) -> None:
    """On V ≤ level, no plan meets a state limit or the terminal set. So V is the cost of the user's MPC."""
    cost, problem = loop.cost, loop.problem
    require(problem.terminal_weight is None and problem.horizon == cost.horizon, "the MPC has another design")
    sets = [problem.state_set] * (cost.horizon - 1) + ([terminal_set] if terminal_set else [])
    if not sets:
        return
    limits, domain = [shares(each, problem.x_eq) for each in sets], cost.level_set(level, record)
    searched = numbers(record["searched"], sum(len(each.g) for each in sets)) != 0
    # No stage costs less than −10⁻⁹ of ½ xᵀPx, so every predicted state is in the domain's ball, or very nearly.
    positive = is_positive_definite(problem.Q + Ball(cost.P) * 1e-9) and is_positive_definite(Ball(problem.R))
    require(positive, "a stage weight is indefinite")
    growth = powers(1 + Ball([[1e-9]]) / cost.theta, cost.horizon)[-1][0, 0]
    usage = (growth * (Ball.join(limits) @ domain.shape).length()).upper
    if searched.any():
        rows = Ball.join([each @ x for each, x in zip(limits, cost.states[1:], strict=False)])
        usage[searched] = largest(record, domain, rows[searched], loop.plan)
    at_most(usage, 1.0, "the share of a limit that a plan uses")
