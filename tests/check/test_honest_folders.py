"""Every certificate replays: both routes, every format, and on a machine that rounds differently."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from built_folders import generated
from chains import chain, saturated_lqr
from plants import damped, double_integrator, hexagonal, linear_network, problem_of, riccati
from stored_proofs import claim_of, edited_proof

import nncodegen
from nncodegen.model import Layer, Network

NOISE = {"process": [1e-3, 1e-3], "measurement": [2e-3, 1e-3]}


def uneven(problem, seed, size=0.02, biased=True):
    """The LQR law plus a few random units, one of which never fires."""
    rng, (first, last) = np.random.default_rng(seed), linear_network(riccati(problem)[1], problem.x_eq).layers
    weight = rng.normal(size=(4, problem.states))
    bias = np.append(-100.0, rng.normal(size=3) * biased) - weight @ problem.x_eq
    hidden = Layer(np.vstack([first.weight, weight]), np.append(first.bias, bias))
    return Network(
        (hidden, Layer(np.hstack([last.weight, size * rng.normal(size=(problem.inputs, 4))]), last.bias))
    )


CASES = {
    "fixed point": (damped(), {"format": "float64"}, "error"),
    "disturbed": (damped(disturbance=NOISE), {"format": "int16", "norm": 1}, "error"),
    "terminal set": (damped(mpc={"terminal_set": "lqr"}), {"format": "int32"}, None),
    "local law": (double_integrator(), {"format": "int12"}, None),
    "no terminal cost": (damped(mpc={"terminal_cost": "none"}, disturbance=NOISE), {}, "direct"),
    "polytope": (hexagonal(), {"format": "int16"}, None),
    "polytope, direct": (hexagonal(mpc={"terminal_cost": "none"}, disturbance=NOISE), {}, "direct"),
    "set point": (
        problem_of(
            [[0.9, 0.1], [0, 0.5]], [[0], [1]], [3, 3], [0.6], setpoint={"x": [0.5, 0.5], "u": [0.25]}
        ),
        {"format": "int32"},
        None,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_small_plants(name, tmp_path):
    problem, options, route = CASES[name]
    network = uneven(problem, len(name), biased=name != "local law")
    output = nncodegen.generate(problem, network, output=tmp_path, **options)
    assert output.ok and route in (None, output.certificate.route)
    result = nncodegen.check(tmp_path)
    assert result.failures == [] and result.passed
    assert any("exponentially" in claim for claim in result.confirmed)


def test_a_lifted_proof_and_its_damaged_multiplier(tmp_path):
    problem = chain(5, 2, x_max=1.0)
    assert nncodegen.generate(problem, saturated_lqr(problem).network, output=tmp_path).ok
    assert nncodegen.check(tmp_path).failures == []
    with edited_proof(tmp_path) as argument:
        products = np.array(claim_of(argument, "decrease")["products"])
        products.flat[np.abs(products).argmax()] *= -1
        claim_of(argument, "decrease")["products"] = products.tolist()
    assert "direct route: the multipliers do not prove" in nncodegen.check(tmp_path).failures[0]


def test_a_loop_that_is_only_bounded(tmp_path):
    problem = problem_of([[1.1]], [[1.0]], [2.0], [1.0])
    dead_zone = Network((Layer([[1.0], [-1.0]], [-0.05, -0.05]), Layer([[-0.7, 0.7]], [0.0])))
    assert nncodegen.generate(problem, dead_zone, output=tmp_path).certificate.verdict == "ultimately_bounded"
    result = nncodegen.check(tmp_path)
    assert result.passed and not any("exponentially" in claim for claim in result.confirmed)


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("oscillator_a", "int16"),
        ("boost_converter", "float64"),
        ("drone_attitude", "int32"),
        ("servo_motor", "float32"),
        ("cart", "int16"),
    ],
)
def test_examples_where_blas_rounds_differently_and_nothing_can_search(name, format, examples, tmp_path):
    stem = examples / name
    nncodegen.generate(stem.with_suffix(".toml"), stem.with_suffix(".onnx"), output=tmp_path, format=format)
    absent = [
        "nncodegen.verify",
        "nncodegen.mpc",
        "nncodegen.numerics._kernel",
        "scipy",
        "casadi",
        "pyscipopt",
    ]
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({absent})); from nncodegen.cli import main; main()"
    )
    run = subprocess.run(
        [sys.executable, "-c", script, "check", tmp_path, "--json"],
        env=os.environ | {"OPENBLAS_CORETYPE": "Nehalem" if os.uname().machine == "x86_64" else "ARMV8"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert json.loads(run.stdout)["passed"]


@pytest.mark.parametrize(
    "name", ["evanqp_double_integrator", "reachsdp_double_integrator", "evanqp_buck_converter"]
)
def test_third_party_networks(name, third_party, tmp_path):
    output = nncodegen.generate(
        third_party / f"{name}.toml", third_party / f"{name}.onnx", output=tmp_path, format="int32"
    )
    assert output.ok and output.replay_seconds is not None


def test_checking_changes_nothing_and_repeats():
    before = {path: path.stat().st_mtime_ns for path in generated().rglob("*")}
    assert nncodegen.check(generated()).confirmed == nncodegen.check(generated()).confirmed
    assert before == {path: path.stat().st_mtime_ns for path in generated().rglob("*")}


@pytest.mark.parametrize(
    "folder", sorted((Path(__file__).parent.parent / "stored").glob("*/")), ids=lambda p: p.name
)
def test_folders_of_earlier_releases(folder):
    """These are never generated again. A change of format or of the emitted text must keep them passing."""
    assert nncodegen.check(folder).failures == []
    assert nncodegen.status(folder) == []


@pytest.mark.parametrize(("factor", "position"), [(2, 0.0), (3, 0.0), (0.1, 0.0), (4, 0.123)])
def test_the_lqr_law_as_an_unequal_pair_of_units(factor, position, tmp_path):
    """relu(z) − relu(−cz) / c is z, but no activation pattern shows that by itself."""
    setpoint = {"x": [position, -position]}
    problem = problem_of([[1.1, 0.1], [0, 0.9]], [[0], [0.1]], [1, 1], [5], 5, setpoint=setpoint)
    K = riccati(problem)[1]
    scales = np.array([1, -factor])
    pair = [(scales[:, None] * K, -scales * (K @ problem.x_eq)), ([1 / scales], [0])]
    assert nncodegen.generate(problem, pair, output=tmp_path).certificate.verdict == "exponentially_stable"
    assert nncodegen.check(tmp_path).failures == []
