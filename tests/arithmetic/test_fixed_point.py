"""No overflow at any word length, and a tight bound on a real controller."""

from itertools import product

import numpy as np
import pytest
from small_controllers import domain_of, random_controller, states_in

from nncodegen import readers
from nncodegen.arithmetic.lowering import lower, lower_to
from nncodegen.arithmetic.rounding import rounding_error
from nncodegen.model import Controller
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.search import Domain


@pytest.mark.parametrize("bits", [8, 12, 16, 24, 32])
def test_accumulator_ranges_hold_at_every_corner(bits):
    controller = random_controller(bits)
    domain = domain_of(controller)
    program = lower_to(controller, Integers(bits), domain).program
    lower, upper = program.state_lower.tolist(), program.state_upper.tolist()
    for layer in program.layers:
        assert np.abs(layer.weight).max() < 2 ** (bits - 1)
        corners = np.array(list(product(*zip(lower, upper, strict=True))), dtype=object)
        terms = corners[:, None, :] * layer.weight.astype(object)
        sums = terms.cumsum(axis=2) + layer.bias.astype(object)[:, None]
        assert (sums.min(axis=(0, 2)) >= layer.accumulator_lower).all()
        assert (sums.max(axis=(0, 2)) <= layer.accumulator_upper).all()
        assert np.abs([sums, terms.cumsum(axis=2)]).max() < 2 ** (2 * bits - 1)
        outputs = layer(corners.astype(np.int64))
        lower, upper = layer.lower.tolist(), outputs.max(axis=0).tolist()

    states = states_in(domain_of(controller, 0.9), 2000)
    seen = np.abs(program.decode(program.evaluate(program.encode(states))[0]) - controller(states))
    assert (seen <= rounding_error(program, domain)).all()


@pytest.mark.parametrize("bits", [16, 32])
def test_one_unit_of_overflow_is_refused(bits):
    """For the largest word L, the sum 2L² + 4L and the half for rounding fill the accumulator exactly."""
    numbers = Integers(bits)
    top, ones = numbers.largest, np.ones(3)
    target, ends = Affine(Ball(np.zeros((1, 3))), Ball([0.0])), (np.zeros(3, int), np.full(3, top))

    def fits(last, shift=1):
        weight = np.array([[top, top, last]], float)
        return numbers.assemble(target, weight, shift, (ones, ones[:1]), ends, 0 * ones) is not None

    assert 2 * top * top + 4 * top + 1 == numbers.largest_sum
    assert fits(4)
    assert not fits(4, shift=2)  # the half for rounding grows by one


def test_rounding_to_nearest():
    values = np.array([0.49999999999999994, 0.5, -0.5, 2.5, -1.4, 4e4, -4e4, np.nan])
    assert Integers(16).nearest(values).tolist() == [0, 1, -1, 3, -1, 32767, -32768, -32768]


@pytest.mark.parametrize("case", ["a", "f"])
def test_int16_bound_is_within_ten_times_the_error_seen(examples, case):
    problem = readers.read_problem(examples / f"oscillator_{case}.toml")
    controller = Controller(problem, readers.read_network(examples / f"oscillator_{case}.onnx"))
    domain = Domain.ellipsoid(problem.x_eq, solve_lqr(problem.design).P, 110.0)
    program, states = lower(controller, "int16", domain), states_in(domain, 100_000)
    seen = np.abs(program.decode(program.evaluate(program.encode(states))[0]) - controller(states)).max()
    assert seen <= rounding_error(program, domain).max() <= 10 * seen
