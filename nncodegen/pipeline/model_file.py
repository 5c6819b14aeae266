"""model.json: the problem, the network and the Program, exactly as they were certified."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from nncodegen.arithmetic import Program, program_from_dict, program_to_dict
from nncodegen.certify.certificate import FORMAT_VERSION as CERTIFICATE_VERSION
from nncodegen.certify.certificate import Certificate
from nncodegen.check.record import Rejected
from nncodegen.check.wellformed import require_shapes
from nncodegen.model import Controller, InputError, Layer, Network, Polytope, Problem
from nncodegen.model.nonlinear import NonlinearPlant
from nncodegen.pipeline.folder import CERTIFICATE

MODEL = "model.json"
FORMAT_VERSION = 1


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return {field.name: getattr(value, field.name) for field in fields(value)}


def model_json(program: Program) -> str:
    stored = {
        "format_version": FORMAT_VERSION,
        "problem": program.controller.problem,
        "network": program.controller.network.layers,
        "program": program_to_dict(program),
    }
    return json.dumps(stored, default=_plain) + "\n"


def _read_json(path: Path, version: int) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError("", f"{error.strerror}; run `nncodegen build` to write it", str(path)) from None
    except (ValueError, RecursionError) as error:
        raise InputError("", f"it is not JSON ({error})", str(path)) from None
    found = stored.get("format_version") if isinstance(stored, dict) else None
    if found != version:
        raise InputError("format_version", f"it is {found}, and this nncodegen reads {version}", str(path))
    return dict(stored)


def read_certificate(folder: Path) -> Certificate:
    stored = _read_json(folder / CERTIFICATE, CERTIFICATE_VERSION)
    try:
        return Certificate.model_validate(stored)
    except ValueError:
        raise InputError("", "it is damaged", str(folder / CERTIFICATE)) from None


def stored_program(folder: Path) -> Program:
    """The Program in model.json, whether or not the certificate covers it."""
    stored = _read_json(folder / MODEL, FORMAT_VERSION)
    try:
        values, states = stored["problem"], len(stored["problem"]["A"])
        for key, size in (("state_set", states), ("input_set", len(values["R"]))):
            values[key] = Polytope(values[key]["F"] or np.zeros((0, size)), values[key]["g"])
        values["notes"] = tuple(values.get("notes", ()))
        if values.get("nonlinear"):
            values["nonlinear"] = NonlinearPlant(**values["nonlinear"])
        problem, network = Problem(**values), Network(tuple(Layer(**layer) for layer in stored["network"]))
        program = program_from_dict(Controller(problem, network), stored["program"])
        _hashes(program)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, ArithmeticError):
        raise InputError("", "it is damaged", str(folder / MODEL)) from None
    return program


def require_well_formed(program: Program, folder: Path) -> None:
    try:
        require_shapes(program.controller, program_to_dict(program))
    except Rejected as error:
        raise InputError("", str(error), str(folder / MODEL)) from None


def _hashes(program: Program) -> dict[str, str]:
    problem, network = program.controller.problem, program.controller.network
    return {"problem": problem.digest(), "network": network.digest(), "program": program.digest()}


def uncovered_parts(program: Program, certificate: Certificate) -> list[str]:
    """Which of "problem", "network" and "program" are not those that the certificate records."""
    renamed = program.controller.problem.name != certificate.name
    return [
        part
        for part, digest in _hashes(program).items()
        if certificate.hashes.get(part) != digest or (part == "problem" and renamed)
    ]


def read_program(folder: Path, certificate: Certificate) -> Program:
    """The stored Program, once its hashes are found to be those that the certificate records."""
    program = stored_program(folder)
    require_well_formed(program, folder)
    for part in uncovered_parts(program, certificate):
        raise InputError(part, f"it is not the one that {CERTIFICATE} covers", str(folder / MODEL))
    return program
