"""From a problem with a box of starts alone to a certified network."""

import tomllib

import numpy as np
import pytest
from built_folders import scalar_problem
from carts import CompiledLoop, cart

import nncodegen
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.readers import problem_from_dict, read_problem
from nncodegen.training.starts.bends import Bends
from nncodegen.training.starts.course import Course
from nncodegen.training.starts.tuning import LARGEST_EXCESS, PENALTY, Tuning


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


@pytest.mark.parametrize(
    ("options", "words"), [({"hidden": "4,4"}, "one hidden layer"), ({"max_error": 0.1}, "max-degradation")]
)
def test_goals_that_do_not_apply(options, words):
    with pytest.raises(nncodegen.InputError, match=words):
        nncodegen.train(cart(), **options)


def test_samples_follow_the_way_from_the_starts(tmp_path):
    nncodegen.train(cart(), samples=tmp_path / "samples.npz")
    x, u = np.load(tmp_path / "samples.npz").values()
    assert np.abs(x[:, 0]).max() > 4.4 and np.abs(x[:, 1] + 0.1 * u[:, 0]).max() == pytest.approx(
        0.93, abs=0.005
    )


@pytest.mark.parametrize("changes", [{}, {"setpoint": {"x": [1, 0]}}], ids=["mirrored", "plain"])
def test_the_gradient_through_the_runs_is_that_of_finite_differences(changes, monkeypatch):
    monkeypatch.setattr("nncodegen.training.starts.tuning.MOST_PULL", np.inf)
    course = Course(problem_from_dict(cart(2, 0.5, **changes)), np.random.default_rng(0))
    tuning, starts, table = (
        Tuning(course),
        course.starts(6),
        np.array([[1.0, 0.5, -0.2, 0.3], [-0.7, 0.2, -0.3, -0.4]]),
    )

    def loss(table):
        y, _, v = tuning.rolled_out(Bends(course, table), starts, 30)
        both = np.concatenate([y, v], axis=2)
        costs = np.einsum("tbi,ij,tbj->b", both[:-1], course.stage, both[:-1]) + np.einsum(
            "bi,ij,bj->b", y[-1], course.P, y[-1]
        )
        excess = np.maximum(1 + (both @ course.limits.T - 1) / 0.4, 0)
        assert 0 < excess.max() < LARGEST_EXCESS
        return np.mean(np.log(costs + course.level) + PENALTY * (excess**2).sum(axis=(0, 2)))

    steps = 1e-7 * np.eye(table.size).reshape(-1, *table.shape)
    expected = [(loss(table + step) - loss(table - step)) / 2e-7 for step in steps]
    assert np.allclose(
        tuning._gradient(Bends(course, table), starts, 30, 0.4, 1.0), expected, atol=1e-6
    ) and np.any(expected)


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
