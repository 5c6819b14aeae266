"""The keys for a plant that is not exactly A and B: its vertices, or equations that are to be proved."""

import numpy as np

from nncodegen.model import Array, InputError, Problem
from nncodegen.mpc.start_runs import sample_box
from nncodegen.readers import schema
from nncodegen.readers.missing_start import with_starts
from nncodegen.readers.plant import Plant
from nncodegen.readers.sizes import check_size
from nncodegen.readers.values import Values, describe

MOST_VERTICES, MOST_RANGES = 256, 8
TRIED_STARTS = 200


def _matrix(field: str, given: object, own: Array, values: Values) -> Array:
    """As `own` if it is left out. A column or a row may be a plain list."""
    if given is None:
        return own
    found = values.array(field, given, fits=lambda table: table.size == own.size)
    if found.shape != own.shape and not (
        found.size == own.size and min(own.shape) == 1 and found.squeeze().ndim < 2
    ):
        raise InputError(field, f"expected {describe(own)} like plant.{field[-1]}, found {describe(found)}")
    return found.reshape(own.shape)


def read_vertices(table: schema.Plant, plant: Plant, values: Values) -> Array | None:
    if table.vertices is None:
        return None
    causes = {
        "the list is empty": not table.vertices,
        "they do not combine with a nonlinear plant. Give its parameters as ranges [low, high]": plant.nonlinear,
        "they are discrete-time matrices, and the plant is continuous. Give plant.A and B in discrete time too, or "
        'write plant.equations with ranges of parameters and prove = "equations"': plant.continuous,
    }
    for cause, applies in causes.items():
        if applies:
            raise InputError("plant.vertices", cause)
    check_size("plant.vertices", len(table.vertices), MOST_VERTICES, "vertices")
    return np.array(
        [
            np.hstack(
                [
                    _matrix(f"plant.vertices[{i}].{key}", getattr(vertex, key), getattr(plant, key), values)
                    for key in "AB"
                ]
            )
            for i, vertex in enumerate(table.vertices)
        ]
    )


def _require_enclosable(problem: Problem) -> None:
    """Every run passes its start and ends near the set point, so a fault there is one of the problem itself."""
    from nncodegen.mpc.enclosable import unenclosable

    assert problem.start is not None
    check_size("plant.parameters", problem.parameter_box.shape[1], MOST_RANGES, "parameters with a range")
    box = np.hstack([problem.start, problem.parameter_box, [problem.u_eq] * 2])
    points = np.vstack(
        [problem.with_parameters.set_point, sample_box(box, TRIED_STARTS, np.random.default_rng(0))]
    )
    if fault := unenclosable(problem, points):
        raise InputError(fault.field, f"{fault.cause} between the starts and the set point. {fault.advice}")


def with_uncertainty(problem: Problem) -> Problem:
    """Refuses what does not combine, and supplies starts if there are none."""
    if not problem.is_uncertain:
        return problem
    if problem.equations and not problem.input_set.is_box:
        raise InputError(
            "plant.prove", "it needs the input limits as u_min and u_max, and constraints.input is no box"
        )
    problem = with_starts(problem)
    if problem.equations:
        _require_enclosable(problem)
    return problem
