"""The whole argument, from the problem's matrices to the final box."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nncodegen.check import membership, regulator
from nncodegen.check.code import Code
from nncodegen.check.cost import Cost, room
from nncodegen.check.descent import direct_route, error_route, require_same_mpc
from nncodegen.check.loop import Loop
from nncodegen.check.record import Record, at, at_most, numbers, require
from nncodegen.check.settling import contraction, final_box, tests_lipschitz
from nncodegen.check.wellformed import require_emitted_clamps
from nncodegen.model import Controller, Polytope, Problem
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.digits import downward, upward

LARGEST_SLACK = 1e-4
"""The η in the MPC's decrease, as a share of the level or of lqr.level. Any γ would hold with a large one."""


def unconfirmed(problem: Problem, certificate: Record, proof: Record) -> list[str]:
    """The keys of a confirmed certificate that `confirm` does not prove again. No claim of it rests on them."""
    origin, is_mpc = certificate["origin"] or {}, certificate["region"]["function"] == "mpc_cost"
    stated = {
        "worst_case_error": certificate["route"] == "direct" and certificate["worst_case_error"],
        "worst_case_error.lower": certificate["route"] == "error",
        "origin.lipschitz": origin.get("lipschitz") is not None and not tests_lipschitz(proof["origin"]),
        "origin.threshold": origin.get("threshold") is not None,
        "origin.paper_threshold": origin.get("paper_threshold") is not None,
        "lqr": not is_mpc,
        **dict.fromkeys(("lqr.F", "lqr.g"), is_mpc and problem.terminal_set != "lqr"),
        **dict.fromkeys(("conditions", "summary"), True),
        **{key: certificate[key] for key in ("failure", "cross_check", "notes")},
    }
    return [key for key, is_stated in stated.items() if is_stated]


def _require_labels(problem: Problem, certificate: Record) -> None:
    """The labels decide which steps are replayed, so none may leave a stated figure without its step."""
    region, route, error = certificate["region"], certificate["route"], certificate["worst_case_error"]
    require(route is not None, "it names no route")
    require(0 <= region["horizon"] <= problem.horizon, "region.horizon is out of range")
    require(region["function"] != "quadratic" or not region["horizon"], "a quadratic V has no horizon")
    if route == "error":
        require(region["function"] == "mpc_cost", "the error route needs V to be the cost of the MPC itself")
    else:
        stated = certificate["ladder"] or certificate["tolerated_error"] is not None
        require(not stated, "the direct route proves no ladder and no tolerated error")
    exponential = certificate["verdict"] == "exponentially_stable"
    require(exponential == bool(certificate["origin"]), "the verdict and `origin` disagree")
    require(not error or error["lower"] <= error["upper"], "worst_case_error.upper is below its lower bound")


def confirm(
    controller: Controller, program: Record, region_test: Record, certificate: Record, proof: Record
) -> Iterator[str]:
    """Yields each claim of the certificate once it is proved. Raises `Rejected` at the first that is not.

    `program` and `certificate` are plain values, as model.json and certificate.json hold them. `region_test`
    has the constants of `<name>_in_region`. Premise: the model has passed `require_shapes`.
    """
    problem, (n, m) = controller.problem, controller.problem.B.shape
    region, shipped, norm = certificate["region"], certificate["implementation"], certificate["norm"]
    level, top, rate = region["level"], region["largest_level"], certificate["decrease_rate"]
    lqr, format = certificate["lqr"], program["format"]

    with at("region"):
        _require_labels(problem, certificate)
        require(level == proof["level"], f"region.level is {level}, and the proof is of {proof['level']}")
        require(0 < level <= top, "region.level is above region.largest_level")
        P, K = numbers(region["P"], n, n), numbers(lqr["K"], m, n)
        cost = Cost(problem, region["horizon"], P, K, proof["residual"])
        if region["function"] == "input_limited_cost":  # no claim needs this P exactly, so the name is all
            regulator.require_riccati(problem, P, K, tolerance=1e-3)
    with at("state limits"):
        limits, whole = problem.state_set, cost.level_set(top, proof["limits"])
        left = room(limits, problem.x_eq) - Ball(np.abs(limits.F)) @ problem.measurement_noise
        require(left.lower > 0, "the noise alone reaches one")
        rows = limits.F / left[:, None]
        at_most(whole.reach(rows, proof["limits"]["multipliers"]), 1.0, "the share of a limit")
        regulator.require_fit(P, region["ellipsoid_level"], rows, "region.ellipsoid_level")
    yield f"The region V ≤ {downward(level, 6)} lies inside the state limits."
    inner = None if region["inner_ellipsoid"] is None else numbers(region["inner_ellipsoid"], n, n)
    if inner is not None:
        with at("inner ellipsoid"):
            cost.require_inside(inner, level, numbers(proof["inner ellipsoid"]["gain"], m, n))
        yield "The inner ellipsoid lies inside the region."

    with at(f"the {format} code"):
        code = Code(controller, program, whole, proof["code"])
        stated = [shipped[key] for key in ("format", "state_scale", "input_scale")] + [certificate["shift"]]
        scales = [code.layers[0].source_scale.tolist(), code.input_scale.tolist(), controller.shift.tolist()]
        require(stated == [format, *scales], "the certificate states another format, scale or shift")
        rounding, error = code.errors(whole, proof["code"])
        at_most(
            Ball(rounding).sum().upper if norm == "1" else rounding, shipped["rounding_error"], "its rounding"
        )
        input_error = numbers(proof["code"]["input error"], m)
        at_most(error, input_error, "its rounding and the effect of noise")
        require_emitted_clamps(program)
    most = upward(shipped["rounding_error"])
    yield f"The code cannot overflow, keeps the input limits, and rounds by at most {most}."
    with at(f"{problem.name}_in_region"):
        membership.require_inside(code, inner, region_test, format)
    yield f"{problem.name}_in_region accepts only states of the region."

    loop = Loop(controller, cost, norm, proof["fixed point"], input_error, problem.unmodelled_step)
    if region["function"] == "mpc_cost":
        with at("state limits inactive"):
            terminal_set = None
            if problem.terminal_set == "lqr":
                F = numbers(lqr["F"], -1, n)
                terminal_set = Polytope(F, numbers(lqr["g"], len(F)))
                regulator.require_terminal_set(cost, level, terminal_set)
            require_same_mpc(loop, level, terminal_set, proof["usage"])
        with at("terminal weight"):
            regulator.require_riccati(problem, P, K)
            regulator.require_fit(P, lqr["level"], regulator.admissible(cost), "lqr.level")
        yield "On the region, V is the cost of the MPC itself."
    with at(f"{certificate['route']} route"):
        slack = float(proof["descent"]["slack"])
        if certificate["route"] == "error":
            at_most(slack, LARGEST_SLACK * min(level, lqr["level"]), "the slack in the MPC's decrease")
            floor, spare = error_route(loop, level, rate, certificate["ladder"], proof["descent"])
            first = certificate["ladder"][0]
            at_most(
                first["worst_case_error"], certificate["worst_case_error"]["upper"], "worst_case_error.upper"
            )
            require(
                certificate["tolerated_error"] == first["tolerated_error"], "tolerated_error is not rung 0's"
            )
        else:
            floor, spare = direct_route(loop, level, rate, proof["descent"])
    whose = "the MPC" if certificate["route"] == "error" else "the code"
    yield f"Under {whose}, each step takes V to at most {upward(rate, 6)} V + {upward(slack)}."
    yield f"The region is invariant under the code, and V falls to {upward(floor)} ({certificate['route']} route)."

    near, lowest, origin = None, floor, certificate["origin"]
    if origin:
        if ideal := proof["ideal"]:
            with at("ideal decrease below the floor"):
                exact = replace(loop, input_error=np.zeros(m), disturbance=np.zeros(n))
                lowest = direct_route(exact, floor, ideal["rate"], ideal)[0]
        with at("near the set point"):
            at_most(cost.outer(lowest), origin["level"], "the level that the loop reaches")
            near = contraction(loop, origin, proof["origin"])
        yield (
            "In real arithmetic, the loop converges to the set point exponentially: below the level "
            f"{downward(origin['level'])}, each step multiplies ½xᵀPx by at most {upward(origin['contraction'], 9)}."
        )
    with at("final box"):
        holds_floor = near is not None and cost.outer(floor) <= origin["level"]
        box = final_box(loop, code, floor, near if holds_floor else None, proof["final box"])
        at_most(box, numbers(shipped["ultimate_box"], n), "a half-width")
    widest = upward(max(shipped["ultimate_box"]))
    yield f"The code reaches its final box, of half-widths up to {widest}, and stays."

    with at("tolerated disturbance"):  # successors stay `spare` below the level, and a further push adds less
        stated = certificate["disturbance"]
        declared = [problem.process_disturbance.tolist(), problem.measurement_noise.tolist()]
        require([stated["process"], stated["measurement"]] == declared, "the problem has other disturbances")
        tolerated = Ball(numbers(stated["tolerated_process"], n))
        extra = np.maximum((tolerated - problem.process_disturbance).upper, 0.0)
        require(loop.rise(proof["disturbance"], level, extra).upper < spare.lower, "it may leave the region")
    yield "The region stays invariant under the tolerated disturbance."
