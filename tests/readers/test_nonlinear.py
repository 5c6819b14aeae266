import tomllib

import casadi
import numpy as np
import pytest
from plants import riccati
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete

import nncodegen
from nncodegen.mpc.nonlinear import sampled
from nncodegen.readers import problem_from_dict
from nncodegen.trusted.equations.plant import Equations


@pytest.fixture
def tables(examples):
    return tomllib.loads((examples / "pendulum.toml").read_text())


def pendulum(x, u, sin=np.sin):
    return [x[1], 19.62 * sin(x[0]) + (u[0] - 0.01 * x[1]) / 0.1]


@pytest.mark.parametrize("given", ["equations", "function"])
def test_linearisation_and_simulation_off_the_upright(tables, given):
    if given == "function":
        x, u = casadi.MX.sym("x", 2), casadi.MX.sym("u")
        model = casadi.Function("f", [x, u], [casadi.vertcat(*pendulum(x, u, casadi.sin))])
        tables["plant"] = {"model": model, "time": "continuous", "dt": 0.05}
    problem = problem_from_dict(tables | {"setpoint": {"x": [0.2, 0]}})
    assert problem.u_eq == pytest.approx([-1.962 * np.sin(0.2)])
    linear = (
        np.array([[0, 1], [19.62 * np.cos(0.2), -0.1]]),
        np.array([[0], [10.0]]),
        np.eye(2),
        np.zeros((2, 1)),
    )
    A, B, *_ = cont2discrete(linear, 0.05)
    np.testing.assert_allclose(np.hstack([problem.A, problem.B]), np.hstack([A, B]), atol=1e-12)
    exact = solve_ivp(lambda _, x: pendulum(x, [0.7]), (0, 0.05), [1.5, -2.0], rtol=1e-11, atol=1e-11).y[
        :, -1
    ]
    assert sampled(problem)[0](np.array([[1.5, -2.0, 0.7]]))[0] == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(
    ("equation", "words"),
    [
        ("angel + torque", "'angel' is no state"),
        ("angle.real", "is no state"),
        ("angle +", "not a valid expression"),
    ],
)
def test_equations_are_only_arithmetic(tables, equation, words):
    tables["plant"]["equations"][1] = equation
    with pytest.raises(nncodegen.InputError, match=rf"plant.equations\[1\]: .*{words}"):
        problem_from_dict(tables)


def test_a_set_point_that_moves_is_refused(tables):
    with pytest.raises(nncodegen.InputError, match="equilibrium"):
        problem_from_dict(tables | {"setpoint": {"x": [0.2, 0], "u": [0]}})


@pytest.mark.parametrize("wild", [False, True])
def test_the_harness_runs_the_nonlinear_plant_and_the_report_says_what_is_proved(tables, tmp_path, wild):
    tables["plant"]["equations"][1] += " + 900 * angle^3" * wild
    K = riccati(problem_from_dict(tables))[1]
    output = nncodegen.build(tables, [(K, [0.0])], output=tmp_path / "out", evaluations=1000)
    run = output.harness.on_nonlinear_plant
    assert output.ok and run.mismatches == 0
    assert (run.left_limits > 0) if wild else (run.settled > 0.9 * run.trajectories)
    assert "covers the linear model alone" in output.certificate.summary
    assert "On the nonlinear plant" in (tmp_path / "out" / "report.html").read_text()
    assert nncodegen.simulate(tmp_path / "out", evaluations=1000).on_nonlinear_plant == run


def with_equation(text, parameters, prove="linearisation"):
    plant = {"time": "discrete", "state_names": ["x"], "input_names": ["u"], "prove": prove}
    return {
        "name": "scalar",
        "plant": plant | {"equations": [f"({text}) * x + u"], "parameters": parameters},
        "constraints": {"x_min": -1, "x_max": 1, "u_min": -1, "u_max": 1},
        "mpc": {"horizon": 3, "Q": 1, "R": 1},
    }


@pytest.mark.parametrize(
    ("text", "parameters", "value"),
    [
        ("ℓ - l", {"ℓ": 0.75, "l": 0.25}, 0.5),
        ("µ * lambda", {"µ": 0.5, "lambda": 1.5}, 0.75),
        ("\u03bc", {"\u00b5": 0.5}, 0.5),
        ("\u03bc - \u00b5", {"\u00b5": 0.25, "\u03bc": 0.75}, 0.5),
        ("in * is * e5 * 1e-5 * 1.e5", {"in": 0.5, "is": 0.5, "e5": 2}, 0.5),
        ("k₁ + k1 + _0 + sin * sin(0)", {"k₁": 0.5, "k1": 0.125, "_0": 0.25, "sin": 9}, 0.875),
        ("(2^-1)^2", {}, 0.25),
        ("2^(-1^2)", {}, 0.5),
        ("2**-1**2", {}, 0.5),
        ("2^-1 - 2^-2 * 1^2", {}, 0.25),
    ],
)
def test_names_and_powers_mean_the_same_to_the_reader_and_to_the_proof(text, parameters, value):
    problem = problem_from_dict(with_equation(text, parameters, "equations"))
    assert problem.A.item() == pytest.approx(value)
    image = Equations(problem, 1).flow(np.array([[1.0, 0.0]]), np.zeros((1, 2)))
    assert image.value.item() == pytest.approx(value)


@pytest.mark.parametrize(
    "text", ["2^3^2", "2 ^ -1 ^ 2", "2^(1+1)^2", "2^1e-1^2", "2^sin(1)^2", "2**1^2", "1 + (2^1^2)"]
)
def test_a_power_of_a_power_needs_brackets(text):
    with pytest.raises(nncodegen.InputError, match=r"equations\[0\]: .* Write the brackets"):
        problem_from_dict(with_equation(text, {}))


@pytest.mark.parametrize(("text", "cause"), [("lambda", "not a valid expression"), ("ν", "'ν' is no state")])
def test_a_name_that_is_not_declared(text, cause):
    with pytest.raises(nncodegen.InputError, match=cause):
        problem_from_dict(with_equation(text, {"v": 0.5}))
