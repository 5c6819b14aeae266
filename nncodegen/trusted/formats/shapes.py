"""What a stored model may say at all. The proof and the emitters must read the same thing in it.

NumPy would broadcast a short array where the C would read past it, so every shape is exact.
"""

from itertools import pairwise

from nncodegen.model import InputError
from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rejection import Rejected, at, require, shaped
from nncodegen.trusted.rigorous.faces import faces_of


def _require_arrays(value: object, **shapes: tuple[int, ...]) -> None:
    for key, shape in shapes.items():
        with at(key):
            shaped(getattr(value, key), *shape)


def _require_layer(layer: StoredLayer, outputs: int, inputs: int) -> None:
    each = ["bias", "lower", "upper", "scale"]
    if isinstance(layer, IntegerLayer):
        each += ["accumulator_lower", "accumulator_upper"]
        require(type(layer.shift) is int, "the shift is no whole number")
    _require_arrays(
        layer, weight=(outputs, inputs), source_scale=(inputs,), **dict.fromkeys(each, (outputs,))
    )


def _require_program(program: Program) -> None:
    loop, network = program.controller.loop, program.controller.network
    n, m = loop.states, loop.inputs
    _require_arrays(program, state_lower=(n,), state_upper=(n,))
    if program.working_range is not None:
        _require_arrays(program, working_range=(2, n))
    live = [len(shaped(units, -1)) for units in program.live_units]
    require(
        len(live) == len(network.hidden) == len(program.layers) - 1, "it has not the layers of the network"
    )
    for index, (inputs, outputs) in enumerate(pairwise([n, *live, m])):
        with at(f"layer {index + 1}"):
            _require_layer(program.layers[index], outputs, inputs)
    if projection := program.projection:
        with at("projection"):
            faces = faces_of(loop.input_set, loop.u_eq)
            _require_arrays(projection, pull=(faces.count,))
            _require_layer(projection.conditions, *faces.conditions.weight.shape)
            _require_layer(projection.moves, *faces.moves.weight.shape)
    if test := program.region_test:
        with at("region_test"):
            _require_arrays(test, limit=(), factor=(n, n))
            _require_layer(test.layer, n, n)
            if test.box is not None:
                _require_arrays(test, box=(2, n))


def require_shapes(program: Program) -> None:
    """Every array is finite, and has the shape that the plant and the network give it."""
    problem, network = program.controller.problem, program.controller.network
    try:
        loop, _ = problem.loop, problem.design  # each tests its own shapes
        if problem.drift:
            problem.drift.require_whole_of(loop)
    except InputError as error:
        raise Rejected(f"problem: {error}") from None
    if problem.C is not None:
        with at("problem"):
            _require_arrays(problem, C=(len(problem.output_names), loop.states))
    widths = pairwise([loop.states, *network.hidden, loop.inputs])
    for index, (layer, (inputs, outputs)) in enumerate(zip(network.layers, widths, strict=True), 1):
        with at(f"network: layer {index}"):
            _require_arrays(layer, weight=(outputs, inputs), bias=(outputs,))
    with at("program"):
        _require_program(program)
