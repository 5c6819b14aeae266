"""A time limit stops the work at any point, on a large network too. `benchmarks/time_limits.py` has the times."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from built_folders import subject
from plants import damped, random_network
from uncertain_plants import CASES, law

import nncodegen
from nncodegen.model import Controller, Layer, Network, cutoff
from nncodegen.prove.reachability import terminal
from nncodegen.trusted.rigorous.ball import Ball


@pytest.mark.parametrize(
    "shapes", [[(9, 4), (4, 5)], [(3, 9, 4), (4, 5)], [(9, 4), (3, 4, 5)], [(3, 9, 4), (3, 4, 5)]]
)
def test_a_product_in_parts_is_the_product_and_can_be_stopped(shapes, monkeypatch):
    monkeypatch.setattr(cutoff, "LONG_WORK", 5)
    left, right = (np.random.default_rng(0).integers(-9, 9, shape).astype(float) for shape in shapes)
    assert np.array_equal(cutoff.product(left, right), left @ right)
    with cutoff.cut_off_at(0.0), pytest.raises(cutoff.CutOff):
        Ball(left) @ right


def test_every_run_of_a_network_or_of_its_code_heeds_the_cutoff():
    program = subject()[1]
    for run in (program.controller, lambda x: program.evaluate(program.encode(x))):
        with cutoff.cut_off_at(0.0), pytest.raises(cutoff.CutOff):
            run(np.zeros((1, 2)))


def test_a_bound_that_is_stopped_on_its_first_cell_claims_nothing(monkeypatch):
    monkeypatch.setattr("nncodegen.pipeline.proving.LATE_SECONDS", 0.0)
    bracket = nncodegen.bound(
        "error", damped(), random_network(np.random.default_rng(0), [2, 5, 1]), time_limit=1e-9
    )
    assert (bracket.upper, bracket.finished) == (np.inf, False)


@pytest.mark.parametrize("spread", [1, 300])
def test_the_shift_is_exact(spread):
    rng, problem = np.random.default_rng(spread), damped()
    layers = [
        Layer(each.weight * 10.0 ** rng.integers(-spread, 2, each.weight.shape), each.bias * 1e20**k)
        for k, each in enumerate(random_network(rng, [2, 6, 5, 1]).layers)
    ]
    values = [Fraction(x) for x in problem.x_eq]
    for layer in layers:
        sums = [
            sum(map(lambda w, x: Fraction(w) * x, row, values), Fraction(b))
            for row, b in zip(layer.weight, layer.bias, strict=True)
        ]
        values = [max(each, 0) for each in sums]
    assert Controller(problem, Network(tuple(layers))).exact_preactivations[-1] == tuple(sums)


def test_time_that_ends_as_the_terminal_set_is_found_certifies_nothing(monkeypatch):
    follow = terminal.follow
    monkeypatch.setattr(
        terminal, "follow", lambda follower, budget: follow(follower, replace(budget, deadline=0.0))
    )
    assert not nncodegen.certify(CASES["pendulum"], law(CASES["pendulum"])).certified


@pytest.mark.parametrize("bias", [np.nan, np.inf])
def test_a_network_that_is_not_finite_has_no_shift(bias):
    with pytest.raises(ValueError, match="not finite"):
        Controller(damped(), Network((Layer([[1.0, 1.0]], [bias]),))).exact_shift  # noqa: B018
