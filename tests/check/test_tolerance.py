"""`exponentially_stable` means the same wherever the origin is, and in any units."""

import json
from pathlib import Path

import numpy as np
import pytest
from built_folders import copy_of
from stored_proofs import change, edited_json, edited_proof, failure, forge, times

import nncodegen
from nncodegen.model import Problem
from nncodegen.readers import problem_from_dict
from nncodegen.trusted.formats.model_file import read_certificate
from nncodegen.trusted.sources.assumptions import assumptions
from nncodegen.trusted.tolerance import travel

CASES = Path(__file__).parent.parent / "cases"
PRESSURE = CASES / "inputs" / "pressure.toml", CASES / "inputs" / "pressure.npz"


def placed(seed):
    """Where each state's origin is put, in its new unit; that unit; and the input's."""
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-3, 4, 3) if seed else np.ones(3)
    return units[0] * (seed and rng.choice([-1, 1]) * 10 ** rng.uniform(2, 5.5)), units[:2], units[2]


def cart(seed, miss=0.0, limit=3.0):
    """A cart that follows a reference, and a law that rests `miss` times the reference's offset beside it."""
    origin, units, force = placed(seed)
    center = np.array([origin, 0])
    tables = {
        "name": "cart",
        "plant": {
            "A": np.array([[1, 0.2], [0, 1]]) * units[:, None] / units,
            "B": np.array([0.02, 0.2]) * units / force,
            "C": [[1, 0]],
        },
        "setpoint": {"x": center},
        "constraints": {
            "x_min": center - limit * units,
            "x_max": center + limit * units,
            "u_min": -force,
            "u_max": force,
        },
        "mpc": {"horizon": 5, "Q": 1 / units**2, "R": 1 / force**2},
        "start": {"x_min": center - [0.3, 0] * units, "x_max": center + [0.3, 0] * units},
        "reference": {"outputs": [0], "min": origin - 0.5 * units[0], "max": origin + 0.5 * units[0]},
        "disturbance": {"process": 2e-3 * units},
    }
    gain = force * np.array([-0.8 / units[0], -1.5 / units[1], 0.8 * (1 + miss) / units[0]])
    return tables, [([gain], [-gain @ [origin, 0, origin]])]


def generated(tables, network, folder):
    output = nncodegen.generate(tables, network, output=folder, format="float64")
    assert output.ok and output.replay_seconds is not None, output.certificate.summary
    return output.certificate


@pytest.mark.parametrize("seed", range(4))
def test_a_shifted_and_scaled_problem_has_the_same_verdict(seed, tmp_path):
    exact, missing = (generated(*cart(seed, miss), tmp_path) for miss in (0.0, 1e-4))
    assert (exact.verdict, missing.verdict) == ("exponentially_stable", "ultimately_bounded")
    units = placed(seed)[1]
    assert (exact.tolerance.states / units < 2e-6).all() and exact.tolerance.outputs[0] / units[0] < 1e-6
    assert missing.tolerance is None and any(
        "counts as the equilibrium" in each for each in exact.assumptions
    )


@pytest.mark.parametrize("seed", range(1, 30))
def test_the_yardstick_moves_with_the_units_and_not_with_the_origin(seed):
    plain, moved = (travel(problem_from_dict(cart(each)[0])) for each in (0, seed))
    units = placed(seed)[1]
    assert np.allclose(moved.states / units, plain.states) and np.allclose(
        moved.outputs / units[0], plain.outputs
    )
    assert 1 <= plain.states[0] < 2 and 0.1 < plain.states[1] < 2 and plain.outputs == pytest.approx(1)


def test_wide_limits_do_not_widen_it(tmp_path):
    assert generated(*cart(0, 1e-4, limit=1e9), tmp_path).verdict == "ultimately_bounded"


@pytest.mark.parametrize("origin", [0.0, 1e5])
@pytest.mark.parametrize(("leak", "verdict"), [(0.0, "exponentially_stable"), (1e-4, "ultimately_bounded")])
def test_equations_that_may_rest_beside_the_set_point(origin, leak, verdict, tmp_path):
    tables = {
        "name": "tank",
        "plant": {
            "time": "discrete",
            "state_names": ["p"],
            "input_names": ["u"],
            "parameters": {"leak": [-leak, leak]},
            "equations": ["p + 0.1 * u + leak"],
            "prove": "equations",
        },
        "setpoint": {"x": [origin]},
        "constraints": {"x_min": origin - 1e6, "x_max": origin + 1e6, "u_min": -2, "u_max": 2},
        "mpc": {"horizon": 5, "Q": 1, "R": 1},
        "start": {"x_min": origin - 0.5, "x_max": origin + 0.5},
    }
    assert generated(tables, [([[-1.0]], [origin])], tmp_path).verdict == verdict


@pytest.mark.parametrize(
    ("residual", "verdict"), [(1e-12, "exponentially_stable"), (1e-5, "ultimately_bounded")]
)
@pytest.mark.parametrize("kind", ["region", "starts", "memory", "vertices"])
def test_a_set_point_that_is_not_quite_an_equilibrium(kind, residual, verdict, tmp_path):
    """The loop rests ten times the residual off, which a large set point would hide from the reader."""
    tables = {
        "name": "tank",
        "plant": {"A": [[1.0]], "B": [0.1], "delay": int(kind == "memory")}
        | ({"vertices": [{"B": [0.09]}, {"B": [0.11]}]} if kind == "vertices" else {}),
        "constraints": {"x_min": -1, "x_max": 1, "u_min": -2, "u_max": 2},
        "mpc": {"horizon": 3, "Q": 1, "R": 1},
    } | ({} if kind == "region" else {"start": {"x_min": -0.5, "x_max": 0.5}})
    read = problem_from_dict(tables)
    problem = Problem(
        **{key: getattr(read, key) for key in read.__dataclass_fields__} | {"set_point_residual": [residual]}
    )
    certificate = generated(problem, [([[-1.0, *[0.0] * (kind == "memory")]], [0.0])], tmp_path)
    assert certificate.verdict == verdict
    assert certificate.tolerance is None or 10 * residual <= certificate.tolerance.states[0] < 1e-6


def test_the_pressure_vessel(tmp_path):
    certificate = generated(*PRESSURE, tmp_path)
    assert certificate.verdict == "ultimately_bounded"
    assert "starts: x0 from 99999.5 to 100000.5" in nncodegen.check(tmp_path).subject


def test_the_false_verdict_that_a_release_stored_fails_with_its_cause():
    result = nncodegen.check(CASES / "false_verdict", *PRESSURE)
    (cause,) = result.failures
    assert "it is not exponentially_stable: x0 may rest 0.04" in cause


@pytest.mark.parametrize("tolerance", [None, {"states": [1.0, 1.0], "outputs": [1.0]}])
def test_a_verdict_that_is_raised_with_the_accepted_range_and_the_tolerance(tolerance, tmp_path):
    exact, folder = tmp_path / "exact", tmp_path / "missing"
    generated(*cart(0, limit=1e14), exact), generated(*cart(0, 1e-4, limit=1e14), folder)
    with edited_proof(exact) as honest, edited_proof(folder) as argument:
        argument["claims"].append(honest["claims"][-1])
        argument["claims"][-1]["rate"] = 0.999
    with edited_json(folder / "certificate.json") as certificate:
        certificate |= {"verdict": "exponentially_stable", "tolerance": tolerance}
        certificate["tracking"]["contraction"] = 0.999
        certificate["implementation"]["rounding_error"] = 1.0
    with edited_json(folder / "model.json") as model:
        for path in ("state_lower", "state_upper", "memory.measured"):
            change(model, f"program.{path}", lambda ends: ends * np.array([1e4, 1e4, 1])[: ends.shape[-1]])
    with edited_proof(folder) as argument:
        change(argument, "control.rounding", lambda rounding: rounding + 0.5)
    forge(folder)
    assert "it is not exponentially_stable: x0 may rest" in failure(folder)


@pytest.mark.parametrize("key", ["states", "outputs"])
def test_a_tolerance_that_is_too_small(key, tmp_path):
    generated(*cart(1), tmp_path / "made")
    folder = copy_of(tmp_path / "made", tmp_path)
    with edited_json(folder / "certificate.json") as certificate:
        change(certificate, f"tolerance.{key}", times(0.1))
    problem = problem_from_dict(cart(1)[0])
    stated = assumptions(problem, read_certificate(folder).tolerance)
    (folder / "certificate.json").write_text(json.dumps(certificate | {"assumptions": stated}))
    assert f"tolerance.{key}" in failure(folder)
