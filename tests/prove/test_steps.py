"""Each proof step, on a claim that is true and on one that is false."""

from dataclasses import replace

import numpy as np
import pytest
from enumeration import input_limited_cost
from plants import damped, double_integrator, linear_network, paper_example, riccati, with_spike

from nncodegen.arithmetic.rounding import measured
from nncodegen.model import Controller
from nncodegen.mpc.lqr import invariant_set, solve_lqr
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.prove.lyapunov import origin
from nncodegen.prove.lyapunov.direct_route import DirectRoute
from nncodegen.prove.lyapunov.error_route import ErrorRoute
from nncodegen.prove.lyapunov.final_box import reachable
from nncodegen.prove.lyapunov.levels import Levels, limit_rows, lqr_level, mpc_levels
from nncodegen.prove.lyapunov.mpc_decrease import input_steepness, mpc_decrease, same_as_mpc
from nncodegen.prove.lyapunov.region import inner_ellipsoid
from nncodegen.prove.lyapunov.route import FailedCondition, NearOrigin
from nncodegen.prove.lyapunov.samples import DecreaseSamples
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.query import Budget
from nncodegen.verify.search import Domain

CIRCLE = np.column_stack([f(np.linspace(0, 2 * np.pi, 720)) for f in (np.cos, np.sin)])


def loop_of(problem, network, input_error=0.0):
    return LoopStep(
        Controller(problem, network), np.full(problem.inputs, input_error), np.zeros(problem.states)
    )


def ellipse(S):
    return CIRCLE @ np.linalg.inv(np.linalg.cholesky(S))


def test_the_largest_level_touches_the_limits_and_a_larger_one_is_refused():
    problem = double_integrator((25, 5), 4, R=0.1)
    levels = mpc_levels(problem)
    edge = CIRCLE / np.abs(CIRCLE).max(axis=1, keepdims=True) * [25, 5]
    least = input_limited_cost(problem, 4, riccati(problem)[0], edge).min()
    assert 0.99 * least <= levels.largest <= least
    too_large = Levels(levels.cost, 1.01 * least, levels.contacts)
    assert too_large.domain(too_large.largest).reach(limit_rows(problem.loop)).max() > 1


def test_the_lqr_level_is_the_largest_inside_the_invariant_set():
    problem = damped()
    edge = ellipse(riccati(problem)[0] / (2 * lqr_level(problem.design)))
    assert invariant_set(problem.design).contains(edge, 1e-9).all()
    assert not invariant_set(problem.design).contains(1.01 * edge).all()


def test_the_inner_ellipsoid_is_inside_and_not_small():
    for problem in (damped(), double_integrator(horizon=4)):
        levels = mpc_levels(problem)
        edge = ellipse(inner_ellipsoid(levels.cost, levels.largest).S)
        costs = input_limited_cost(problem, problem.horizon, riccati(problem)[0], edge)
        assert 0.4 * levels.largest < costs.max() <= levels.largest


def test_active_state_limits_are_noticed():
    assert same_as_mpc(mpc_levels(damped()), 10.0, Budget())[0].level == 10
    problem = double_integrator((25, 1))
    claim, usage = same_as_mpc(mpc_levels(problem), 60.0, Budget())
    assert claim is None and usage.lower > 1


@pytest.mark.parametrize("number", [1, 6])
def test_the_mpcs_decrease_is_refuted_where_it_is_false(number):
    problem = paper_example(number, terminal_cost="lqr")
    levels = mpc_levels(problem)
    found = mpc_decrease(levels.cost, levels.domain(levels.largest), 1e-6, Budget())
    assert isinstance(found, FailedCondition) and found.refuted


def test_the_decrease_rate_and_steepness_bound_the_true_mpc():
    problem = damped()
    levels, mpc = mpc_levels(problem), ReferenceMpc(problem.design)
    domain = levels.domain(levels.largest)
    rate = mpc_decrease(levels.cost, domain, 1e-6, Budget()).rate
    x = 0.999 * domain.sample(400, np.random.default_rng(0)) @ domain.shape.T
    now = mpc.solve(x)
    ratios = (mpc.solve(problem.step(x, now.inputs)).cost - 1e-6) / now.cost
    assert ratios.max() <= rate < 1
    slope = np.abs(mpc.solve(x + 1e-5 * problem.B[:, 0]).cost - now.cost).max() / 1e-5
    assert slope <= input_steepness(levels.cost, domain, "inf", Budget())[0] <= 1.05 * slope


@pytest.mark.parametrize(("scale", "test"), [(1.05, "lipschitz"), (3.0, "contraction"), (-2.0, None)])
def test_near_the_origin(scale, test):
    problem = damped()
    P, K = solve_lqr(problem.design).P, scale * riccati(problem)[1]
    found = origin.contraction(
        loop_of(problem, linear_network(K)), mpc_levels(problem), "inf", 0.01, Budget()
    )
    root = np.linalg.cholesky(P).T
    true_rate = np.linalg.norm(root @ (problem.A + problem.B @ K) @ np.linalg.inv(root), 2)
    if test is None:
        assert true_rate > 1 and isinstance(found, FailedCondition) and found.refuted
    else:
        assert isinstance(found, NearOrigin) and found.condition.name == test
        assert true_rate <= found.claim.rate < 1


def test_a_lipschitz_constant_past_the_threshold_gives_no_rate():
    problem = damped()
    loop, limit = (
        loop_of(problem, linear_network(riccati(problem)[1])),
        origin.threshold(problem.design, "inf"),
    )
    domain = Domain.ellipsoid(problem.x_eq, solve_lqr(problem.design).P, 1.0)
    assert origin._rate_from_lipschitz(loop, "inf", domain, 1.0, 0.9 * limit)[0] < 1
    assert origin._rate_from_lipschitz(loop, "inf", domain, 1.0, 1.1 * limit)[0] == np.inf


def test_the_error_route_counts_rounding_against_the_tolerated_error():
    problem = damped()
    levels, network = mpc_levels(problem), linear_network(riccati(problem)[1])
    descent, _ = ErrorRoute(loop_of(problem, network), levels, "inf").prove(levels.largest, Budget())
    assert descent.contraction is not None
    rough = loop_of(problem, network, descent.ladder[0].tolerated_error)
    descent, failed = ErrorRoute(rough, levels, "inf").prove(levels.largest, Budget())
    assert descent is None and failed.condition.name == "worst-case error" and failed.condition.margin < 0


def test_the_direct_route_finds_a_spike_that_its_samples_miss(monkeypatch):
    problem, peak = double_integrator(horizon=3), np.array([2.0, 0.0])
    K, levels = riccati(problem)[1], mpc_levels(problem)
    route = DirectRoute(loop_of(problem, with_spike(K, peak, -(K @ peak)[0], 1e-5)), levels, "inf")
    monkeypatch.setattr(DecreaseSamples, "explore", lambda *_: None)
    assert route.samples.level(levels.largest, 0.01) > levels.cost(peak[None])[0]
    descent, failed = route.prove(levels.largest, Budget())
    assert descent.level < levels.cost(peak[None])[0]
    assert failed.refuted


def test_reachable_matches_the_worst_disturbance_and_keeps_the_box_if_unstable():
    closed, generators = np.array([[0.8, 0.5], [-0.3, 0.7]]), np.array([[0.0], [0.1]])
    worst = sum(np.abs(np.linalg.matrix_power(closed, k) @ generators)[:, 0] for k in range(2000))
    found = reachable(Ball(closed), Ball(generators), np.array([9.0, 9.0]))
    assert (worst <= found).all() and (found <= 1.01 * worst).all()
    assert (reachable(Ball(1.5 * closed), Ball(generators), np.array([9.0, 9.0])) == 9).all()


def test_noisy_measurements_stay_in_their_domain_and_within_the_limits():
    problem = replace(damped(), measurement_noise=np.array([0.3, 0.1]))
    levels = mpc_levels(problem)
    domain = levels.domain(levels.largest)
    rng = np.random.default_rng(0)
    x = domain.sample(2000, rng) @ domain.shape.T + problem.measurement_noise * rng.choice([-1, 1], (2000, 2))
    seen = measured(problem.loop, domain)
    y = np.linalg.solve(seen.shape, x.T).T
    assert (np.linalg.norm(y, axis=1) <= 1).all() and (y @ seen.normals.T <= seen.offsets).all()
    assert problem.state_set.contains(x).all()
    assert levels.largest < mpc_levels(damped()).largest
