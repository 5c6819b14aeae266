"""The realisation has the step responses of the channels, is minimal and is well scaled."""

import control
import numpy as np
import pytest
import scipy
from firmware_calls import step_response
from guard_cases import CASES, CHANNELS

from nncodegen.completion.comparison import problem_differences
from nncodegen.completion.problem import reading_of_tables
from nncodegen.readers import problem_from_dict
from nncodegen.readers.realisation import Channel, realised

STEPS = 40


def responses(A, B, C, D):
    """By step, output and input."""
    state, found = 0 * B, []
    for _ in range(STEPS):
        found.append(C @ state + D)
        state = A @ state + B
    return np.array(found)


def random_channel(rng):
    poles = [-(10 ** rng.uniform(-1.5, 0.5)) for _ in range(rng.integers(0, 3))]
    poles += [[0.0], [0.05], [-0.1 + 0.6j, -0.1 - 0.6j], [-0.3]][rng.integers(4)]
    num = rng.normal(size=rng.integers(1, len(poles) + 2)) * 10 ** rng.uniform(-2, 2)
    dead_time = rng.choice([0, rng.integers(4) * 0.5, rng.uniform(0, 3)])
    return {"num": num, "den": np.poly(poles).real, "dead_time": dead_time}


@pytest.mark.parametrize("seed", range(25))
def test_random_channels_have_the_step_responses_of_scipy(seed):
    rng, dt = np.random.default_rng(seed), 0.5
    shape = rng.integers(1, 4, 2)
    tables = {place: random_channel(rng) for place in np.ndindex(*shape)}
    channels = [
        Channel(*place, each["num"], each["den"], int(each["dead_time"] // dt), each["dead_time"] / dt % 1)
        for place, each in tables.items()
    ]
    found = responses(*realised(channels, *shape, dt))
    for (output, source), table in tables.items():
        wanted = step_response(table, dt, STEPS)
        assert np.abs(found[:, output, source] - wanted).max() <= 1e-6 * np.abs(found[:, output]).max()


def lags(*channels, **plant):
    names = {
        "input_names": sorted({each[1] for each in channels}),
        "output_names": sorted({each[0] for each in channels}),
    }
    transfer = [
        dict(zip(("output", "input", "num", "den", "dead_time"), each, strict=False)) for each in channels
    ]
    return {
        "name": "lags",
        "plant": {"time": "continuous", "dt": 1, "transfer": transfer} | names | plant,
        "constraints": {"u_min": -1, "u_max": 1},
        "mpc": {"horizon": 5, "Qy": 1, "R": 1},
    }


@pytest.mark.parametrize(
    ("tables", "states"),
    [
        (lags(("y", "a", [1], [1, 0]), ("y", "b", [2], [1, 0])), 1),
        (lags(("y", "a", [2, 1], [6, 5, 1])), 1),
        (lags(("y", "a", [1], [3, 1], 4), ("y", "b", [1], [5, 1], 4)), 6),
        (lags(("y", "a", [1], [3, 1], 4), ("z", "a", [1], [3, 1], 2.5)), 5),
        (lags(("y", "a", [1], [1, -0.5], 2), time="discrete"), 3),
        (lags(("y", "a", [2], [1], 3)), 3),
        (lags(("y", "a", [1], [1e3, 1], 0.3), dt=0.1), 4),
    ],
    ids=[
        "shared integrator",
        "cancelled pole",
        "shared by inputs",
        "shared by outputs",
        "in z",
        "gain",
        "0.3 / 0.1",
    ],
)
def test_it_is_minimal(tables, states):
    assert problem_from_dict(tables).states == states


def test_it_is_well_scaled_whatever_the_units():
    problem = problem_from_dict(lags(("y", "a", [1e6], [40, 13, 1], 2.5), ("z", "a", [1e-5], [3, 1], 1)))
    spread = scipy.linalg.solve_discrete_lyapunov(problem.A, problem.B @ problem.B.T)
    assert np.linalg.cond(spread) < 1.001 and np.linalg.norm(problem.A, 2) < 1.001


def test_the_signals_are_deviations_from_the_set_point():
    problem = problem_from_dict(CASES["transfer"])
    assert problem.u_eq.tolist() == [3, 2] and problem.x_eq[-1] == 10
    assert problem.C @ problem.x_eq + problem.output_bias == pytest.approx([50, 30], abs=1e-13)
    found = responses(problem.A[:-1, :-1], problem.A[:-1, -1:], problem.C[:, :-1], problem.C[:, -1:])
    assert found[:, 1, 0] == pytest.approx(step_response(CHANNELS[-1], 1, STEPS), abs=1e-10)


def test_the_last_bits_of_the_channels_do_not_make_another_problem(tmp_path):
    """They stand for another machine's rounding. An edit in the fourth digit does make one."""

    def reading(factor):
        channels = [
            each | {"den": np.multiply(each["den"], [factor] + [1] * (len(each["den"]) - 1))}
            for each in CHANNELS
        ]
        tables = CASES["transfer"]
        return reading_of_tables(tables | {"plant": tables["plant"] | {"transfer": channels}}, tmp_path)

    stored = reading(1).problem
    assert problem_differences(stored, None, reading(1 + 1e-14), False) == []
    assert "plant" in problem_differences(stored, None, reading(1 + 1e-4), False)


def test_python_control_brings_its_names():
    system = control.tf([[[2], [1]]], [[[4, 1], [3, 1]]], inputs=["valve", "feed"], outputs=["level"])
    tables = lags(("level", "valve", [2], [4, 1]), ("level", "feed", [1], [3, 1]), input_names=["valve"])
    tables["disturbance"] = {"measured": {"names": ["feed"], "min": -0.1, "max": 0.1}}
    problem = problem_from_dict(tables | {"plant": {"system": system, "dt": 1}})
    assert problem.digest() == problem_from_dict(tables).digest()
    assert (problem.input_names, problem.output_names, problem.state_names[-1]) == (
        ("valve",),
        ("level",),
        "feed",
    )


@pytest.mark.parametrize(
    "system", [scipy.signal.TransferFunction([2], [4, 1]), scipy.signal.ZerosPolesGain([], [-0.25], 0.5)]
)
def test_scipy(system):
    problem = problem_from_dict(lags(("y", "a", [2], [4, 1])) | {"plant": {"system": system, "dt": 1}})
    assert [problem.A.item(), (problem.C @ problem.B).item()] == pytest.approx(
        [np.exp(-0.25), 2 - 2 * np.exp(-0.25)]
    )
