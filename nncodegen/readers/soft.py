"""The [constraints.soft] table: limits that may be broken, at a price."""

import numpy as np

from nncodegen.model import InputError, Polytope
from nncodegen.model.soft_limits import SoftLimits
from nncodegen.readers import schema
from nncodegen.readers.dynamics import Dynamics
from nncodegen.readers.limits import read_ends
from nncodegen.readers.values import Values

KEY = "constraints.soft"


def read_soft(file: schema.ProblemFile, dynamics: Dynamics, values: Values) -> SoftLimits | None:
    """Those of the states, and then those of the outputs."""
    if (table := file.constraints.soft) is None:
        return None
    outputs, size = dynamics.outputs, len(dynamics.point)
    boxes = {"state": Polytope.box(*read_ends(KEY, table, "x", "state", dynamics.own, values))}
    limits = Polytope(boxes["state"].F @ np.eye(dynamics.own, size), boxes["state"].g)
    if outputs:
        boxes["output"] = Polytope.box(*read_ends(KEY, table, "y", "output", len(outputs.C), values))
        limits = limits.intersection(outputs.rows_within(boxes["output"], values)[0])
    if not len(limits.g):
        raise InputError(KEY, "it has no limit. Give x_min, x_max, y_min or y_max")
    names = tuple(
        values.labels(kind, box.dimension)[0][np.abs(row).argmax()]
        for kind, box in boxes.items()
        for row in box.F
    )
    return SoftLimits(limits.F, limits.g, np.full(len(names), table.weight), names)
