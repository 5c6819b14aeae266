"""What a stored model may say at all. The proof and the emitters must read the same thing in it.

NumPy would broadcast a short array where the C would read past it, so every shape is exact.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from nncodegen.check.record import Record, at, numbers, require
from nncodegen.model import Controller, Problem
from nncodegen.numerics.faces import faces_of


def _shaped(entries: Any, **shapes: tuple[int, ...]) -> None:
    for key, shape in shapes.items():
        with at(key):
            numbers(entries[key], *shape)


def _require_problem(problem: Problem) -> None:
    n, m = numbers(problem.B, -1, -1).shape
    fields = vars(problem)
    _shaped(fields, A=(n, n), B=(n, m), Q=(n, n), R=(m, m), x_eq=(n,), u_eq=(m,))
    if problem.terminal_weight is not None:
        _shaped(fields, terminal_weight=(n, n))
    for key, size in (("state_set", n), ("input_set", m)):
        with at(key):
            rows = len(fields[key].F)
            _shaped(vars(fields[key]), F=(rows, size), g=(rows,))
    for key in ("process_disturbance", "measurement_noise", "set_point_residual"):
        with at(key):
            require(numbers(fields[key], n) >= 0, "a half-width is negative")
    require(type(problem.horizon) is int and problem.horizon > 0, "the horizon is no positive whole number")
    require(problem.terminal_set in ("none", "lqr"), "the terminal set is unknown")


def _require_layer(entry: Record, outputs: int, inputs: int) -> None:
    each = [
        "bias",
        "lower",
        "upper",
        "scale",
        *["accumulator_lower", "accumulator_upper"] * ("shift" in entry),
    ]
    _shaped(entry, weight=(outputs, inputs), source_scale=(inputs,), **dict.fromkeys(each, (outputs,)))
    require(type(entry.get("shift", 0)) is int, "the shift is no whole number")


def require_shapes(controller: Controller, program: Record) -> None:
    """Every array is finite, and has the shape that the plant and the network give it."""
    problem, network = controller.problem, controller.network
    with at("problem"):
        _require_problem(problem)
    n, m = problem.B.shape
    widths = pairwise([n, *network.hidden, m])
    for index, (layer, (inputs, outputs)) in enumerate(zip(network.layers, widths, strict=True), 1):
        with at(f"network: layer {index}"):
            _shaped(vars(layer), weight=(outputs, inputs), bias=(outputs,))

    with at("program"):
        _shaped(program, state_lower=(n,), state_upper=(n,))
        if "working_range" in program:
            _shaped(program, working_range=(2, n))
        live = [len(numbers(units, -1)) for units in program["live_units"]]
        depths = {len(live), len(network.hidden), len(program["layers"]) - 1}
        require(len(depths) == 1, "it has not the layers of the network")
        for index, (inputs, outputs) in enumerate(pairwise([n, *live, m])):
            with at(f"layer {index + 1}"):
                _require_layer(program["layers"][index], outputs, inputs)
        if tables := program["projection"]:
            with at("projection"):
                faces = faces_of(problem.input_set, problem.u_eq)
                _shaped(tables, pull=(faces.count,))
                _require_layer(tables["conditions"], *faces.conditions.weight.shape)
                _require_layer(tables["moves"], *faces.moves.weight.shape)


def require_emitted_clamps(program: Record) -> None:
    """The C has a table of clamps for the last layer alone.

    Its kernels clamp a hidden unit at zero and at the end of the format. Other layers get one pair each.
    """
    format = program["format"]
    largest = 2 ** (int(format[3:]) - 1) - 1 if format.startswith("int") else float(np.finfo(format).max)
    for index, layer in enumerate(program["layers"][:-1], 1):
        require(
            (np.array(layer["lower"]) == 0) & (np.array(layer["upper"]) == largest),
            f"layer {index} has a clamp that the generated code does not apply",
        )
    for key in ("conditions", "moves") if program["projection"] else ():
        with at(f"projection: {key}"):
            require_one_clamp(program["projection"][key])


def require_one_clamp(layer: Record) -> None:
    require(
        len(set(layer["lower"])) == len(set(layer["upper"])) == 1,
        "its clamps differ, and the generated code applies the first to all",
    )
