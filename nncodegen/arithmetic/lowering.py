"""From the controller to a Program."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nncodegen.arithmetic.accepted import accepted_box
from nncodegen.arithmetic.headroom import raised_to, unit_peaks
from nncodegen.arithmetic.projection import lower_projection
from nncodegen.arithmetic.pruning import Pruned, prune
from nncodegen.arithmetic.quantise import quantise
from nncodegen.model import Array, ClosedLoop, Controller, Polytope
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.floating import Floats
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.program.number_formats import number_format
from nncodegen.trusted.program.numbers import Numbers
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.affine import between
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.faces import faces_of
from nncodegen.verify.query import UNLIMITED, Budget
from nncodegen.verify.search import Domain, unit_ranges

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


class Lowered(NamedTuple):
    """`dropped_units` proves that the units which the program leaves out never fire."""

    program: Program
    dropped_units: TreeProof | None


def gives_bits_to_range(numbers: Numbers) -> bool:
    """Whether lowering `widely` makes a difference in this format."""
    return isinstance(numbers, Integers) and numbers.bits >= LEAST_BITS_FOR_HEADROOM


def lower(controller: Controller, format: str, domain: Domain) -> Program:
    """The controller in a number format, for use on `domain`.

    Raises:
        InputError: The format is unknown, or the input set has too many faces.
        FormatError: The format cannot hold this controller.
    """
    return lower_to(controller, number_format(format), domain).program


def lower_to(
    controller: Controller,
    numbers: Numbers,
    domain: Domain,
    budget: Budget = UNLIMITED,
    widely: bool = True,
    visited: Array | None = None,
) -> Lowered:
    """As `lower`, with the proof. Unless `widely`, fixed point spends no bits on states beyond the domain.

    The scales also hold the `visited` states, which are samples of the way from the starts.
    """
    loop = controller.loop

    def on(stretch: float, headroom: float = 1.0) -> Lowered:
        box = accepted_box(loop, domain, stretch, visited)
        return _lowered(controller, numbers, domain, box, headroom, budget, visited)

    if isinstance(numbers, Integers):
        extra = 2.0 ** max(0, numbers.bits - ENOUGH_BITS)
        if widely and gives_bits_to_range(numbers):
            with suppress(FormatError):
                return on(FIXED_STRETCH * extra, HEADROOM * extra)
        return on(FIXED_STRETCH)
    assert isinstance(numbers, Floats)
    working = np.array(accepted_box(loop, domain, WORKING_STRETCH, visited))
    for stretch in FLOAT_STRETCHES[numbers.bits]:
        if not np.array_equal(working, accepted_box(loop, domain, stretch, visited)):
            with suppress(FormatError):
                program, dropped_units = on(stretch)
                return Lowered(replace(program, working_range=working), dropped_units)
    return on(WORKING_STRETCH)


def _lowered(
    controller: Controller,
    numbers: Numbers,
    domain: Domain,
    accepted: tuple[Array, Array],
    headroom: float,
    budget: Budget,
    visited: Array | None,
) -> Lowered:
    loop, (least, most) = controller.loop, accepted
    state_scale = numbers.scale_for(np.maximum(-least, most))
    state_lower, state_upper = numbers.at_most(least / state_scale), numbers.at_least(most / state_scale)
    if (state_lower * state_scale > least).any() or not np.isfinite([state_lower, state_upper]).all():
        raise FormatError(f"the range of the states does not fit {numbers.name}")
    least, most = state_lower * state_scale, state_upper * state_scale
    pruned, dropped_units = prune(controller, least, most, budget)

    boxed = loop.input_set.is_box
    ranges = []
    if isinstance(numbers, Integers):
        ranges = unit_ranges(pruned.network, domain, budget)
    elif not boxed:
        near = Polytope.box(*accepted_box(loop, domain, PROJECTION_STRETCH))
        ranges = unit_ranges(pruned.network, Domain.polytope(loop.x_eq, near), budget)
    floor, ceiling = loop.input_set.axis_limits() if boxed else _around(loop, *pruned.shifted(*ranges[-1]))
    scale = numbers.scale_for(np.maximum(-floor, ceiling))
    layers: list[StoredLayer]
    if isinstance(numbers, Integers):
        peaks = unit_peaks(
            pruned,
            ranges if visited is None else raised_to(pruned, ranges, visited),
            between(least, most),
            headroom,
        )
        layers = [
            *quantise(numbers, pruned, domain, peaks, (state_scale, state_lower, state_upper), scale, visited)
        ]
    else:
        assert isinstance(numbers, Floats)
        layers = _float_layers(numbers, pruned, between(least, most))

    dtype = layers[-1].lower.dtype
    bottom = numbers.at_least(floor / scale).astype(dtype)
    top = numbers.at_most(ceiling / scale).astype(dtype)
    if not (bottom < top).all():
        raise FormatError(f"the input limits are too close together for {numbers.name}")
    layers[-1] = replace(layers[-1], lower=bottom, upper=top)
    projection = (
        None if boxed else lower_projection(loop, numbers, scale, between(bottom * scale, top * scale))
    )
    program = Program(
        controller, numbers, state_lower, state_upper, pruned.live_units, tuple(layers), projection
    )
    return Lowered(program, dropped_units)


def _around(loop: ClosedLoop, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A slightly larger box with round ends, which hide the last bits of the search. It is never flat."""
    width = np.maximum(upper - lower, faces_of(loop.input_set, loop.u_eq).extent(0.0))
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
