"""A set point is an equilibrium, is moved to one, or is refused. What is left over is part of the proof."""

from fractions import Fraction

import numpy as np
import pytest
from plants import linear_network, riccati

import nncodegen
from nncodegen.model import InputError
from nncodegen.readers import problem_from_dict


def pressure(c=-1e-4, x=101325.0, distance=0.05, **setpoint):
    return {
        "name": "pressure",
        "plant": {"A": [[0.99999]], "B": [1], "c": [c]},
        "constraints": {"x_min": x - distance, "x_max": x + distance, "u_min": 0, "u_max": 2},
        "mpc": {"horizon": 3, "Q": 1, "R": 1e6},
        "setpoint": {"x": [x], **setpoint},
    }


def exact_motion(tables, problem):
    """Of a discrete-time plant, in rationals."""
    plant, point = tables["plant"], [*map(Fraction, problem.x_eq), *map(Fraction, problem.u_eq), 1]
    rows = np.column_stack([plant["A"], plant["B"], plant["c"]])
    return [
        sum(Fraction(a) * z for a, z in zip(row, point, strict=True)) - x
        for row, x in zip(rows, point, strict=False)
    ]


def test_a_residual_that_is_small_beside_the_set_point_and_large_beside_the_region():
    with pytest.raises(
        InputError, match=r"setpoint: .*moves by -0.0001 per step, and is 0.05 from.*1.01334999"
    ):
        problem_from_dict(pressure(u=[1.01325]))


def test_a_set_point_that_doubles_cannot_hold_is_refused():
    tables = pressure(x=1e13, c=0.3, distance=1e-1)
    tables["plant"]["A"], tables["constraints"] = [[0.7]], tables["constraints"] | {"u_max": 1e13}
    with pytest.raises(InputError, match="doubles cannot hold this equilibrium"):
        problem_from_dict(tables)


def six_digits(values):
    return [float(f"{value:.6g}") for value in values]


@pytest.mark.parametrize("seed", range(30))
def test_a_set_point_typed_to_six_digits(seed):
    rng = np.random.default_rng(seed)
    n, m, time = rng.integers(1, 5), rng.integers(1, 3), ("discrete", "continuous")[seed % 2]
    unit = 10 ** rng.uniform(-3, 3, n)
    A = (rng.normal(size=(n, n)) / n - (1 if seed % 2 else -0.3) * np.eye(n)) * unit[:, None] / unit
    B, x, u = rng.normal(size=(n, m)) * unit[:, None], 30 * rng.normal(size=n) * unit, rng.normal(size=m)
    c = (0 if seed % 2 else x) - A @ x - B @ u
    typed = {"x": six_digits(x), "u": six_digits(u)}
    tables = {
        "name": "plant",
        "plant": {"A": A, "B": B, "c": c, "time": time, "dt": 0.1},
        "constraints": {"x_min": x - unit, "x_max": x + unit, "u_min": u - 1, "u_max": u + 1},
        "mpc": {"horizon": 2, "Q": unit**-2, "R": 1},
        "setpoint": {key: typed[key] for key in ("xu", "x", "u")[seed % 3]},
    }
    problem = problem_from_dict(tables)
    assert np.abs((problem.x_eq - x) / unit).max() < 0.01 and np.abs(problem.u_eq - u).max() < 0.01
    moved = any(getattr(problem, f"{key}_eq").tolist() != given for key, given in tables["setpoint"].items())
    assert moved == any("moved" in note for note in problem.notes)
    assert (problem.set_point_residual < 1e-9 * unit).all()
    if time == "discrete":
        assert all(
            abs(a) <= b
            for a, b in zip(exact_motion(tables, problem), problem.set_point_residual, strict=True)
        )


def test_a_pendulum_at_six_digits_of_pi():
    tables = {
        "name": "pendulum",
        "plant": {
            "time": "continuous",
            "dt": 0.05,
            "state_names": ["angle", "rate"],
            "input_names": ["torque"],
            "equations": ["rate", "-19.62 * sin(angle) + 10 * torque"],
        },
        "constraints": {"x_min": [2.6, -3], "x_max": [3.6, 3], "u_min": -2, "u_max": 2},
        "mpc": {"horizon": 2, "Q": 1, "R": 1},
        "setpoint": {"x": [3.14159, 0], "u": [0]},
    }
    problem = problem_from_dict(tables)
    assert (problem.x_eq.tolist(), problem.u_eq.tolist()) == ([np.pi, 0], [0])
    certificate = nncodegen.certify(problem, [(riccati(problem)[1], [0.0])])
    assert certificate.certified and "angle from 3.14159 to 3.14159265358979" in certificate.notes[0]


def test_the_final_box_holds_for_the_plant_with_its_residual(tmp_path):
    tables = pressure(c=-4e-11, distance=50.0, u=[1.01325])
    tables["mpc"]["R"] = 1e4
    problem = problem_from_dict(tables)
    K = riccati(problem)[1]
    output = nncodegen.generate(problem, linear_network(K, problem.x_eq), output=tmp_path, format="float64")
    offset = float(exact_motion(tables, problem)[0]) / (1 - 0.99999 - K.item())
    assert not problem.notes and 1e-9 < abs(offset) <= output.certificate.implementation.ultimate_box[0]
    assert any("set point only so well" in text for text in output.certificate.assumptions)
    assert nncodegen.check(tmp_path).passed
