import json
from itertools import product

import enumeration
import numpy as np
import pytest
from plants import (
    PAPER,
    damped,
    double_integrator,
    linear_network,
    paper_example,
    random_network,
    random_problem,
)

from nncodegen.model import InputError, Layer, Network
from nncodegen.verify.milp import bound
from nncodegen.verify.query import Budget, Query, StateSet

FEASIBLE = StateSet(feasible=True)


@pytest.mark.parametrize(("number", "norm"), [*product(range(1, 6), ["1", "inf"]), (6, "inf"), (7, "1")])
def test_the_papers_gains(number, norm):
    """The last two are slow, so each has one norm."""
    expected = json.loads((PAPER / "expected.json").read_text())[f"example_{number}"][f"induced_{norm}_norm"]
    found = bound(Query("mpc-gain", paper_example(number), None, FEASIBLE, norm))
    assert [found.lower, found.upper] == pytest.approx([expected] * 2, rel=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_errors_and_their_gains_agree_with_enumeration(seed, capfd):
    rng, inputs, raw = np.random.default_rng(100 + seed), 1 + seed % 2, seed < 2
    problem, network = random_problem(rng, inputs, horizon=2), random_network(rng, [2, 4, 3, inputs])
    pieces = enumeration.error_pieces(problem, network, raw)
    for quantity, oracle in (("error", enumeration.largest_value), ("error-gain", enumeration.largest_gain)):
        found = bound(Query(quantity, problem, network, FEASIBLE, "1", raw))
        assert [found.lower, found.upper] == pytest.approx([oracle(pieces, 1)] * 2, rel=3e-4)
    assert capfd.readouterr().out == ""


def test_settled_neurons_and_flat_patterns_do_not_gate_the_jacobian():
    problem = damped()
    cancelling = Network(
        (Layer([[3.0, 0.0], [2.0, 0.0], [9.0, 9.0]], [50, 50, -500]), Layer([[1, -1, 1]], [0]))
    )
    for network, gain in ((cancelling, 1.0), (linear_network(np.array([[0.5, -0.25]])), 0.75)):
        found = bound(Query("network-gain", problem, network, StateSet(problem.state_set), raw=True))
        assert [found.lower, found.upper] == pytest.approx([gain] * 2, rel=3e-4)


def test_with_no_time_the_bound_is_still_above_the_maximum():
    problem, network = double_integrator(horizon=3), random_network(np.random.default_rng(0), [2, 12, 12, 1])
    expected = enumeration.largest_value(enumeration.error_pieces(problem, network, True), np.inf)
    found = bound(Query("error", problem, network, FEASIBLE, raw=True, budget=Budget(deadline=0.0)))
    assert not found.finished
    assert found.lower <= expected < found.upper


def test_an_unbounded_set_is_refused():
    with pytest.raises(InputError, match="unbounded"):
        bound(Query("mpc-gain", double_integrator((5.0, np.inf)), None, FEASIBLE))
