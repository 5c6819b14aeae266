"""From a problem with a box of starts alone to a certified network."""

import tomllib
from dataclasses import replace

import numpy as np
import pytest
from built_folders import scalar_problem
from carts import CompiledLoop, cart

import nncodegen
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.readers import problem_from_dict, read_problem
from nncodegen.training.hinges.law import HingeLaw
from nncodegen.training.reachability.regulator_loop import RegulatorLoop
from nncodegen.training.reachability.settings import Descent
from nncodegen.training.reachability.tuning import Tuning


@pytest.mark.parametrize(
    "changes",
    [{}, {"setpoint": {"x": [1, 0]}, "disturbance": {"process": [0, 1e-3], "measurement": 1e-3}}],
    ids=["symmetric", "moved and disturbed"],
)
def test_the_cart_from_its_problem_alone(changes, tmp_path, tool):
    tables = cart(**changes)
    output = nncodegen.build(tables, output=tmp_path / "out", evaluations=5000)
    assert (
        output.ok
        and output.certificate.verdict == "exponentially_stable"
        and output.replay_seconds is not None
    )
    assert (
        not output.training.missed
        and output.training.goals.max_degradation == 0.05
        and output.training.chosen.neurons <= 7
    )
    assert {"tube", "arrival", "starts_accepted"} <= {
        check.name for check in output.harness.checks if check.holds
    }
    loop, problem = CompiledLoop(output.folder, tool("cc")), problem_from_dict(tables)
    assert loop.attack(np.random.default_rng(0), 45) < 1

    def cost(law, x):
        total = 0.0
        for _ in range(120):
            u = law(x)
            total, x = total + (x - problem.x_eq) ** 2 @ [1, 0.1] + 0.1 * u @ u, problem.step(x, u)
        return total

    starts, mpc = np.random.default_rng(1).uniform(*problem.start, (8, 2)), ReferenceMpc(problem.design)
    assert np.mean([cost(loop.input, x) / cost(mpc, x) for x in starts]) < 1.05
    report = (output.folder / "report.html").read_text()
    assert report.index("What is covered") < report.index("What is assumed") and "saturated LQR" in report


def test_lost_starts_are_named_and_the_rest_is_designed_for():
    trained = nncodegen.train(cart(4.9))
    found = trained.certificate.start.shortfall
    assert (
        not trained.ok
        and trained.training.missed == ["starts"]
        and found.cause == "infeasible"
        and found.scale > 0.85
    )


def test_the_size_can_be_given_or_limited():
    assert nncodegen.train(cart(), hidden=5).network.hidden == (5,)
    trained = nncodegen.train(cart(), max_neurons=2)
    assert (
        not trained.ok
        and trained.training.stop == "size_limit"
        and trained.certificate.start.shortfall.cause == "network"
    )


def test_a_goal_for_the_error_does_not_apply():
    with pytest.raises(nncodegen.InputError, match="max-degradation"):
        nncodegen.train(cart(), max_error=0.1)


def test_samples_follow_the_way_from_the_starts(tmp_path):
    nncodegen.train(cart(), samples=tmp_path / "samples.npz")
    x, u = np.load(tmp_path / "samples.npz").values()
    assert np.abs(x[:, 0]).max() > 4.4 and np.abs(x[:, 1] + 0.1 * u[:, 0]).max() == pytest.approx(
        0.93, abs=0.005
    )


def law_of(loop, layers):
    """Two hinges in each layer, all with an effect."""
    law = HingeLaw.linear(loop, layers).widened(np.array([[1.0, 0.5, -0.2], [-0.7, 0.2, -0.3]]))
    for _ in range(layers - 1):
        law = law.deepened().widened(np.array([[1.0, -0.4, -0.1], [0.3, 1.2, -0.05]]))
    return replace(law, table=np.c_[law.planes, np.resize([0.3, -0.4, -0.2], len(law))])


def differences(function, law):
    """By each parameter. One that must stay zero has none."""
    steps = 1e-7 * np.eye(len(law.parameters))
    return np.array([(function(law.moved(step)) - function(law.moved(-step))) / 2e-7 for step in steps])


@pytest.mark.parametrize(
    ("changes", "layers"),
    [({}, 1), ({"setpoint": {"x": [1, 0]}}, 1), ({}, 3)],
    ids=["mirrored", "plain", "deep"],
)
def test_the_derivatives_of_a_law_are_those_of_finite_differences(changes, layers, monkeypatch):
    monkeypatch.setattr(Descent, "MOST_PULL", np.inf)
    loop = RegulatorLoop(problem_from_dict(cart(2, 0.5, **changes)), np.random.default_rng(0))
    tuning, starts, law = Tuning(loop), loop.starts(6), law_of(loop, layers)
    loop.quiet = 0 * loop.quiet  # so that no step is cut back

    def loss(law):
        y, _, v = tuning.rolled_out(law, starts, 30)
        both = np.concatenate([y, v], axis=2)
        costs = np.einsum("tbi,ij,tbj->b", both[:-1], loop.stage, both[:-1])
        costs += np.einsum("bi,ij,bj->b", y[-1], loop.P, y[-1])
        excess = np.maximum(1 + (both @ loop.limits.T - 1) / 0.4, 0)
        assert 0 < excess.max() < Descent.LARGEST_EXCESS
        return np.mean(np.log(costs + loop.level) + Descent.PENALTY * (excess**2).sum(axis=(0, 2)))

    expected = differences(loss, law)
    assert (
        np.allclose(tuning._gradient(law, starts, 30, 0.4, 1.0), expected, atol=1e-6) and expected[-2:].any()
    )
    expected = differences(lambda law: law(starts)[:, 0], law).T
    assert np.allclose(law.jacobian(starts, np.zeros(6, int)), expected, atol=1e-5) and expected[:, -2:].any()


@pytest.mark.parametrize("layers", [1, 2, 3])
def test_the_network_is_the_law(layers):
    loop = RegulatorLoop(problem_from_dict(cart(setpoint={"x": [1, 0]})), np.random.default_rng(0))
    law, y = law_of(loop, layers), loop.starts(200)
    network = law.network(y)
    assert network.hidden == (3,) * layers and sum(network.hidden) == law.neurons
    assert network(loop.network_inputs(y)) == pytest.approx(law(y) * loop.scale, abs=1e-4)


def test_init_writes_the_bundled_cart(tmp_path, examples):
    problem, network = nncodegen.init(tmp_path)
    assert read_problem(problem).digest() == read_problem(examples / "cart.toml").digest()
    assert (
        "start" in tomllib.loads(problem.read_text())
        and nncodegen.certify(problem, network, format="int16").certified
    )


def test_a_start_at_the_set_point_and_one_outside_the_limits(tmp_path, tool):
    assert (
        nncodegen.build(cart(0, 0), output=tmp_path, evaluations=1000, cc=tool("cc")).ok
        and nncodegen.check(tmp_path).passed
    )
    found = nncodegen.build(
        cart(start={"x_min": [6, 0], "x_max": [7, 0]}), output=tmp_path
    ).certificate.start.shortfall
    assert (found.cause, found.scale, found.x_min) == ("infeasible", 0, None)


def test_more_inputs_than_states():
    limits = {"x_min": -3, "x_max": 3, "u_min": -0.3, "u_max": 0.3}
    tables = scalar_problem(
        plant={"A": 1.1, "B": [[1, 0.5]]}, constraints=limits, start={"x_min": -2.5, "x_max": 2.5}
    )
    assert nncodegen.train(tables).certificate.verdict == "exponentially_stable"
