"""A box of starts is covered only if the compiled code keeps its limits from all of it, and a failure says why."""

import time

import numpy as np
import pytest
from carts import GAIN, CompiledLoop, cart, cruising, with_fault
from plants import linear_network

import nncodegen
from nncodegen.model import Controller, Layer, Network
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.prove import certify
from nncodegen.prove.reachability import to_region as starts
from nncodegen.readers import problem_from_dict
from nncodegen.verify.query import Budget
from nncodegen.verify.search import checkpoint, computing, following, subdivision

NOISE = {"process": [2e-4, 1e-3], "measurement": [2e-3, 2e-3]}


def shortfall(tables, network, **options):
    certificate = nncodegen.certify(tables, network, **options)
    assert certificate.verdict == "not_certified" and certificate.start.tube is None
    return certificate.start.shortfall, certificate.failure


@pytest.mark.parametrize("format", ["float32", "float64", "int16", "int32"])
@pytest.mark.parametrize("disturbance", [{}, NOISE], ids=["exact", "disturbed"])
def test_the_cart_rides_its_speed_limit(format, disturbance, tmp_path, tool):
    output = nncodegen.generate(
        cart(disturbance=disturbance), cruising(), output=tmp_path / "out", format=format
    )
    assert output.certificate.verdict == "exponentially_stable" and output.replay_seconds is not None
    assert "position from -4.4 to 4.4 m, speed from -0.95 to 0.95 m/s" in output.certificate.summary
    loop = CompiledLoop(output.folder, tool("cc"))
    assert 0.96 < loop.attack(np.random.default_rng(0), 45) < 1
    assert not any(map(loop.accepts, [[4.41, 0], [-4.41, 0], [3, 0.951], [-3, -0.951]]))


@pytest.mark.parametrize("seed", range(6))
def test_no_climb_refutes_a_random_problem(seed, tmp_path, tool):
    """The box is as large as is covered, so that the limits bind. The networks have random bends."""
    rng, n, m = np.random.default_rng(seed), 2 + seed % 2, 1 + seed // 3
    A = np.eye(n) + 0.2 * rng.normal(size=(n, n))
    plant, center = (
        {"A": A * 0.97 / np.abs(np.linalg.eigvals(A)).max(), "B": 0.3 * rng.normal(size=(n, m))},
        rng.uniform(-0.1, 0.1, m),
    )
    tables = {
        "name": "loop",
        "plant": plant,
        "mpc": {"horizon": 5, "Q": 1, "R": 1},
        "setpoint": {"u": center},
    }
    x_eq = np.linalg.solve(np.eye(n) - plant["A"], plant["B"] @ center)
    tables["constraints"] = {
        "x_min": x_eq - rng.uniform(1, 3, n),
        "x_max": x_eq + rng.uniform(1, 3, n),
        "u_min": -0.5,
        "u_max": 0.7,
    }
    tables["disturbance"] = {"process": 3e-4, "measurement": 1e-3} if seed % 3 else {}
    K = solve_lqr(problem_from_dict(tables).design).K
    weight = np.vstack([K, rng.normal(size=(4, n))])
    hidden = Layer(weight, np.append(np.full(m, 30.0), -rng.uniform(1, 2, 4)) - weight @ x_eq)
    last = Layer(np.hstack([np.eye(m), 0.2 * rng.normal(size=(m, 4))]), np.zeros(m))
    network = Network((hidden, last, Layer(np.eye(m), np.zeros(m))) if seed % 2 else (hidden, last))
    format, box = ["float32", "int32", "int16"][seed % 3], {"x_min": x_eq - 3, "x_max": x_eq + 3}
    part = shortfall(tables | {"start": box}, network, format=format)[0]
    box = {key: x_eq + 0.98 * (getattr(part, key) - x_eq) for key in box}
    output = nncodegen.generate(tables | {"start": box}, network, output=tmp_path / "out", format=format)
    assert output.ok and output.replay_seconds is not None
    assert 0.8 < CompiledLoop(output.folder, tool("cc")).attack(rng) < 1


def test_a_narrow_fault_on_the_way_is_found_where_simulation_misses_it(monkeypatch):
    monkeypatch.setattr(subdivision, "SALVAGE_SHARE", 0.0)
    tables, network = cart(), with_fault(cruising(0.93), width=1e-6)
    problem, x = (
        problem_from_dict(tables),
        np.random.default_rng(0).uniform([-4.4, -0.95], [4.4, 0.95], (2000, 2)),
    )
    controller = Controller(problem, network)
    for _ in range(80):
        x = problem.step(x, controller(x))
        assert problem.state_set.contains(x).all()
    found, failure = shortfall(tables, network, format="float64")
    assert found.cause == "network" and "speed is -1.0" in failure.reason and found.scale < 0.6
    assert np.abs(np.array(found.trajectory)[:, 0] - 2).min() < 1e-6
    assert nncodegen.certify(tables, with_fault(cruising(0.93), position=20), format="float64").certified


def test_a_start_that_no_controller_can_save():
    found, failure = shortfall(cart(4.9), cruising())
    assert found.cause == "infeasible" and "no controller" in failure.reason
    position, speed = np.abs(failure.witness)
    assert position + speed**2 / 2 > 5
    assert found.scale > 0.85 and 4.9 * found.scale + (0.95 * found.scale) ** 2 / 2 < 5
    assert nncodegen.certify(cart(start={"x_min": found.x_min, "x_max": found.x_max}), cruising()).certified


def test_a_network_that_fails_gives_its_trajectory_and_the_limit(tmp_path):
    output = nncodegen.generate(cart(), linear_network(GAIN[None]), output=tmp_path)
    found, reason = output.certificate.start.shortfall, output.certificate.failure.reason
    run = np.array(found.trajectory)
    step = int(np.argmax(np.abs(run[:, 1]) > 1))
    assert found.cause == "network" and f"at step {step}: speed is" in reason and reason.endswith("1 m/s")
    assert np.allclose(run[1:, 1], run[:-1, 1] + 0.1 * np.clip(run[:-1] @ GAIN, -1, 1), atol=1e-5)
    assert not output.ok and not list(tmp_path.glob("*.c")) and 0 < found.scale < 0.5
    assert "Covered from" in (tmp_path / "report.html").read_text()


def test_a_network_that_stops_short_of_the_region():
    first, last = cruising().layers
    hidden = Layer([*first.weight, [1, 0], [1, 0]], [*first.bias, -3.0, -3.5])
    found, failure = shortfall(
        cart(4, 0.1), Network((hidden, Layer([[*last.weight[0], 9.0, -9.0]], last.bias)))
    )
    assert found.cause == "network" and "does not reach" in failure.reason


@pytest.mark.parametrize(
    ("tables", "format"),
    [
        ({"disturbance": {"process": [0, 1e-3]}}, "float64"),
        ({"disturbance": {"measurement": [0, 2e-3]}}, "float64"),
        ({}, "int12"),
    ],
)
def test_each_kind_of_error_can_use_up_a_thin_margin(tables, format):
    assert nncodegen.certify(cart(2, 0.1), cruising(0.9995), format="float64").certified
    assert shortfall(cart(2, 0.1, **tables), cruising(0.9995), format=format)[0].cause in (
        "margin",
        "network",
    )


def test_a_proof_that_runs_out_of_effort_or_time_blames_nothing(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(subdivision, "MOST_ENTRIES", 1e5)
        found, failure = shortfall(cart(), cruising())
    assert (
        found.cause == "unfinished"
        and "effort" in failure.reason
        and failure.witness is None
        and found.scale < 1
    )
    now, late = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: now() + sum(late))
    found, failure = shortfall(
        cart(),
        cruising(),
        time_limit=500,
        progress=lambda at: late.append(600) if at.step == "following the starts" else None,
    )
    assert found.cause == "unfinished" and "time limit" in failure.reason


def test_a_start_may_lie_on_a_limit_but_not_past_it(tmp_path):
    box = {"x_min": [-5, 0], "x_max": [4, 0.9]}
    assert (
        nncodegen.generate(cart(start=box), cruising(), output=tmp_path).ok
        and nncodegen.check(tmp_path).passed
    )
    box["x_min"][0] = np.nextafter(-5, -6)
    assert not nncodegen.certify(cart(start=box), cruising()).certified


def test_equal_ends_fix_a_state(tmp_path, tool):
    output = nncodegen.build(
        cart(start={"x_min": [3, 0], "x_max": [3, 0]}), cruising(), output=tmp_path / "out", evaluations=2000
    )
    assert output.ok and "position at 3 m, the other states at the set point" in output.certificate.summary
    loop = CompiledLoop(output.folder, tool("cc"))
    assert loop.accepts([3, 0]) and not loop.accepts([3.001, 0]) and not loop.accepts([3, 1e-6])


def test_the_third_party_double_integrator(third_party, tmp_path):
    stem = third_party / "nfl_veripy_double_integrator"
    output = nncodegen.generate(stem.with_suffix(".toml"), stem.with_suffix(".npz"), output=tmp_path)
    assert output.certificate.verdict == "exponentially_stable" and nncodegen.check(tmp_path).passed


@pytest.fixture
def search():
    proof = certify(Controller(problem_from_dict(cart()), cruising()))
    approach = starts.Approach(proof.program, np.array(proof.certificate.region.inner_ellipsoid))

    def run(listener=None):
        found = approach.search(Budget(listener=listener))
        return found.is_complete, list(found.transcript), found.tube.tobytes()

    return run


def test_the_tree_does_not_depend_on_the_workers(search, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr("nncodegen.trusted.reachability.stepper.BATCH_ENTRIES", 2000)
    expected = search()
    with computing(jobs=3):
        assert search() == expected
    options = {"processes": False, "n_workers": 2, "dashboard_address": None, "set_as_default": False}
    with distributed.Client(**options) as client, computing(dask=client):
        assert search() == expected and expected[0]


def test_an_interrupted_search_resumes(search, tmp_path, monkeypatch):
    expected, counts, follow = search(), [], following.Follower.__call__
    monkeypatch.setattr(checkpoint, "LEAST_SECONDS", 0.0)
    monkeypatch.setattr(
        following.Follower,
        "__call__",
        lambda self, cells: counts.append(len(cells[0])) or follow(self, cells),
    )

    def interrupt(progress):
        if progress.nodes > 60:
            raise KeyboardInterrupt

    search()
    whole = sum(counts)
    counts.clear()
    with computing(checkpoint=tmp_path):
        with pytest.raises(KeyboardInterrupt):
            search(interrupt)
        assert 60 < sum(counts) < whole
        assert search() == expected == search() and sum(counts) == whole
