"""From the controller to a Program, and from its stored form back to one."""

from dataclasses import replace
from typing import Any

import numpy as np

from nncodegen.arithmetic.accepted import accepted_box
from nncodegen.arithmetic.errors import FormatError
from nncodegen.arithmetic.faces import faces_of
from nncodegen.arithmetic.fixed import IntegerLayer, Integers
from nncodegen.arithmetic.floating import FloatLayer, Floats
from nncodegen.arithmetic.layer import StoredLayer, between
from nncodegen.arithmetic.numbers import Numbers
from nncodegen.arithmetic.program import Program
from nncodegen.arithmetic.projection import Projection, lower_projection
from nncodegen.arithmetic.pruning import Pruned, live_units
from nncodegen.arithmetic.quantise import quantise
from nncodegen.model import Array, Controller, InputError, Polytope, Problem
from nncodegen.numerics.ball import Ball
from nncodegen.verify.search import Domain, unit_ranges

WORD_LENGTHS = range(8, 33)
NUMBERS: dict[str, Numbers] = {
    each.name: each for each in (Floats(32), Floats(64), *map(Integers, WORD_LENGTHS))
}
FORMATS = ("float32", "float64", "int16", "int32")
"""The formats that fill a C type. The other word lengths are held in the next wider one."""

FLOAT_STRETCH = 32.0
FIXED_STRETCH = 1.125
"""How far beyond the domain states are accepted, limits permitting. In fixed point, range costs resolution."""
PROJECTION_STRETCH = 2.0
"""How far beyond the domain a floating-point projection takes the network's output unclamped."""


def number_format(name: object) -> Numbers:
    """The format of this name, or an `InputError`."""
    if str(name) not in NUMBERS:
        raise InputError("format", f"{name!r} is not one of {', '.join(FORMATS)}, nor of int8 to int31")
    return NUMBERS[str(name)]


def lower(controller: Controller, format: str, domain: Domain) -> Program:
    """The controller in a number format, for use on `domain`.

    Raises:
        InputError: The format is unknown, or the input set has too many faces.
        FormatError: The format cannot hold this controller.
    """
    return lower_to(controller, number_format(format), domain)


def lower_to(controller: Controller, numbers: Numbers, domain: Domain) -> Program:
    """As `lower`, for any word length."""
    problem = controller.problem
    least, most = accepted_box(
        problem, domain, FIXED_STRETCH if isinstance(numbers, Integers) else FLOAT_STRETCH
    )
    state_scale = numbers.scale_for(np.maximum(-least, most))
    state_lower, state_upper = numbers.at_most(least / state_scale), numbers.at_least(most / state_scale)
    if (state_lower * state_scale > least).any() or not np.isfinite([state_lower, state_upper]).all():
        raise FormatError(f"the range of the states does not fit {numbers.name}")
    least, most = state_lower * state_scale, state_upper * state_scale
    pruned = Pruned(controller, live_units(controller.network, least, most))

    boxed = problem.input_set.is_box
    ranges = []
    if isinstance(numbers, Integers):
        ranges = unit_ranges(pruned.network, domain)
    elif not boxed:
        near = Polytope.box(*accepted_box(problem, domain, PROJECTION_STRETCH))
        ranges = unit_ranges(pruned.network, Domain.polytope(problem.x_eq, near))
    floor, ceiling = (
        problem.input_set.axis_limits() if boxed else _around(problem, *pruned.shifted(*ranges[-1]))
    )
    scale = numbers.scale_for(np.maximum(-floor, ceiling))
    layers: list[StoredLayer]
    if isinstance(numbers, Integers):
        layers = [*quantise(numbers, pruned, domain, ranges, (state_scale, state_lower, state_upper), scale)]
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


def program_from_dict(controller: Controller, stored: dict[str, Any]) -> Program:
    """The Program that `program_to_dict` stored. Compare its digest with the certificate's before trusting it."""
    numbers = NUMBERS[stored["format"]]
    kind, dtype = (
        (IntegerLayer, np.dtype(np.int64)) if isinstance(numbers, Integers) else (FloatLayer, numbers.dtype)
    )

    def layer(entries: dict[str, Any]) -> StoredLayer:
        values: dict[str, Any] = {
            key: value if key == "shift" else np.array(value, np.float64 if key.endswith("scale") else dtype)
            for key, value in entries.items()
        }
        return kind(**values)

    tables = stored["projection"]
    return Program(
        controller,
        numbers,
        np.array(stored["state_lower"], numbers.dtype),
        np.array(stored["state_upper"], numbers.dtype),
        tuple(np.array(units, np.int64) for units in stored["live_units"]),
        tuple(map(layer, stored["layers"])),
        Projection(layer(tables["conditions"]), layer(tables["moves"]), np.array(tables["pull"]))
        if tables
        else None,
    )
