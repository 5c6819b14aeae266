"""The whole argument, from the problem's matrices to the final box."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nncodegen.check.code import Code
from nncodegen.check.cost import Cost, room
from nncodegen.check.descent import direct_route, error_route, require_same_mpc
from nncodegen.check.loop import Loop
from nncodegen.check.record import Record, at, at_most, numbers, require
from nncodegen.check.settling import contraction, final_box
from nncodegen.model import Controller, Polytope
from nncodegen.numerics.ball import Ball


def confirm(controller: Controller, program: Record, certificate: Record, proof: Record) -> Iterator[str]:
    """Yields each claim of the certificate once it is proved. Raises `Rejected` at the first that is not.

    `program` and `certificate` are plain values, as model.json and certificate.json hold them.
    """
    problem, (n, m) = controller.problem, controller.problem.B.shape
    region, shipped, norm = certificate["region"], certificate["implementation"], certificate["norm"]
    level, top, rate = region["level"], region["largest_level"], certificate["decrease_rate"]

    with at("region"):
        require(level == proof["level"], f"region.level is {level}, and the proof is of {proof['level']}")
        require(0 < level <= top, "region.level is above region.largest_level")
        require(0 <= region["horizon"] <= problem.horizon, "region.horizon is out of range")
        K = numbers(certificate["lqr"]["K"], m, n)
        cost = Cost(problem, region["horizon"], numbers(region["P"], n, n), K, proof["residual"])
    with at("state limits"):
        limits, whole = problem.state_set, cost.level_set(top, proof["limits"])
        left = room(limits, problem.x_eq) - Ball(np.abs(limits.F)) @ problem.measurement_noise
        require(left.lower > 0, "the noise alone reaches one")
        at_most(
            whole.reach(limits.F / left[:, None], proof["limits"]["multipliers"]), 1.0, "the share of a limit"
        )
    yield f"The region V ≤ {level:.6g} lies inside the state limits."
    if region["inner_ellipsoid"] is not None:
        with at("inner ellipsoid"):
            gain = numbers(proof["inner ellipsoid"]["gain"], m, n)
            cost.require_inside(numbers(region["inner_ellipsoid"], n, n), level, gain)
        yield "The inner ellipsoid lies inside the region."

    with at(f"the {program['format']} code"):
        code = Code(controller, program, whole, proof["code"])
        stated = [shipped[key] for key in ("format", "state_scale", "input_scale")] + [certificate["shift"]]
        scales = [code.layers[0].source_scale.tolist(), code.input_scale.tolist(), controller.shift.tolist()]
        require(
            stated == [program["format"], *scales], "the certificate states another format, scale or shift"
        )
        rounding, error = code.errors(whole, proof["code"])
        at_most(
            Ball(rounding).sum().upper if norm == "1" else rounding, shipped["rounding_error"], "its rounding"
        )
        input_error = numbers(proof["code"]["input error"], m)
        at_most(error, input_error, "its rounding and the effect of noise")
    yield f"The code cannot overflow, keeps the input limits, and rounds by at most {shipped['rounding_error']:.3g}."

    loop = Loop(controller, cost, norm, proof["fixed point"], input_error, problem.process_disturbance)
    if region["function"] == "mpc_cost":
        with at("state limits inactive"):
            terminal_set = Polytope(numbers(certificate["lqr"]["F"], -1, n), certificate["lqr"]["g"])
            require_same_mpc(loop, level, terminal_set, proof["usage"])
        yield "On the region, V is the cost of the MPC itself."
    with at(f"{certificate['route']} route"):
        if certificate["route"] == "error":
            floor, spare = error_route(loop, level, rate, certificate["ladder"], proof["descent"])
            distance = certificate["ladder"][0]["worst_case_error"]
            at_most(distance, certificate["worst_case_error"]["upper"], "worst_case_error.upper")
        else:
            floor, spare = direct_route(loop, level, rate, proof["descent"])
    yield f"The region is invariant under the code, and V falls to {floor:.3g} ({certificate['route']} route)."

    near, lowest = None, floor
    if certificate["verdict"] == "exponentially_stable":
        if ideal := proof["ideal"]:
            with at("ideal decrease below the floor"):
                exact = replace(loop, input_error=np.zeros(m), disturbance=np.zeros(n))
                lowest = direct_route(exact, floor, ideal["rate"], ideal)[0]
        with at("near the set point"):
            at_most(cost.outer(lowest), certificate["origin"]["level"], "the level that the loop reaches")
            near = contraction(loop, certificate["origin"], proof["origin"])
        yield "In real arithmetic, the loop converges to the set point exponentially."
    with at("final box"):
        holds_floor = near is not None and cost.outer(floor) <= certificate["origin"]["level"]
        box = final_box(loop, code, floor, near if holds_floor else None, proof["final box"])
        at_most(box, numbers(shipped["ultimate_box"], n), "a half-width")
    yield f"The code reaches its final box, of half-widths up to {max(shipped['ultimate_box']):.3g}, and stays."

    with at("tolerated disturbance"):  # successors stay `spare` below the level, and a further push adds less
        stated = certificate["disturbance"]
        declared = [problem.process_disturbance.tolist(), problem.measurement_noise.tolist()]
        require([stated["process"], stated["measurement"]] == declared, "the problem has other disturbances")
        extra = np.maximum((Ball(numbers(stated["tolerated_process"], n)) - loop.disturbance).upper, 0.0)
        require(loop.rise(proof["disturbance"], level, extra).upper < spare.lower, "it may leave the region")
    yield "The region stays invariant under the tolerated disturbance."
