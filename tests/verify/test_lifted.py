"""The lifted proof: its facts hold, true claims pass, and false claims and damaged multipliers do not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from chains import chain, saturated_lqr
from plants import hexagonal
from small_controllers import random_controller

from nncodegen.model import Controller, Layer, Network, Polytope
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.prove.lyapunov.region import sample_level
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.lifting import LiftedLoop, decrease_holds, disturbance_cost, lift
from nncodegen.verify.query import Budget
from nncodegen.verify.search.lifted_inequality import LiftedInequality
from nncodegen.verify.search.multipliers import Splitting


def claim_on(problem, level=1.0, factor=1.0, layers=1):
    cost = InputLimitedCost(problem.design, problem.horizon)
    transition = np.c_[problem.A, problem.B]
    return LiftedInequality(
        saturated_lqr(problem, factor, layers), transition, 1e-4 * problem.B, cost, level, 0.995, 1e-3
    )


def solved(claim):
    return Splitting(claim).solve(400, Budget())


@cache
def proved():
    claim = claim_on(chain(3, 3, u_min=-0.4))
    return claim, solved(claim)


def holds(claim, multipliers, W=None):
    return decrease_holds(
        claim.loop._replace(W=W or claim.cost.W), claim.level, claim.rate, claim.slack, multipliers
    )


def worst_excess(claim):
    """The largest V(x⁺) − ρV(x) − η that sampling and climbing find."""
    problem, cost, rng = claim.controller.problem, claim.cost, np.random.default_rng(0)

    def excess(x):
        disturbances = rng.choice([-1.0, 1.0], (len(x), claim.generators.shape[1])) @ claim.generators.T
        after = np.c_[x, claim.controller(problem.x_eq + x) - problem.u_eq] @ claim.transition.T
        return cost(after + disturbances) - claim.rate * cost(x) - claim.slack

    x = sample_level(cost, claim.level, 500, rng, True)
    for spread in np.geomspace(0.3, 0.01, 10):
        best = x[np.argsort(-excess(x))[:10]]
        x = np.repeat(best, 20, axis=0) + spread * best.std(axis=0) * rng.normal(size=(200, problem.states))
        x = np.vstack([best, x / np.sqrt(np.maximum(cost(x) / claim.level, 1.0))[:, None]])
    return excess(x).max()


@pytest.mark.parametrize(("hidden", "horizon"), [((7, 5), 2), ((4,), 0), ((), 3)])
def test_every_state_has_a_lifted_vector_that_meets_the_facts(hidden, horizon):
    controller = random_controller(hidden=hidden)  # with a set point off zero, and uneven limits
    problem, n = controller.problem, controller.problem.states
    cost = InputLimitedCost(problem.design, horizon)
    lifting = lift(LiftedLoop(controller, np.c_[problem.A, problem.B], None, cost.W, horizon))
    for x in 3 * np.random.default_rng(0).normal(size=(50, n)):
        parts, read = [[1.0], x], problem.x_eq + x
        for layer in controller.network.layers[:-1]:
            parts.append(read := np.maximum(layer.weight @ read + layer.bias, 0.0))
        raw, u = controller.network(problem.x_eq + x) - controller.shift, controller(problem.x_eq + x)
        parts += [u - problem.u_eq, np.maximum(raw - u, 0.0)]
        both = [
            np.append(state, cost.plan(state[None])) for state in (x, problem.A @ x + problem.B @ parts[-2])
        ]
        for z in both:
            parts += [z[n:], np.maximum(-cost.W.mid[n:] @ z, 0.0)]
        lifted = np.concatenate(parts)
        facts = lifting.facts.mid @ lifted
        assert facts.min() > -1e-9
        assert np.abs(np.outer(facts, facts)[lifting.exclusive]).max() < 1e-8
        assert np.allclose([lifting.now.mid @ lifted, lifting.then.mid @ lifted], both)


def test_the_disturbance_cost_covers_every_corner():
    rng, W = np.random.default_rng(0), proved()[0].cost.W
    generators = rng.normal(size=(6, 4))
    moves = rng.choice([-1.0, 1.0], (200, 4)) @ generators.T
    assert ((moves @ W.mid[:6, :6]) * moves).sum(axis=1).max() / 2 <= disturbance_cost(W, generators).upper


def test_a_true_claim_passes_with_other_last_bits():
    claim, multipliers = proved()
    assert worst_excess(claim) < 0
    assert holds(claim, multipliers)
    W = claim.cost.W
    assert holds(claim, multipliers, Ball(np.nextafter(W.mid, np.inf), 2 * W.radius))


def test_the_proof_depends_on_no_units_and_no_set_point():
    problem, unit = chain(3, 3), 10.0 ** np.array([-3, 2, 0, 3, -2, 1])
    x_eq, u_eq = 3 * unit, np.array([1.0, -2.0])
    moved = replace(
        problem,
        A=problem.A * unit[:, None] / unit,
        B=problem.B * unit[:, None],
        Q=problem.Q / np.outer(unit, unit),
        state_set=Polytope.box(x_eq - 2 * unit, x_eq + 2 * unit),
        input_set=Polytope.box(u_eq - 0.5, u_eq + 0.5),
        x_eq=x_eq,
        u_eq=u_eq,
    )
    assert solved(claim_on(moved, layers=2))


@pytest.mark.parametrize(
    "change",
    [
        lambda claim: {"level": 30.0},
        lambda claim: {"rate": 0.8},
        lambda claim: {"generators": 1e4 * claim.generators},
        lambda claim: {"controller": saturated_lqr(claim.controller.problem, -0.2)},
        lambda claim: {"transition": 1.1 * claim.transition},
    ],
    ids=["level", "rate", "generators", "destabilising", "other dynamics"],
)
def test_a_false_claim_passes_with_no_multipliers(change):
    claim, multipliers = proved()
    false = replace(claim, **change(claim))
    assert worst_excess(false) > 0
    assert not holds(false, multipliers)
    splitting = Splitting(false)
    assert splitting.solve(200, Budget()) is None
    assert not holds(false, splitting.multipliers())


def test_a_fault_in_a_small_cap_of_the_level_set_is_not_passed():
    claim = proved()[0]
    problem, (first, last) = claim.controller.problem, claim.controller.network.layers
    edge = sample_level(claim.cost, claim.level, 1, np.random.default_rng(0), True)
    normal = claim.cost.tangents(edge)[0].mid[0]
    cap = 10 * np.append(normal, -0.95 * normal @ edge[0])
    wrong_way = -np.sign(claim.controller(edge[0]))
    layers = (
        Layer(np.vstack([first.weight, cap[:-1]]), np.append(first.bias, cap[-1])),
        Layer(np.c_[last.weight, wrong_way], last.bias),
    )
    faulty = replace(claim, controller=Controller(problem, Network(layers)))
    assert claim.cost(problem.step(edge, faulty.controller(edge))) > claim.level
    assert solved(faulty) is None
    assert solved(replace(faulty, level=claim.level / 2))


@pytest.mark.parametrize("seed", range(6))
def test_sampling_never_contradicts_a_proof_near_its_limit(seed):
    rng, claim = np.random.default_rng(seed), claim_on(chain(2, 1 + seed % 3), level=8.0)
    first, last = claim.controller.network.layers
    layers = (
        Layer(np.vstack([first.weight, rng.normal(size=(3, 4))]), np.append(first.bias, [-0.5] * 3)),
        Layer(np.c_[last.weight, 0.3 * rng.normal(size=(1, 3))], last.bias),
    )
    claim = replace(claim, controller=Controller(claim.controller.problem, Network(layers)))
    while not Splitting(claim).solve(100, Budget()):
        claim = replace(claim, level=claim.level / 1.2)
        assert claim.level > 0.02
    assert worst_excess(claim) < 0


@pytest.mark.parametrize("name", ["products", "now", "then", "young"])
@pytest.mark.parametrize(
    "damage",
    [
        np.negative,
        lambda a: a * np.nan,
        lambda a: a + np.inf,
        lambda a: a * 1e300,
        lambda a: np.atleast_1d(a)[1:],
    ],
)
def test_damaged_multipliers_are_rejected(name, damage):
    claim, multipliers = proved()
    assert not holds(claim, multipliers._replace(**{name: damage(getattr(multipliers, name))}))


def test_the_least_negative_weight_on_a_product_is_rejected():
    claim, multipliers = proved()
    products = multipliers.products.copy()
    products[0, 0] = -1e-300
    assert not holds(claim, multipliers._replace(products=products))


@pytest.mark.parametrize("name", ["level", "rate", "slack"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -1.0])
def test_a_senseless_claim_is_rejected(name, value):
    claim, multipliers = proved()
    assert not holds(replace(claim, **{name: value}), multipliers)


def test_an_input_set_that_is_no_box_is_rejected():
    assert not holds(claim_on(hexagonal()), proved()[1])
