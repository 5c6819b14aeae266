"""From the controller to a Program."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from nncodegen.arithmetic.accepted import accepted_box
from nncodegen.arithmetic.errors import FormatError
from nncodegen.arithmetic.fixed import Integers
from nncodegen.arithmetic.floating import Floats
from nncodegen.arithmetic.formats import number_format
from nncodegen.arithmetic.headroom import unit_peaks
from nncodegen.arithmetic.layer import StoredLayer
from nncodegen.arithmetic.numbers import Numbers
from nncodegen.arithmetic.program import Program
from nncodegen.arithmetic.projection import lower_projection
from nncodegen.arithmetic.pruning import Pruned, live_units
from nncodegen.arithmetic.quantise import quantise
from nncodegen.model import Array, Controller, Polytope, Problem
from nncodegen.numerics.affine import between
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.faces import faces_of
from nncodegen.verify.query import UNLIMITED, Budget
from nncodegen.verify.search import Domain, Evidence, unit_ranges

WORKING_STRETCH = 32.0
"""The working range of floating point, in extents of the domain."""
FLOAT_STRETCHES = {32: (2.0**88, 2.0**40, 2.0**20), 64: (2.0**300, 2.0**40, 2.0**20)}
"""How far beyond the domain floating point accepts states, limits permitting: the first at which no sum overflows."""
FIXED_STRETCH = 1.125
"""The same in fixed point, where range costs resolution."""
ENOUGH_BITS = 24
"""As many as float32 has. A longer word spends the rest on range."""
HEADROOM, LEAST_BITS_FOR_HEADROOM = 4.0, 16
"""How much coarser a hidden unit may get so that it is not clamped on the accepted range, and in which words."""
PROJECTION_STRETCH = 2.0
"""How far beyond the domain a floating-point projection takes the network's output unclamped."""


def lower(
    controller: Controller,
    format: str,
    domain: Domain,
    evidence: Evidence | None = None,
    budget: Budget = UNLIMITED,
    widely: bool = True,
) -> Program:
    """The controller in a number format, for use on `domain`. `evidence` receives the proof that units are dead.

    Unless `widely`, fixed point spends no bits on states beyond the domain.

    Raises:
        InputError: The format is unknown, or the input set has too many faces.
        FormatError: The format cannot hold this controller.
    """
    return lower_to(controller, number_format(format), domain, evidence, budget, widely)


def lower_to(
    controller: Controller,
    numbers: Numbers,
    domain: Domain,
    evidence: Evidence | None = None,
    budget: Budget = UNLIMITED,
    widely: bool = True,
) -> Program:
    """As `lower`, for any word length."""
    problem = controller.problem

    def on(stretch: float, headroom: float = 1.0) -> Program:
        box = accepted_box(problem, domain, stretch)
        return _lowered(controller, numbers, domain, box, headroom, evidence, budget)

    if isinstance(numbers, Integers):
        spare = 2.0 ** max(0, numbers.bits - ENOUGH_BITS)
        if widely and numbers.bits >= LEAST_BITS_FOR_HEADROOM:
            with suppress(FormatError):
                return on(FIXED_STRETCH * spare, HEADROOM * spare)
        return on(FIXED_STRETCH)
    assert isinstance(numbers, Floats)
    working = np.array(accepted_box(problem, domain, WORKING_STRETCH))
    for stretch in FLOAT_STRETCHES[numbers.bits]:
        if not np.array_equal(working, accepted_box(problem, domain, stretch)):
            with suppress(FormatError):
                return replace(on(stretch), working_range=working)
    return on(WORKING_STRETCH)


def _lowered(
    controller: Controller,
    numbers: Numbers,
    domain: Domain,
    accepted: tuple[Array, Array],
    headroom: float,
    evidence: Evidence | None,
    budget: Budget,
) -> Program:
    problem, (least, most) = controller.problem, accepted
    state_scale = numbers.scale_for(np.maximum(-least, most))
    state_lower, state_upper = numbers.at_most(least / state_scale), numbers.at_least(most / state_scale)
    if (state_lower * state_scale > least).any() or not np.isfinite([state_lower, state_upper]).all():
        raise FormatError(f"the range of the states does not fit {numbers.name}")
    least, most = state_lower * state_scale, state_upper * state_scale
    pruned = Pruned(controller, live_units(controller.network, least, most, evidence, budget))

    boxed = problem.input_set.is_box
    ranges = []
    if isinstance(numbers, Integers):
        ranges = unit_ranges(pruned.network, domain, budget)
    elif not boxed:
        near = Polytope.box(*accepted_box(problem, domain, PROJECTION_STRETCH))
        ranges = unit_ranges(pruned.network, Domain.polytope(problem.x_eq, near), budget)
    floor, ceiling = (
        problem.input_set.axis_limits() if boxed else _around(problem, *pruned.shifted(*ranges[-1]))
    )
    scale = numbers.scale_for(np.maximum(-floor, ceiling))
    layers: list[StoredLayer]
    if isinstance(numbers, Integers):
        peaks = unit_peaks(pruned, ranges, between(least, most), headroom)
        layers = [*quantise(numbers, pruned, domain, peaks, (state_scale, state_lower, state_upper), scale)]
    else:
        assert isinstance(numbers, Floats)
        layers = _float_layers(numbers, pruned, between(least, most))

    dtype = layers[-1].lower.dtype
    bottom, top = (
        numbers.at_least(floor / scale).astype(dtype),
        numbers.at_most(ceiling / scale).astype(dtype),
    )
    if not (bottom < top).all():
        raise FormatError(f"the input limits are too close together for {numbers.name}")
    layers[-1] = replace(layers[-1], lower=bottom, upper=top)
    projection = (
        None if boxed else lower_projection(problem, numbers, scale, between(bottom * scale, top * scale))
    )
    return Program(
        controller, numbers, state_lower, state_upper, pruned.live_units, tuple(layers), projection
    )


def _around(problem: Problem, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A slightly larger box with round ends, which hide the last bits of the search. It is never flat."""
    width = np.maximum(upper - lower, faces_of(problem.input_set, problem.u_eq).extent(0.0))
    step = np.ldexp(1.0, np.frexp(width)[1] - 5)
    return (np.floor(lower / step) - 1) * step, (np.ceil(upper / step) + 1) * step


def _float_layers(numbers: Floats, pruned: Pruned, values: Ball) -> list[StoredLayer]:
    """The layers, each proved not to overflow for states within `values`."""
    layers: list[StoredLayer] = []
    for target in pruned.targets:
        outputs, inputs = target.weight.shape
        layer = numbers.layer(target, np.ones(inputs), values, np.ones(outputs))
        values = between(np.zeros(outputs), layer.reach(values))
        layers.append(replace(layer, lower=np.zeros_like(layer.lower)))
    return layers
