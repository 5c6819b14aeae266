import numpy as np
import pytest
from enumeration import input_limited_cost
from plants import damped, double_integrator, hexagonal, paper_example, problem_of, random_problem, riccati
from scipy.optimize import lsq_linear

from nncodegen.mpc.constrained import ConstrainedMpc
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import invariant_set, solve_lqr
from nncodegen.mpc.reference import ReferenceMpc


@pytest.mark.parametrize("seed", range(3))
def test_cost_and_its_tangents_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng)
    cost, x = InputLimitedCost(problem.design, 3), 2 * rng.normal(size=(60, 2))
    expected = input_limited_cost(problem, 3, riccati(problem)[0], x)
    assert cost(x) == pytest.approx(expected, rel=1e-8)
    slopes, constants = cost.tangents(x)
    planes = x @ slopes.mid.T - constants.upper
    assert (planes <= expected[:, None] + 1e-9).all()
    assert np.diag(planes) == pytest.approx(expected, rel=1e-7)


def test_floor_is_refused_for_a_terminal_weight_that_overstates_the_cost():
    problem = damped()
    assert InputLimitedCost(problem.design, 3).floor == pytest.approx(1, abs=1e-9)
    assert InputLimitedCost(problem.design, 3, 1.1 * solve_lqr(problem.design).P).floor == 0


@pytest.mark.parametrize("problem", [damped(), double_integrator((5, 0.5)), hexagonal()])
def test_invariant_set_is_where_the_lqr_law_never_meets_a_limit(problem):
    K = riccati(problem)[1]
    start = x = np.random.default_rng(0).uniform(-4, 4, (3000, 2))
    admissible = np.ones(len(x), bool)
    for _ in range(200):
        admissible &= problem.state_set.contains(x) & problem.input_set.contains(x @ K.T)
        x = problem.step(x, x @ K.T)
    assert 0 < admissible.sum() < len(x)
    assert (invariant_set(problem.design).contains(start) == admissible).all()


@pytest.mark.parametrize(
    "problem",
    [
        paper_example(1),
        paper_example(7),
        double_integrator((5, 1), 30, mpc={"terminal_set": "lqr"}),
        hexagonal(),
    ],
)
def test_constrained_mpc_agrees_with_casadi(problem):
    x = np.random.default_rng(0).uniform(-5.5, 5.5, (200, 2))
    np.testing.assert_allclose(
        ConstrainedMpc(problem.design)(x), ReferenceMpc(problem.design).solve(x).inputs, atol=1e-6
    )


@pytest.mark.parametrize("seed", range(4))
def test_long_plans_agree_with_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    cost = InputLimitedCost(random_problem(rng, inputs=1 + seed % 2), 26)
    x = rng.normal(size=(40, 2)) * 10 ** rng.uniform(-1, 1.5, (40, 1))
    plans, multipliers, solved = cost.qp.solve(x)
    root, limits = np.linalg.cholesky(cost.qp.H.mid), cost.design.input_set.axis_limits()
    assert cost.has_long_plans and solved.all() and multipliers.any()
    for state, plan, forces in zip(x, plans, multipliers, strict=True):
        gradient = cost.qp.D.mid @ state
        best = lsq_linear(root.T, -np.linalg.solve(root, gradient), np.tile(limits, 26), "bvls", tol=1e-14).x
        assert plan == pytest.approx(best, abs=1e-6)
        assert forces @ cost.qp.N.mid == pytest.approx(-cost.qp.H.mid @ plan - gradient, abs=1e-6)


def test_limits_far_apart_leave_the_riccati_solution_exact():
    rng = np.random.default_rng(3)
    A, B = rng.normal(size=(11, 11)) / 3, rng.normal(size=(11, 2))
    near, far = (problem_of(A, B, limits, [1, 1]) for limits in (np.ones(11), np.geomspace(1, 1e8, 11)))
    assert pytest.approx(riccati(near)[0], rel=1e-9, abs=1e-9) == solve_lqr(far).P
