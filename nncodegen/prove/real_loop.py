"""The Program in real units, as the search reads it. The checker derives the same from the constants on its own."""

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.reachability.loop_code import real_starts
from nncodegen.trusted.reachability.memory_code import MemoryCode
from nncodegen.trusted.reachability.memory_loop import RateLimit
from nncodegen.trusted.reachability.plain_code import PlainCode
from nncodegen.trusted.rigorous.affine import between
from nncodegen.trusted.rigorous.real_layer import RealLayer, Rounding, rounding_on


def _real(layer: StoredLayer) -> RealLayer:
    return RealLayer(layer.affine, layer.rounding_terms, layer.lower * layer.scale, layer.upper * layer.scale)


def conversion(program: Program, scale: Array) -> Rounding:
    least, one = (program.numbers.conversion_error(np.full(len(scale), size)) for size in (0.0, 1.0))
    return Rounding(np.diag(one - least), least * scale)


def memory_code(program: Program) -> MemoryCode:
    control, rate, guard = Control(program), None, program.guard
    memory, extension = control.memory, control.extension
    converting = conversion(program, memory.measured_scale)
    if memory.rate is not None:
        ends = memory.rate * program.input_scale
        reach = np.abs(program.input_range).max(axis=0) + np.abs(ends).max(axis=0)
        is_exact = isinstance(program.numbers, Integers)
        rate = RateLimit(ends, program.numbers.conversion_error(reach) * (not is_exact))
    layers = {name: _real(layer) for name, layer in memory.layers.items()}
    tested = None if memory.starts is None else memory.starts * memory.measured_scale
    references = between(*control.reference_range * control.reference_scale)
    return MemoryCode(
        **MemoryCode.parts_of(program.controller.problem),
        measured=memory.measured * memory.measured_scale,
        accepted=np.array([program.state_lower, program.state_upper]) * program.state_scale,
        conversion=converting,
        layers=tuple(map(_real, program.layers)),
        first=layers.get("first"),
        correct=layers.get("correct"),
        predict=layers.get("predict"),
        gate=layers.get("gate"),
        rate=rate,
        resting=program.decode(control.resting_words[control.words.past][: extension.plant.inputs]),
        starts=real_starts(extension.plant.start, extension.tracking.sensors, tested, converting),
        reference_error=rounding_on(conversion(program, control.reference_scale), references).magnitude,
        stages={name: _real(layer) for name, layer in (guard.layers | {"rows": guard.rows}).items()}
        if guard
        else {},
    )


def plain_code(program: Program, substeps: int) -> PlainCode:
    """Premise: the program tests for its box of starts."""
    scale, tested = program.state_scale, program.required_region_test().box
    assert tested is not None
    accepted, layers = (
        np.array([program.state_lower, program.state_upper]) * scale,
        list(map(_real, program.layers)),
    )
    return PlainCode.of(
        program.controller.problem, accepted, conversion(program, scale), layers, tested * scale, substeps
    )
