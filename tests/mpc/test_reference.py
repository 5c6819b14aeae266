"""The reference MPC against the uncondensed problem, which SciPy solves."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from nncodegen.model import Polytope, Problem
from nncodegen.mpc.lqr import invariant_set, solve_lqr, state_units
from nncodegen.mpc.reference import ReferenceMpc

INTEGRATOR = Problem(
    name="integrator",
    A=[[1, 1], [0, 1]],
    B=[[0.5], [1]],
    state_set=Polytope.box([-6, -2], [5, 2.5]),
    input_set=Polytope.box([-1], [0.7]),
    horizon=6,
    Q=np.eye(2),
    R=[[0.1]],
    terminal_weight=None,
    terminal_set="none",
    x_eq=[0, 0],
    u_eq=[0],
)
VARIANTS = {
    "plain": {},
    "terminal set": {"terminal_set": "lqr", "horizon": 3},
    "no terminal weight": {"terminal_weight": np.zeros((2, 2))},
    "one step": {"horizon": 1, "terminal_weight": np.diag([3.0, 1.0])},
    "set point": {"x_eq": [1.5, 0.5], "u_eq": [-0.2], "terminal_set": "lqr"},
    "long and unstable": {"A": [[1.6, 1], [0, 1.3]], "horizon": 60, "input_set": Polytope.box([-3], [3])},
    "polytopes": {
        "B": [[0.5, 0.2], [1, -0.3]],
        "R": np.diag([0.1, 2]),
        "u_eq": [0, 0],
        "input_set": Polytope([[1, 1], [-1, 0.2], [0.3, -1]], [1, 0.5, 0.6]),
        "state_set": Polytope([[1, 2], [-1, 1], [0, -1], [0, -1]], [6, 5, 2, 2]),
    },
}


def sparse_problem(problem, x):
    """min ½ zᵀHz with E z = e and N z ≤ d, over the deviations z = (x₀ … x_T, u₀ … u_{T−1})."""
    n, m, T = problem.states, problem.inputs, problem.horizon
    pick = np.eye(n * (T + 1) + m * T)
    xs, us = np.split(pick[: n * (T + 1)], T + 1), np.split(pick[n * (T + 1) :], T)
    P = solve_lqr(problem.design).P if problem.terminal_weight is None else problem.terminal_weight
    H = xs[T].T @ P @ xs[T] + sum(xs[k].T @ problem.Q @ xs[k] + us[k].T @ problem.R @ us[k] for k in range(T))
    E = np.vstack([xs[0]] + [xs[k + 1] - problem.A @ xs[k] - problem.B @ us[k] for k in range(T)])
    sets = [(problem.state_set, xs[k], problem.x_eq) for k in range(T)]
    sets += [(problem.input_set, us[k], problem.u_eq) for k in range(T)]
    if problem.terminal_set == "lqr":
        sets.append((invariant_set(problem.design), xs[T], problem.x_eq))
    N = np.vstack([limits.F @ rows for limits, rows, _ in sets])
    d = np.concatenate([limits.g - limits.F @ center for limits, _, center in sets])
    return H, E, np.concatenate([x - problem.x_eq, np.zeros(n * T)]), N, d


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("variant", VARIANTS)
def test_feasibility_and_optimality_agree_with_the_uncondensed_problem(variant, is_large, capfd, monkeypatch):
    if is_large:
        monkeypatch.setattr("nncodegen.mpc.reference.MOST_DENSE", 0)
        monkeypatch.setattr("nncodegen.mpc.reference.ROWS_ADDED", 2)
    problem = replace(INTEGRATOR, **VARIANTS[variant])
    states = np.random.default_rng(0).uniform([-6.5, -2.6], [5.5, 2.6], (25, 2))
    solution = ReferenceMpc(problem.design).solve(states)
    assert 0 < solution.feasible.sum() < len(states)
    for x, plan, cost in zip(states, solution.plans, solution.cost, strict=True):
        H, E, e, N, d = sparse_problem(problem, x)
        feasible = linprog(np.zeros(len(H)), N, d, E, e, bounds=(None, None)).status == 0
        assert np.isfinite(cost) == feasible
        if not feasible:
            assert np.isnan(plan).all()
            continue
        moves = (plan - problem.u_eq).ravel()
        split = len(H) - len(moves)
        # The damping keeps an unstable plant from amplifying the plan's rounding.
        dynamics = np.vstack([E[:, :split], 1e-8 * np.eye(split)])
        target = np.concatenate([e - E[:, split:] @ moves, np.zeros(split)])
        z = np.concatenate([np.linalg.lstsq(dynamics, target)[0], moves])
        assert np.abs(E @ z - e).max() < 1e-6
        assert (N @ z - d).max() < 1e-6
        assert z @ H @ z / 2 == pytest.approx(cost, rel=1e-6)
        steepest = linprog(H @ z, N, d, E, e, bounds=(None, None))
        assert steepest.fun == pytest.approx(z @ H @ z, rel=1e-5)  # no feasible direction descends
    assert capfd.readouterr() == ("", "")


def test_units_do_not_matter():
    unit, input_unit, cost_unit = np.array([1e-6, 1e5]), 1e4, 1e-9
    scaled = replace(
        INTEGRATOR,
        A=INTEGRATOR.A * unit[:, None] / unit,
        B=INTEGRATOR.B * unit[:, None] / input_unit,
        Q=INTEGRATOR.Q / np.outer(unit, unit) * cost_unit,
        R=INTEGRATOR.R / input_unit**2 * cost_unit,
        state_set=Polytope.box([-6, -2] * unit, [5, 2.5] * unit),
        input_set=Polytope.box([-input_unit], [0.7 * input_unit]),
    )
    states = np.random.default_rng(1).uniform([-6, -2], [5, 2.5], (300, 2))
    plain, other = ReferenceMpc(INTEGRATOR).solve(states), ReferenceMpc(scaled).solve(states * unit)
    np.testing.assert_allclose(other.inputs / input_unit, plain.inputs, atol=1e-7)
    np.testing.assert_allclose(other.cost / cost_unit, plain.cost, rtol=1e-7)


def test_the_fallback_agrees_with_daqp(monkeypatch):
    states = np.random.default_rng(2).uniform([-6, -2], [5, 2.5], (200, 2))
    mpc = ReferenceMpc(INTEGRATOR)
    expected, run = mpc(states), mpc._run_daqp
    monkeypatch.setattr(mpc, "_run_daqp", lambda offsets: tuple(0.5 * part for part in run(offsets)))
    np.testing.assert_allclose(mpc(states), expected, atol=1e-8)


def test_shapes_and_states_that_are_not_numbers():
    mpc = ReferenceMpc(INTEGRATOR)
    assert mpc([0.1, 0.0]) == pytest.approx(solve_lqr(INTEGRATOR).K @ [0.1, 0.0])
    assert mpc(np.zeros((3, 4, 2))).shape == (3, 4, 1)
    assert mpc(np.zeros((0, 2))).shape == (0, 1)
    assert not mpc.solve([[np.nan, 0], [np.inf, 0], [1e30, 0]]).feasible.any()


def test_the_lqr_law_of_a_state_that_acts_on_a_limit_by_rounding_alone():
    """Its unit must come from the longer way, by which it really acts."""
    n, rng = 12, np.random.default_rng(0)
    A, B = 0.5 * np.eye(n) + 0.4 * np.eye(n, k=1) + 0.1 * np.eye(n, k=-1), rng.normal(size=(n, 1))
    A[0, -2:] = 1e-19
    limits = Polytope(np.outer([1, -1], np.eye(1, n)), [1, 1])
    problem = replace(INTEGRATOR, A=A, B=B, Q=np.eye(n), x_eq=np.zeros(n), state_set=limits, state_names=())
    P = problem.Q
    for _ in range(2000):
        K = -np.linalg.solve(problem.R + B.T @ P @ B, B.T @ P @ A)
        P = problem.Q + A.T @ P @ (A + B @ K)
    assert state_units(problem.design).max() < 1e6
    assert np.abs(solve_lqr(problem.design).K - K).max() < 1e-9
