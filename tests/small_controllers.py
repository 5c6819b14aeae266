"""Seeded random controllers, small enough to lower in a moment, and states to try them on."""

from dataclasses import replace
from fractions import Fraction
from functools import cache
from itertools import pairwise

import numpy as np

from nncodegen.arithmetic.lowering import lower
from nncodegen.model import Controller, Layer, Network, Polytope, Problem
from nncodegen.trusted.program.region_constants import with_region_test
from nncodegen.verify.search import Domain

ANGLES = np.arange(6) * np.pi / 3 + 0.2
INPUT_SETS = {
    "box": Polytope.box([-0.7, 0.0], [1.1, 0.9]),
    "hexagon": Polytope(np.column_stack([np.cos(ANGLES), np.sin(ANGLES)]), np.full(6, 0.8)),
    # Four faces meet at the apex, one row is repeated and one is redundant.
    "pyramid": Polytope(
        [[1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1], [0, 0, -1], [2, 0, 2], [1, 1, 1]],
        [1, 1, 1, 1, 0.5, 2, 9],
    ),
}


def random_controller(seed=0, hidden=(7, 5), inputs="box", states=3, units=None, name="loop"):
    """Its set point is away from zero, and `units` stretches each state."""
    rng = np.random.default_rng(seed)
    limits = INPUT_SETS[inputs]
    count = limits.dimension
    units = np.ones(states) if units is None else np.array(units)
    sizes = [states, *hidden, count]
    weights = [1.5 * rng.normal(size=(b, a)) / np.sqrt(a) for a, b in pairwise(sizes)]
    weights[0] = weights[0] / units
    network = Network(tuple(Layer(weight, 0.5 * rng.normal(size=len(weight))) for weight in weights))
    problem = Problem(
        name=name,
        A=0.5 * np.eye(states),
        B=np.ones((states, count)),
        state_set=Polytope.box(-2.1 * units, 3.3 * units),
        input_set=limits,
        horizon=2,
        Q=np.eye(states),
        R=np.eye(count),
        terminal_weight=None,
        terminal_set="none",
        x_eq=0.3 * units,
        u_eq=np.full(count, 0.2),
    )
    return Controller(problem, network)


def domain_of(controller, share=1.0):
    """An ellipsoid about the set point, which at a share of 1 just leaves the state limits."""
    center = controller.problem.x_eq
    return Domain.ball(center, np.diag(8.5 * share * center))


def states_in(domain, count, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(count, len(domain.center)))
    y *= rng.uniform(0, 1.5, (count, 1)).clip(max=1 - 1e-9) / np.linalg.norm(y, axis=1, keepdims=True)
    return domain.center + y @ domain.shape.T


@cache
def small_program(format, inputs="box", hidden=(7, 5), states=3, name="loop"):
    controller = random_controller(hidden=hidden, inputs=inputs, states=states, name=name)
    program = lower(controller, format, domain_of(controller))
    return with_region_test(program, np.diag(1 / (7 * controller.problem.x_eq) ** 2))


@cache
def odd_program(format, seed=0, hidden=(9, 6)):
    """With limits of every sign, and with any share of its weights zero. Its constants are proved for nothing."""
    program, rng = small_program(format, "box", hidden, 6), np.random.default_rng(seed)
    ends = np.array([(-2, 2), (0.1, 3), (-2, -0.1), (0, 3), (-2, 0), (-1, 3)])
    shares = rng.choice([0, 0.3, 0.7, 0.9], len(program.layers))
    *layers, last = (
        replace(layer, weight=layer.weight * (rng.random(layer.weight.shape) >= share) + 0)
        for layer, share in zip(program.layers, shares, strict=True)
    )
    lower, upper = program.numbers.nearest(ends[[seed % 6, (seed + 3) % 6]].T / 4 / last.scale)
    state_lower, state_upper = np.clip(program.encode(ends.T), program.state_lower, program.state_upper)
    layers = (*layers, replace(last, lower=lower, upper=upper))
    problem = replace(program.controller.problem, x_eq=ends.mean(axis=1))
    program = replace(program, controller=Controller(problem, program.controller.network))
    program = replace(program, state_lower=state_lower, state_upper=state_upper, layers=layers)
    return with_region_test(program, np.eye(len(ends)) / 9)


def hard_states(program, count):
    """Stored states: ordinary ones, arbitrary bit patterns, the ends of every range, and mixtures of these."""
    rng = np.random.default_rng(1)
    dtype, size = program.dtype, program.controller.problem.states
    ordinary = program.encode(states_in(domain_of(program.controller), count))
    noise = np.frombuffer(rng.bytes(count * size * dtype.itemsize), dtype).reshape(count, size)
    if dtype.kind == "f":
        info = np.finfo(dtype)
        special = [
            0.0,
            -0.0,
            np.nan,
            np.inf,
            -np.inf,
            info.max,
            info.min,
            info.tiny,
            -info.smallest_subnormal,
        ]
        special += [sign * 2.0**-power for sign in (1, -1) for power in (51, 52, 485, 486)]
    else:
        special = [0, 1, -1, np.iinfo(dtype).min, np.iinfo(dtype).max]
    ends = rng.choice(np.array([*special, *program.state_lower, *program.state_upper], dtype), (count, size))
    mixed = np.where(rng.random((count, size)) < 0.3, ends, ordinary)
    limits = np.where(rng.random((count, size)) < 0.5, program.state_lower, program.state_upper)
    nudged = limits.view(f"i{dtype.itemsize}") + rng.integers(-1, 2, limits.shape, f"i{dtype.itemsize}")
    inside = program.admit(ordinary)[0]  # so that one word alone decides the status
    alone = np.arange(count)[:, None] % size == np.arange(size)
    single = [np.where(alone, words, inside) for words in (nudged.view(dtype), ends)]
    return np.vstack([ordinary, noise, ends, mixed, *single])


def rational(values):
    return np.vectorize(lambda value: Fraction(float(value)), otypes=[object])(values)


def exact_output(controller, state):
    """The shifted network's output before saturation, in exact rationals."""

    def network(x):
        for index, layer in enumerate(controller.network.layers):
            x = rational(layer.weight) @ (np.maximum(x, 0) if index else x) + rational(layer.bias)
        return x

    problem = controller.problem
    return network(rational(state)) - network(rational(problem.x_eq)) + rational(problem.u_eq)
