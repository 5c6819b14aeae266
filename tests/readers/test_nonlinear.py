import tomllib

import casadi
import numpy as np
import pytest
from plants import riccati
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete

import nncodegen
from nncodegen.mpc.nonlinear import nonlinear_step
from nncodegen.readers import problem_from_dict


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
    assert nonlinear_step(problem)(np.array([[1.5, -2.0]]), np.array([[0.7]]))[0] == pytest.approx(
        exact, abs=1e-7
    )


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
