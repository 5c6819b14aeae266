"""What is stated must not rest on a solver having answered well."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from enumeration import input_limited_cost
from plants import double_integrator, random_problem, riccati

from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.viability import is_lost
from nncodegen.prove.lyapunov.region import axis_ranges

LEVEL = 200.0


def costs_at_the_ends(problem, cost):
    ends = np.vstack([np.diag(row) for row in axis_ranges(cost, LEVEL, np.zeros(2))])
    return input_limited_cost(problem, 3, riccati(problem)[0], ends)


@pytest.mark.parametrize("seed", range(3))
def test_axis_ranges_end_just_inside_the_region(seed):
    problem = random_problem(np.random.default_rng(seed))
    costs = costs_at_the_ends(problem, InputLimitedCost(problem.design, 3))
    assert (costs <= LEVEL).all() and (costs > 0.9999 * LEVEL).all()


@pytest.mark.parametrize("fault", ["ignores the limits", "not a number"])
@pytest.mark.parametrize("seed", range(3))
def test_axis_ranges_stay_inside_whatever_plan_the_solver_gives(seed, fault, monkeypatch):
    problem = random_problem(np.random.default_rng(seed))
    cost = InputLimitedCost(problem.design, 3)
    law = -np.linalg.solve(cost.W.mid[2:, 2:], cost.W.mid[2:, :2])
    monkeypatch.setattr(cost, "plan", lambda x: x @ law.T * (np.nan if fault == "not a number" else 1))
    assert (costs_at_the_ends(problem, cost) <= LEVEL).all()


def test_axis_ranges_are_rounded_inward_at_a_far_set_point():
    cost, far = InputLimitedCost(double_integrator((5, 0.5)).design, 0), 2.0**45
    for ends in axis_ranges(cost, 1.0, np.full(2, far)):
        for end, weight in zip(ends, np.diag(cost.P), strict=True):
            assert 0.8 < (Fraction(end) - Fraction(far)) ** 2 * Fraction(weight) / 2 <= 1


@pytest.mark.parametrize("status", [1, 2, 3, 4])
def test_a_failed_linear_program_calls_no_start_lost(status, monkeypatch):
    loop, start = double_integrator((5, 3)).loop, np.array([4.9, 2.5])
    assert is_lost(loop, start)
    monkeypatch.setattr(scipy.optimize, "linprog", lambda *_: SimpleNamespace(status=status, fun=None))
    assert not is_lost(loop, start)
