"""The MPC with a reference, a delay, rate limits and a control horizon, against a QP that is written out here."""

import numpy as np
import pytest
import scipy
from tracking_plants import CART, DELAY, RATE, changed

import nncodegen
from nncodegen.mpc.constrained import ConstrainedMpc, SoftMpc
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.lqr import lqr_network
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.mpc.switching import mpc_law
from nncodegen.readers import problem_from_dict

HELD = {"mpc": {"control_horizon": 3}}
FINITE = {"mpc": {"terminal_cost": [[2, 0], [0, 1]]}, "constraints": {"x_min": [-3, -0.5], "x_max": [3, 0.5]}}


def first_input(tables, x, past, reference):
    """By SLSQP on the cart's own states. `past` has the newest input first."""
    A, B, mpc, limits = (
        np.array(tables["plant"]["A"]),
        np.array(tables["plant"]["B"]),
        tables["mpc"],
        tables["constraints"],
    )
    for u in past[: tables["plant"].get("delay", 0)][::-1]:
        x = A @ x + B * u
    moves = mpc.get("control_horizon", mpc["horizon"])

    def plan(free):
        inputs, states = np.append(free, np.full(mpc["horizon"] - moves, free[-1])), [x]
        for u in inputs:
            states.append(A @ states[-1] + B * u)
        return np.array(states), inputs, np.diff(inputs, prepend=past[0])

    def cost(free):
        states, inputs, changes = plan(free)
        errors = states - [reference, 0]
        stages = (
            (errors[:-1] ** 2 @ mpc["Q"]).sum()
            + mpc["R"] * inputs @ inputs
            + mpc.get("Rdu", 0) * changes @ changes
        )
        return stages + errors[-1] @ mpc["terminal_cost"] @ errors[-1]

    def slack(free):
        states, _, changes = plan(free)
        return np.append(
            limits["x_max"] - np.abs(states[1:-1]), limits.get("du_max", [9])[0] - np.abs(changes)
        )

    rules = {"constraints": {"type": "ineq", "fun": slack}, "bounds": [(-1, 1)] * moves, "tol": 1e-13}
    return scipy.optimize.minimize(cost, np.zeros(moves), method="SLSQP", **rules).x[0]


@pytest.mark.parametrize(
    "changes", [[], [RATE], [RATE, {"mpc": {"R": 0}}], [DELAY], [HELD], [RATE, DELAY, HELD]]
)
def test_the_mpc_with_a_memory(changes):
    tables, rng = changed(CART, FINITE, *changes), np.random.default_rng(0)
    loop = IdealLoop(problem_from_dict(tables))
    law, count = mpc_law(loop, ReferenceMpc(loop.mpc.design())), loop.problem.loop.states - 3
    for _ in range(6):
        x, past, reference = rng.uniform(-1, 1, 2) * [1.5, 0.3], rng.uniform(-0.3, 0.3, 2), rng.uniform(-1, 1)
        z = np.concatenate([x, past[:count], [reference]])
        assert law(z[None])[0, 0] == pytest.approx(first_input(tables, x, past, reference), abs=1e-4)


def test_a_control_horizon_alone_needs_no_memory():
    tables = changed(CART, FINITE, HELD, without=["reference"])
    design, states = (
        problem_from_dict(tables).design,
        np.random.default_rng(0).uniform(-1, 1, (8, 2)) * [2, 0.3],
    )
    expected = [first_input(tables, x, [0.0], 0.0) for x in states]
    assert ReferenceMpc(design)(states)[:, 0] == pytest.approx(expected, abs=1e-4)
    assert ConstrainedMpc(design)(states)[:, 0] == pytest.approx(expected, abs=1e-4)
    small = 1e-3 * states
    assert SoftMpc(design, 0.05, 1e6)(small) == pytest.approx(ReferenceMpc(design)(small), abs=1e-9)


def test_no_certificate_calls_v_the_cost_of_an_mpc_that_holds_its_input(tmp_path):
    tables = changed(CART, {"mpc": {"control_horizon": 1}}, without=["reference", "start"])
    problem = problem_from_dict(tables)
    certificate = nncodegen.generate(tables, lqr_network(problem.design), output=tmp_path).certificate
    assert (certificate.route, certificate.region.function) == ("direct", "input_limited_cost")
    assert "cart_step(" in (tmp_path / "cart.h").read_text() and nncodegen.check(tmp_path).passed
    witness = np.array(certificate.worst_case_error.witness)
    found = np.abs(
        np.clip(lqr_network(problem.design)(witness), -1, 1) - ReferenceMpc(problem.design)(witness)
    )
    assert found[0] == pytest.approx(certificate.worst_case_error.lower, rel=1e-4) and found[0] > 0.1
    with pytest.raises(nncodegen.InputError, match="control_horizon"):
        nncodegen.bound("mpc-gain", tables, engine="scip")
