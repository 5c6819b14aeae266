"""The Program as C99."""

import re
from typing import Any

import numpy as np

from nncodegen.arithmetic import Program, Status, region_test
from nncodegen.arithmetic.fixed import Integers
from nncodegen.arithmetic.floating import tiny
from nncodegen.arithmetic.known_answers import self_test_states
from nncodegen.arithmetic.region import RegionTest
from nncodegen.certify.certificate import Certificate
from nncodegen.emit.c_layers import CLayer, lanes, sum_dtype
from nncodegen.emit.c_tables import CHECKSUM_FACTOR, Table, checksum, literals, patterns
from nncodegen.model import Array, InputError
from nncodegen.templating import render


def covered_hashes(program: Program, certificate: Certificate) -> dict[str, str]:
    """The hashes with which every source is stamped.

    Raises:
        ValueError: The certificate does not cover this program.
    """
    problem = program.controller.problem
    name = problem.name
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise InputError("name", f"{name!r} is not a C identifier")
    hashes = {
        "problem": problem.digest(),
        "network": program.controller.network.digest(),
        "program": program.digest(),
    }
    if not certificate.certified or any(certificate.hashes.get(key) != hashes[key] for key in hashes):
        raise ValueError("the certificate does not cover this program")
    return hashes


def emit_c(program: Program, certificate: Certificate, hls: bool = False) -> dict[str, str]:
    """The text of `<name>.c` and `<name>.h`, by file name.

    Args:
        hls: In fixed point, write plain C with constant loop bounds and pragmas for high-level synthesis.

    Raises:
        ValueError: The certificate does not cover this program.
    """
    name, hashes = program.controller.problem.name, covered_hashes(program, certificate)
    fixed = isinstance(program.numbers, Integers)
    test = region_test(program, certificate.region.inner_ellipsoid)
    values: dict[str, Any] = {
        "program": program,
        "hashes": hashes,
        "status": Status,
        "fixed": fixed,
        "hls": hls and fixed,
        "p": name,
        "P": name.upper(),
        "T": program.c_type,
        "S": f"{sum_dtype(program).name}_t" if fixed else program.c_type,
        "lanes": lanes(program),
        "zero": literals(np.zeros(1, program.dtype))[0],
        "aligned": f" {name.upper()}_ALIGNED" if program.dtype == np.int16 and not hls else "",
        **_format_constants(program),
        **channels(program),
        **_layers_and_tables(program, test),
        "answers": _answers(program, test),
    }
    templates = {f"{name}.c": "c/source.c.j2", f"{name}.h": "c/header.h.j2"}
    return {file: render(template, file=file, **values) for file, template in templates.items()}


def _format_constants(program: Program) -> dict[str, Any]:
    if isinstance(program.numbers, Integers):
        return {"largest": program.numbers.largest}
    precision = np.finfo(program.dtype)
    landmarks = np.array([tiny(program.dtype), np.inf], program.dtype)
    return {
        "precision": precision,
        "word": f"uint{precision.bits}_t",
        "tiny": literals(landmarks[:1])[0],
        "tiny_bits": patterns(landmarks)[0],
        "infinity_bits": patterns(landmarks)[1],
        "magnitude_mask": f"0x{2 ** (precision.bits - 1) - 1:X}U",
    }


def channels(program: Program) -> dict[str, Any]:
    """The states and the inputs, as comments describe them."""

    def described(names: tuple[str, ...], units: tuple[str, ...], ends: Array, scales: Array) -> list[Any]:
        return [
            {
                "label": comment_text(name),
                "unit": f" {comment_text(unit)}".rstrip(),
                "lower": f"{lower:.7g}",
                "upper": f"{upper:.7g}",
                "scale": repr(scale),
                "exponent": int(np.log2(scale)),
            }
            for name, unit, lower, upper, scale in zip(names, units, *ends, scales.tolist(), strict=True)
        ]

    problem = program.controller.problem
    accepted = np.array([program.state_lower, program.state_upper]) * program.state_scale
    return {
        "states": described(problem.state_names, problem.state_units, accepted, program.state_scale),
        "inputs": described(
            problem.input_names, problem.input_units, program.input_range, program.input_scale
        ),
    }


def comment_text(text: str) -> str:
    """Free text made safe in a block comment: no comment marker, trigraph, line splice or invisible character."""
    text = "".join(character if character.isprintable() and character != "\\" else " " for character in text)
    return re.sub(r"(?<=[*/])(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def _layers_and_tables(program: Program, test: RegionTest) -> dict[str, Any]:
    def comment(index: int, inputs: int, outputs: int) -> str:
        last = " The biases include the shift." if index == len(program.layers) else ""
        return f"Layer {index}, from {inputs} to {outputs}.{last}"

    layers = [
        CLayer(program, f"layer{index}", layer, comment(index, *layer.weight.shape[::-1]))
        for index, layer in enumerate(program.layers, 1)
    ]
    others = {"region": CLayer(program, "region", test.layer, "Maps an ellipsoid in the region to a ball.")}
    if program.projection:
        others["conditions"] = CLayer(
            program, "condition", program.projection.conditions, "Each face's conditions."
        )
        others["moves"] = CLayer(program, "move", program.projection.moves, "The projection onto each face.")

    last = program.layers[-1]
    clamps = (
        "The box from which the projection starts."
        if program.projection
        else "The input limits, rounded inward."
    )
    tables = [
        Table("state_lower", program.state_lower, "The accepted range of the states."),
        Table("state_upper", program.state_upper),
        *([Table("set_point", program.fallback_state)] if program.dtype.kind == "f" else []),
        Table("output_lower", last.lower.astype(program.dtype), clamps),
        Table("output_upper", last.upper.astype(program.dtype)),
        *(table for layer in [*layers, *others.values()] for table in layer.tables),
        Table(
            "region_limit", test.limit.astype(sum_dtype(program)).reshape(1), "That ball's squared radius."
        ),
    ]
    # Hidden layers write to two buffers in turn.
    turns = [layers[:-1][turn::2] for turn in (0, 1)]
    return {
        "layers": layers,
        **others,
        "faces": len(program.projection.pull) if program.projection else 0,
        "buffers": [max(layer.padded for layer in turn) for turn in turns if turn],
        "tables": tables,
        "table_types": {table.c_type: table.values.itemsize == 8 for table in tables},
        "checksum": checksum(tables),
        "checksum_factor": CHECKSUM_FACTOR,
    }


def _answers(program: Program, test: RegionTest) -> list[tuple[list[str], list[str], int, int]]:
    states = self_test_states(program)
    inputs, status = program.evaluate(states)
    text = literals if program.dtype.kind == "i" else patterns
    rows = zip(states, inputs, status, test(states), strict=True)
    return [(text(x), text(u), int(code), int(inside)) for x, u, code, inside in rows]
