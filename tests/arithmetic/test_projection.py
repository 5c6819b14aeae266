"""The projection onto a polytope: inside it exactly, and as near the true projection as is claimed."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import nnls
from small_controllers import (
    INPUT_SETS,
    domain_of,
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
from nncodegen.trusted.rigorous.faces import REACH, faces_of

every_case = pytest.mark.parametrize(
    ("format", "inputs"),
    [(format, inputs) for format in arithmetic.FORMATS for inputs in ("hexagon", "pyramid")],
)


def projected(polytope, point):
    """By Lawson and Hanson's least-distance method, which enumerates nothing."""
    system = np.vstack([-polytope.F.T, polytope.F @ point - polytope.g])
    target = np.eye(len(system))[-1]
    residual = system @ nnls(system, target)[0] - target
    return point - residual[:-1] / residual[-1]


def is_inside(polytope, points):
    return (rational(points) @ rational(polytope.F).T <= rational(polytope.g)).all()


@every_case
def test_inside_the_set_for_any_bits(format, inputs):
    program = small_program(format, inputs)
    last, rng = program.layers[-1], np.random.default_rng(0)
    share = rng.uniform(-0.2, 1.2, (400, len(last.lower))).clip(0, 1)
    points = np.clip(
        (last.lower + share * (last.upper - last.lower)).astype(last.lower.dtype), last.lower, last.upper
    )
    stored = np.vstack([program.evaluate(hard_states(program, 100))[0], program.projection(points)])
    assert is_inside(INPUT_SETS[inputs], program.decode(stored))


def test_without_the_pull_rounding_would_leave_the_set():
    program = small_program("float32", "hexagon")
    moves = faces_of(INPUT_SETS["hexagon"], program.controller.problem.u_eq).moves
    exact = replace(
        program.projection.moves, weight=np.float32(moves.weight.mid), bias=np.float32(moves.bias.mid)
    )
    careless = replace(program, projection=replace(program.projection, moves=exact))
    assert not is_inside(INPUT_SETS["hexagon"], careless.evaluate(hard_states(program, 100))[0])


@every_case
@pytest.mark.parametrize("share", [0.9, 0.01])
def test_distance_from_the_exact_projection(format, inputs, share):
    program = small_program(format, inputs)
    controller = program.controller
    domain = domain_of(controller, share)
    states = states_in(domain, 400)
    exact = [projected(INPUT_SETS[inputs], point) for point in controller.network(states) - controller.shift]
    seen = np.abs(program.decode(program.evaluate(program.encode(states))[0]) - exact).max(axis=0)
    bound = rounding_error(program, domain)
    assert (seen <= bound + 1e-14).all()  # the oracle rounds too
    assert bound.max() < 50 * seen.max()


@pytest.mark.parametrize(("inputs", "count"), [("hexagon", 1 + 6 + 6), ("pyramid", 1 + 5 + 10 + 8)])
def test_a_nearly_right_face_gives_a_nearly_right_point(inputs, count):
    polytope = INPUT_SETS[inputs]
    faces = faces_of(polytope, np.full(polytope.dimension, 0.2))
    assert faces.count == count
    shares = []
    for point in np.random.default_rng(0).normal(size=(1500, polytope.dimension)):
        violations = (
            (faces.conditions.weight.mid @ point + faces.conditions.bias.mid).reshape(count, -1).max(axis=1)
        )
        moves = (faces.moves.weight.mid @ point + faces.moves.bias.mid).reshape(count, -1)
        assert violations.min() <= 1e-12
        for face in np.flatnonzero((violations > 1e-6) & (violations <= REACH)):
            shares.append(
                (np.abs(moves[face] - projected(polytope, point)) / faces.distance(violations[face])).max()
            )
    assert 0.05 < max(shares) <= 1


def test_a_set_with_too_many_faces_is_refused_by_name():
    controller = random_controller(inputs="pyramid")
    ball = Polytope(np.random.default_rng(0).normal(size=(200, 3)), np.full(200, 5.0))
    controller = Controller(replace(controller.problem, input_set=ball), controller.network)
    with pytest.raises(InputError, match=r"constraints\.input"):
        lower(controller, "float32", domain_of(controller))


@pytest.mark.parametrize("format", ["float32", "int16"])
def test_a_constant_network(format):
    problem = random_controller(inputs="hexagon").problem
    controller = Controller(problem, Network((Layer(np.zeros((2, 3)), np.ones(2)),)))
    program = lower(controller, format, domain_of(controller))
    error = np.abs(program.decode(program.evaluate(program.encode([problem.x_eq]))[0]) - problem.u_eq)
    assert error.max() <= rounding_error(program, domain_of(controller)).max() < 1e-3
