"""When code gets a guard, what the design then ships, and what a refusal says."""

import json

import numpy as np
import pytest
from command_line import command
from guard_cases import CASES, TRACKED, bad_network, cart

import nncodegen
from nncodegen.model.cutoff import EffortSpent, counting
from nncodegen.mpc.lqr import lqr_network
from nncodegen.prove import methods
from nncodegen.readers import problem_from_dict

NEAR = cart(start={"x_min": -0.1, "x_max": 0.1})
UNSTARTED = {key: table for key, table in cart().items() if key != "start"}


def good_network(tables):
    return lqr_network(problem_from_dict(tables).design)


def test_code_keeps_its_step_function_where_the_bare_network_is_certified():
    for guard in (None, "auto", "never"):
        certificate = nncodegen.certify(NEAR, good_network(NEAR), guard=guard)
        assert certificate.certified and json.loads(certificate.to_json())["guard"] is None


def test_the_option_comes_before_the_key():
    tables, network = NEAR | {"guard": "always"}, good_network(NEAR)
    assert nncodegen.certify(tables, network).guard.reason == "it was asked for"
    assert nncodegen.certify(tables, network, guard="never").guard is None
    with pytest.raises(nncodegen.InputError, match=r"guard.*'often' is not one of auto, always, never"):
        nncodegen.certify(tables, network, guard="often")


def test_a_guard_follows_a_full_attempt_that_has_failed(tmp_path):
    """With no [start] it gets supplied starts, and the folder is still that of the user's problem."""
    network = bad_network(problem_from_dict(UNSTARTED), "stuck")
    assert not nncodegen.certify(UNSTARTED, network, guard="never").certified
    output = nncodegen.generate(UNSTARTED, network, output=tmp_path)
    assert output.ok and output.certificate.guard.reason == "the bare network was not certified"
    assert output.certificate.notes[0].startswith("There is no [start]")
    assert nncodegen.check(tmp_path, UNSTARTED, network).passed and not nncodegen.check(tmp_path, NEAR).passed
    header = (tmp_path / "cart.h").read_text()
    assert (
        "cart_control(" in header
        and "cart_step" not in header
        and "CART_MEMORY_DAMAGED | CART_OUTSIDE)" in header
    )
    assert "The network alone is not certified" in header


def test_a_count_decides_and_not_the_clock(monkeypatch):
    monkeypatch.setattr(methods, "SMALL_EFFORT", 100)
    certificate = nncodegen.certify(NEAR, good_network(NEAR), guard="auto")
    assert certificate.guard.reason == "a proof of the bare network would take long"
    network, states = good_network(NEAR), np.zeros((10, 2))
    with pytest.raises(EffortSpent), counting(100):
        for _ in range(100):
            network(states)


def test_a_slow_attempt_is_announced_at_once(monkeypatch):
    monkeypatch.setattr(methods, "FEW_RANGES", 1)
    heard = []
    assert nncodegen.certify(NEAR, good_network(NEAR), progress=heard.append).guard is None
    assert "--guard auto" in heard[0].advice and sum(bool(each.advice) for each in heard) == 1


@pytest.mark.parametrize(
    ("case", "kind", "cause"),
    [("hexagon", "relu", "a polytope of inputs needs a guard"), ("regulator", "tanh", "Tanh units")],
)
def test_what_only_a_guard_certifies(case, kind, cause):
    network = bad_network(problem_from_dict(CASES[case]), kind)
    assert cause in nncodegen.certify(CASES[case], network).guard.reason
    with pytest.raises(nncodegen.InputError, match=cause):
        nncodegen.certify(CASES[case], network, guard="never")


def test_equations_get_no_guard():
    with pytest.raises(nncodegen.InputError, match="guard: it needs a linear plant"):
        nncodegen.train("examples/pendulum_equations.toml", guard="always")


def test_a_design_meets_its_goals_and_says_what_the_network_buys(tmp_path, tool):
    tool("cc")
    (problem := tmp_path / "cart.json").write_text(json.dumps(cart(reference=TRACKED)))
    status, printed, _ = command(
        "build", problem, "-o", tmp_path / "out", "--guard", "always", "--evaluations", 8000
    )
    assert status == 0 and printed.startswith("cart: exponentially stable, with a guard (it was asked for)\n")
    assert "With saturated LQR in the network's place" in printed and "guard acts" in printed
    harness, training = (
        json.loads((tmp_path / "out" / f"{name}.json").read_text()) for name in ("harness", "training")
    )
    assert harness["cost_degradation"]["mean"] < 0.05 and harness["mid_move_degradation"]["mean"] < 0.1
    assert training["missed"] == [] and sum(training["chosen"]["hidden"]) <= 5
    report = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert all(words in report for words in ("with a guard", "safe set", "OUTSIDE", "without its guard"))
    assert "WAITING" not in report and command("status", tmp_path / "out", "--problem", problem)[0] == 0


def test_a_design_keeps_to_a_given_size():
    trained = nncodegen.train(cart(), guard="always", hidden=[3], max_degradation=1e-6)
    assert trained.network.hidden <= (3,) and trained.certificate.guard
    assert trained.training.missed == ["degradation"]


def test_a_start_that_is_lost_to_every_controller_is_named_with_the_part_that_is_covered():
    """At 1 m/s, the cart needs half a metre to stop."""
    tables = cart(start={"x_min": [-3.9, -0.9], "x_max": [3.9, 0.9]})
    certificate = nncodegen.train(tables, guard="always").certificate
    shortfall = certificate.start.shortfall
    assert certificate.has_lost_start and np.abs(certificate.failure.witness).tolist() == [3.9, 0.9]
    assert 0.8 < shortfall.scale < 0.94 and "The guard covers" in certificate.failure.advice[0]
    covered = cart(start={"x_min": shortfall.x_min, "x_max": shortfall.x_max})
    assert nncodegen.certify(covered, good_network(covered), guard="always").certified


@pytest.mark.parametrize(
    ("tables", "condition", "words"),
    [
        (cart(disturbance={"process": [0.0, 0.3]}), "final box", "the disturbances"),
        (
            cart(start={"x_min": [-3.5, -0.9], "x_max": [3.5, 0.9]}, disturbance={"process": [0.0, 0.05]}),
            "starts",
            "this guard's alone",
        ),
    ],
)
def test_what_only_this_guard_cannot_do(tables, condition, words):
    certificate = nncodegen.certify(tables, good_network(tables), guard="always")
    assert certificate.failure.condition == condition and words in certificate.summary
    assert not certificate.has_lost_start and certificate.guard is None
