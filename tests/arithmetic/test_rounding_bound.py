"""The rounding bound against exact rationals, and its parts against cases built to defeat them."""

import json
from dataclasses import replace

import numpy as np
import pytest
from small_controllers import (
    domain_of,
    exact_output,
    hard_states,
    random_controller,
    rational,
    small_program,
    states_in,
)

from nncodegen import arithmetic
from nncodegen.arithmetic.lowering import lower
from nncodegen.arithmetic.rounding import rounding_error
from nncodegen.model import Controller, InputError, Layer, Network, Polytope
from nncodegen.trusted.program.floating import Floats, tiny
from nncodegen.verify.search import Domain

every_format = pytest.mark.parametrize("format", arithmetic.FORMATS)


def largest_error(program, domain, count=150):
    """Exactly, over samples of the domain inside the state limits."""
    problem = program.controller.problem
    states = states_in(domain, count)
    states = states[problem.state_set.contains(states)]
    stored, status = program.evaluate(program.encode(states))
    assert not status.any()
    lower, upper = map(rational, problem.input_set.axis_limits())
    exact = np.clip([exact_output(program.controller, state) for state in states], lower, upper)
    return np.abs(rational(program.decode(stored)) - exact).max(axis=0)


def with_layer(controller, index, weight, bias):
    layers = list(controller.network.layers)
    layers[index] = Layer(weight, bias)
    return Controller(controller.problem, Network(tuple(layers)))


@every_format
@pytest.mark.parametrize(
    ("seed", "hidden", "units"), [(0, (7, 5), None), (1, (), None), (2, (4, 6, 3), (1e-6, 1.0, 1e5))]
)
def test_bound_holds_and_is_not_vacuous(format, seed, hidden, units):
    controller = random_controller(seed, hidden, units=units)
    whole, part = domain_of(controller), domain_of(controller, 0.01)
    program = lower(controller, format, whole)
    bounds = [rounding_error(program, domain) for domain in (whole, part)]
    for domain, bound in zip((whole, part), bounds, strict=True):
        seen = largest_error(program, domain)
        assert (seen <= bound).all()
        assert bound.max() < (30 if format.startswith("int") else 300) * seen.max()
    assert bounds[1].max() < bounds[0].max()


@every_format
@pytest.mark.parametrize("damage", ["weight", "clamp", "limit"])
def test_bound_follows_the_constants(format, damage):
    """It is proved from the stored constants, so it must cover a Program that is plainly wrong."""
    program = small_program(format)
    first, middle, last = program.layers
    if damage == "weight":
        middle = replace(middle, weight=(middle.weight * 0.9).astype(middle.weight.dtype))
    elif damage == "clamp":
        first = replace(first, upper=(1 / first.scale).astype(first.upper.dtype))
    else:
        last = replace(last, upper=(0.3 / last.scale).astype(last.upper.dtype))
    damaged, domain = replace(program, layers=(first, middle, last)), domain_of(program.controller)
    seen = largest_error(damaged, domain, 60)
    assert seen.max() > 0.01
    assert (seen <= rounding_error(damaged, domain)).all()


@every_format
def test_no_bound_beyond_the_accepted_range(format):
    controller = random_controller()
    program = lower(controller, format, domain_of(controller))
    narrow = replace(program, state_upper=program.state_upper // 2)
    assert np.isinf(rounding_error(narrow, domain_of(controller))).all()


@every_format
def test_a_noisy_measurement_at_a_limit_is_accepted(format):
    controller = random_controller()
    noisy = Controller(replace(controller.problem, measurement_noise=np.full(3, 0.1)), controller.network)
    program = lower(noisy, format, domain_of(noisy))
    assert program.evaluate(program.encode([[-2.2, 0, 0], [-2.21, 0, 0]]))[1].tolist() == [0, 1]


@every_format
def test_states_with_no_limit_or_a_polytope(format):
    controller = random_controller()
    corners = Polytope(np.vstack([-np.eye(3), np.ones(3)]), [2, 2, 2, 3])
    for limits in (Polytope.box([-1, -np.inf, -2], [np.inf, np.inf, 2]), corners):
        changed = Controller(replace(controller.problem, state_set=limits), controller.network)
        domain = domain_of(changed)
        program = lower(changed, format, domain)
        assert (largest_error(program, domain, 40) <= rounding_error(program, domain)).all()
        assert rounding_error(program, domain).max() < 0.01


@every_format
def test_any_bits_give_inputs_inside_the_limits(format):
    program = small_program(format)
    states = hard_states(program, 2000)
    stored, status = program.evaluate(states)
    assert program.controller.problem.input_set.contains(program.decode(stored)).all()
    with np.errstate(invalid="ignore", over="ignore"):
        real = states * program.state_scale
    assert ((status & arithmetic.Status.NOT_FINITE > 0) == ~np.isfinite(real).all(axis=1)).all()
    assert status[((real < -2.101) | (real > 3.301)).any(axis=1)].all()
    assert not status[((real >= -2.1) & (real <= 3.3)).all(axis=1)].any()


@every_format
def test_what_cannot_be_encoded_is_reported(format):
    program = small_program(format)
    assert program.evaluate(program.encode([[x, 0, 0] for x in (np.nan, np.inf, -np.inf, 1e300)]))[1].all()


@pytest.mark.parametrize("bits", [32, 64])
def test_no_subnormal_can_arise(bits):
    numbers = Floats(bits)
    least, info = numbers.dtype.type(tiny(numbers.dtype)), np.finfo(numbers.dtype)
    assert np.spacing(least * least) >= info.tiny
    controller = random_controller(hidden=(2,), states=1)
    controller = with_layer(controller, 0, [[float(least)], [float(least) / 2]], [0.0, float(info.tiny)])
    program = lower(controller, numbers.name, domain_of(controller))
    with np.errstate(under="raise"):
        program.evaluate(np.array([[least * 1.3], [least / 3], [info.tiny * 1.3], [1e-3]], numbers.dtype))


def test_only_units_proved_dead_are_dropped():
    """The second unit fires in a corner too small for sampling to matter; the third never does."""
    weight = [[1.0, 0, 0], [1, 1, 1], [1, 1, 1]]
    controller = with_layer(random_controller(hidden=(3,)), 0, weight, [0.0, -9.8999, -12.0])
    assert lower(controller, "float32", domain_of(controller)).live_units[0].tolist() == [0, 1]


@every_format
def test_a_layer_that_never_fires(format):
    controller = with_layer(random_controller(), 0, np.zeros((7, 3)), np.full(7, -1.0))
    domain = domain_of(controller)
    program = lower(controller, format, domain)
    assert (largest_error(program, domain, 5) <= rounding_error(program, domain)).all()


@pytest.mark.parametrize(("format", "gain"), [("float32", 1e38), ("int16", 1e7), ("int32", 1e14)])
def test_a_format_that_cannot_hold_the_controller_says_so(format, gain):
    controller = with_layer(random_controller(hidden=()), 0, np.full((2, 3), gain), np.zeros(2))
    with pytest.raises(arithmetic.FormatError, match=format):
        lower(controller, format, domain_of(controller))


def test_unknown_format():
    with pytest.raises(InputError, match="int16"):
        lower(random_controller(), "int7", Domain.ball(np.zeros(3), np.eye(3)))


@every_format
def test_stored_form_is_exact(format):
    program = small_program(format, "hexagon")
    stored = json.loads(json.dumps(arithmetic.program_to_dict(program)))
    loaded, states = arithmetic.program_from_dict(program.controller, stored), hard_states(program, 100)
    assert loaded.digest() == program.digest()
    assert loaded.evaluate(states)[0].tobytes() == program.evaluate(states)[0].tobytes()
    stored["layers"][1]["bias"][0] += 1
    assert arithmetic.program_from_dict(program.controller, stored).digest() != program.digest()
