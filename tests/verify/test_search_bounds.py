import json

import enumeration
import numpy as np
import pytest
from plants import (
    PAPER,
    damped,
    double_integrator,
    hexagonal,
    linear_network,
    paper_example,
    random_network,
    random_problem,
)

from nncodegen.model import Controller, Layer, Network
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.prove import state_set
from nncodegen.readers import read_network, read_problem
from nncodegen.verify.query import Budget, Query, StateSet
from nncodegen.verify.search import Domain, bound, computing, perturbation_bound, unit_ranges

ORDERS = {"1": 1, "inf": np.inf}
FEASIBLE = StateSet(feasible=True)


def assert_brackets(found, expected, gap=2e-4):
    assert found.finished
    assert expected * (1 - gap) - 1e-7 <= found.lower <= expected * (1 + 1e-7) + 1e-8
    assert expected * (1 - 1e-9) <= found.upper <= expected * (1 + gap) + 1e-7


@pytest.mark.parametrize("seed", range(10))
def test_all_four_quantities_agree_with_enumeration(seed):
    rng = np.random.default_rng(seed)
    inputs, raw, norm = 1 + seed % 2, seed % 3 == 0, "1" if seed % 4 < 2 else "inf"
    terminal = ["lqr", "none", [[3.0, 1.0], [1.0, 2.0]]][seed % 3]
    problem = random_problem(rng, inputs, horizon=4 - inputs, mpc={"terminal_cost": terminal})
    network, order = random_network(rng, [2, 5, 4, inputs]), ORDERS[norm]
    errors = enumeration.error_pieces(problem, network, raw)
    limits = None if raw else problem.input_set.axis_limits()
    own = enumeration.network_pieces(network, enumeration.state_box(problem), limits)
    for quantity, over, expected in [
        ("error", FEASIBLE, enumeration.largest_value(errors, order)),
        ("error-gain", FEASIBLE, enumeration.largest_gain(errors, order)),
        ("mpc-gain", FEASIBLE, enumeration.largest_gain(enumeration.mpc_pieces(problem), order)),
        ("network-gain", StateSet(problem.state_set), enumeration.largest_gain(own, order)),
    ]:
        assert_brackets(bound(Query(quantity, problem, network, over, norm, raw)), expected)


@pytest.mark.parametrize("norm", ORDERS)
@pytest.mark.parametrize("number", range(1, 8))
def test_the_papers_gains(number, norm):
    expected = json.loads((PAPER / "expected.json").read_text())[f"example_{number}"][f"induced_{norm}_norm"]
    found = bound(Query("mpc-gain", paper_example(number), None, FEASIBLE, norm))
    assert [found.lower, found.upper] == pytest.approx([expected] * 2, rel=1e-3)


@pytest.mark.parametrize(
    ("quantity", "over", "norm", "expected"),
    [
        ("error", "feasible", "inf", 0.050766),
        ("network-gain", "state-set", "1", 2.222485),
        ("network-gain", "state-set", "inf", 3.077645),
        ("error-gain", "lqr-set", "1", 1.218825),
        ("error-gain", "lqr-set", "inf", 1.689191),
    ],
)
def test_evanqps_figures(third_party, quantity, over, norm, expected):
    problem = read_problem(third_party / "evanqp_double_integrator.toml")
    network = read_network(third_party / "evanqp_double_integrator.onnx")
    found = bound(Query(quantity, problem, network, state_set(problem, over), norm, raw=True, gap=1e-6))
    assert [found.lower, found.upper] == pytest.approx([expected] * 2, abs=1e-6)


@pytest.mark.parametrize(
    "problem",
    [hexagonal(), double_integrator((8, 1), 25, mpc={"terminal_set": "lqr"})],
    ids=["hexagon", "long"],
)
def test_witnesses_attain_the_bound_and_no_sample_exceeds_it(problem):
    rng = np.random.default_rng(5)
    network = random_network(rng, [2, 6, problem.inputs])
    controller, mpc = Controller(problem, network), ReferenceMpc(problem.design)
    found = bound(Query("error", problem, network, FEASIBLE))
    x = np.vstack([found.witness, rng.uniform(*problem.state_set.axis_limits(), (500, 2))])
    errors = np.abs(controller(x) - mpc.solve(x).inputs).max(axis=1)
    assert_brackets(found, np.nanmax(errors))

    gain = bound(Query("network-gain", problem, network, StateSet(problem.state_set)))
    x[0] = gain.witness
    slopes = np.stack([controller(x + step) - controller(x) for step in 1e-7 * np.eye(2)], axis=2) / 1e-7
    assert [gain.lower, gain.upper] == pytest.approx([np.abs(slopes).sum(axis=2).max()] * 2, rel=2e-4)


def test_patterns_with_no_interior_do_not_count():
    problem, rng = damped(), np.random.default_rng(3)
    over = StateSet(problem.state_set)
    pairs = linear_network(np.array([[0.5, -0.25]]))
    assert_brackets(bound(Query("network-gain", problem, pairs, over, raw=True)), 0.75)
    unbiased = Network(
        tuple(Layer(each.weight, 0 * each.bias) for each in random_network(rng, [2, 9, 1]).layers)
    )
    expected = enumeration.largest_gain(
        enumeration.network_pieces(unbiased, enumeration.state_box(problem)), np.inf
    )
    assert_brackets(bound(Query("network-gain", problem, unbiased, over, raw=True)), expected)


@pytest.mark.parametrize("budget", [Budget(nodes=30), Budget(deadline=0.0)])
@pytest.mark.parametrize("quantity", ["error", "error-gain"])
def test_a_search_that_is_cut_short_still_brackets(budget, quantity):
    problem, network = double_integrator(), random_network(np.random.default_rng(0), [2, 20, 20, 1])
    query = Query(quantity, problem, network, FEASIBLE, raw=True)
    full, short = bound(query), bound(Query(**vars(query) | {"budget": budget}))
    assert not short.finished
    assert short.lower <= full.upper <= short.upper


def test_the_result_does_not_depend_on_the_number_of_cores(examples):
    problem = read_problem(examples / "oscillator_b.toml")
    query = Query("error", problem, read_network(examples / "oscillator_b.onnx"), state_set(problem, "level"))
    results = []
    for count in (1, 3):
        with computing(jobs=count):
            found = bound(query)
        results.append((found.lower, found.upper, found.nodes))
    assert results[0] == results[1]


def test_ranges_and_perturbations_of_a_network():
    rng = np.random.default_rng(4)
    problem, network = damped(), random_network(rng, [2, 8, 8, 2])
    domain = Domain.polytope(problem.x_eq, problem.state_set)
    corners = np.vstack(
        [part for part, _ in enumeration.network_pieces(network, enumeration.state_box(problem))]
    )
    lower, upper = unit_ranges(network, domain)[-1]
    least, most = network(corners).min(axis=0), network(corners).max(axis=0)
    assert (lower <= least).all() and (most <= upper).all() and (upper - lower < 1.25 * (most - least)).all()

    x = rng.uniform(-4, 4, (20_000, 2))
    value = x + 0.02 * rng.choice([-1, 1], x.shape)
    for layer in network.layers:
        z = value @ layer.weight.T + layer.bias + 0.01 * rng.choice([-1, 1], (len(x), len(layer.bias)))
        value = np.maximum(z, 0)
    seen = np.abs(z - network(x)).max(axis=0)
    proved = perturbation_bound(network, domain, 0.02, [0.01] * 3)
    assert (seen <= proved).all() and (proved < 2 * seen).all()
