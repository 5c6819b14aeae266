"""The MPC with these features, against one that SciPy minimises from the problem's own words."""

import numpy as np
import pytest
import scipy
from guard_cases import WIND, cart

import nncodegen
from nncodegen.mpc.constrained import ConstrainedMpc
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.mpc.switching import mpc_law
from nncodegen.readers import problem_from_dict

A, B, EFFECT = np.array([[1, 0.2], [0, 1]]), np.array([0.02, 0.2]), np.array(WIND["B"])
PLAIN = {"horizon": 6, "terminal_cost": "none"}
WIDE = {"x_min": -50, "x_max": 50}


def first_input(x, blocks=(1,) * 6, step=1, references=(0,), winds=(0,), soft=np.inf, late=None):
    """Of the cart. The wind is cancelled by an input of −0.2 times itself. `late` is an input on its way."""

    def cost(plan):
        state, total, time = np.array(x, float), 0.0, int(late is not None)
        state = state if late is None else A @ state + B * late + EFFECT * winds[0]
        for u in np.repeat(plan, blocks):
            reference, wind = (each[min(time, len(each) - 1)] for each in (references, winds))
            total += (state[0] - reference) ** 2 + 0.1 * state[1] ** 2 + 0.1 * (u + 0.2 * wind) ** 2
            total += 20 * max(state[0] - soft, 0) ** 2
            for _ in range(step):
                state, time = A @ state + B * u + EFFECT * winds[min(time, len(winds) - 1)], time + 1
        return total

    bounds = [(-1, 1)] * len(blocks)
    return scipy.optimize.minimize(cost, np.zeros(len(blocks)), bounds=bounds, tol=1e-15, jac="3-point").x[0]


def ours(z, **tables):
    tables = cart(
        **tables | {"mpc": PLAIN | tables.get("mpc", {}), "constraints": WIDE | tables.get("constraints", {})}
    )
    loop = IdealLoop(problem_from_dict(tables))
    found = mpc_law(loop, ReferenceMpc(loop.mpc.design()))(np.array([z]) - loop.problem.loop.x_eq)
    return (found + loop.u_eq).item()


@pytest.mark.parametrize("x", [(0.2, -0.1), (0.5, -0.6), (-0.9, 0.9)])
def test_blocks(x):
    wanted, problem = first_input(x, (2, 1, 3)), problem_from_dict(cart(mpc=PLAIN | {"blocks": [2, 1, 3]}))
    assert abs(wanted - first_input(x)) > 1e-3
    assert ours(x, mpc={"blocks": [2, 1, 3]}) == pytest.approx(wanted, abs=1e-5)
    assert ConstrainedMpc(problem.design)(np.array([x])).item() == pytest.approx(wanted, abs=1e-5)


def test_longer_steps():
    assert ours((0.3, -0.1), mpc={"step": 3}) == pytest.approx(first_input((0.3, -0.1), step=3), abs=1e-5)


def test_a_soft_limit_costs_the_square_of_its_excess():
    wanted = first_input((0.15, -0.1), soft=0.05)
    assert -1 < wanted < first_input((0.15, -0.1)) - 0.1
    soft = {"y_max": 0.05, "weight": 20}
    assert ours((0.15, -0.1), constraints={"soft": soft}) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(("delay", "step"), [(0, 1), (1, 1), (0, 2)])
def test_previews(delay, step):
    references, winds, x, late = (0.1, 0.1, 0.3, 0.4), (0.5, 0.7, 0.9), (0.1, 0.1), [0.2] * delay
    tables = {
        "reference": {"outputs": [0], "min": -1, "max": 1, "preview": 3},
        "disturbance": {"measured": WIND | {"preview": 2}},
        "plant": {"delay": delay},
        "mpc": {"step": step},
    }
    wanted = first_input(x, step=step, references=references, winds=winds, late=late[0] if delay else None)
    assert ours([*x, winds[0], *late, *references, *winds[1:]], **tables) == pytest.approx(wanted, abs=1e-5)


def test_with_the_lqr_terminal_cost_a_preview_past_the_horizon_still_counts():
    def gain(horizon):
        tables = cart(mpc={"horizon": horizon}, reference={"outputs": [0], "min": -1, "max": 1, "preview": 6})
        loop = IdealLoop(problem_from_dict(tables))
        return mpc_law(loop, ReferenceMpc(loop.mpc.design()))(1e-3 * np.eye(9)).ravel() / 1e-3, loop.mpc.gain[
            0
        ]

    (short, linear), (long, _) = gain(2), gain(60)
    assert short == pytest.approx(long) and short == pytest.approx(linear) and abs(short[-1]) > 0.01


def test_a_delay_for_each_input_is_that_of_a_plant_with_the_queue_written_out():
    two = {"B": [[0.02, 0.01], [0.2, 0.3]], "delay": [1, 2]}
    loop = IdealLoop(problem_from_dict(cart(plant=two, constraints=WIDE)))
    queued = np.block(
        [[A, np.array([[0.02, 0, 0.01], [0.2, 0, 0.3]])], [np.zeros((2, 5))], [np.eye(1, 5, 3)]]
    )
    weights = np.diag([1, 0.1, 0, 0, 0])
    P = scipy.linalg.solve_discrete_are(queued, np.eye(5)[:, 2:4], weights, 0.1 * np.eye(2))
    K = -np.linalg.solve(0.1 * np.eye(2) + P[2:4, 2:4], P[2:4] @ queued)
    assert loop.mpc.gain[:, [0, 1, 2, 3, 5]] == pytest.approx(K) and not loop.mpc.gain[:, 4].any()


def test_the_samples_for_training_hold_the_signals_and_their_preview(tmp_path):
    tables = cart(mpc=PLAIN, constraints=WIDE, disturbance={"measured": WIND | {"preview": 2}})
    nncodegen.train(tables, samples=tmp_path / "samples.npz")
    x, u = (np.load(tmp_path / "samples.npz")[key] for key in "xu")
    assert x.shape[1] == 5 and np.ptp(x[:, 2:], axis=0).min() > 2
    for row in np.flatnonzero(x[:, 2] != x[:, 4])[:3]:
        assert u[row, 0] == pytest.approx(first_input(x[row, :2], winds=x[row, 2:]), abs=1e-4)
    assert (x[:, 2] != x[:, 4]).any()
