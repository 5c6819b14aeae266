"""The limits in deviations from the set point."""

import numpy as np

from nncodegen.model import Array, LinearSystem, Polytope
from nncodegen.trusted.program.projection import input_faces
from nncodegen.trusted.rejection import require
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.limits import clearance


def inside_clearance(limits: Polytope, center: Array) -> Ball:
    """The distance to each limit, once the centre is found to lie strictly inside."""
    left = clearance(limits, center)
    require(left.lower > 0, "the set point is not inside a limit")
    return left


def shares(limits: Polytope, center: Array) -> Ball:
    """Rows r such that the limits are r · deviation ≤ 1."""
    return limits.F / inside_clearance(limits, center)[:, None]


def input_shares(system: LinearSystem) -> Ball:
    """Rows that give the share of each input limit which a deviation of u uses."""
    return shares(system.input_set, system.u_eq)


def input_widths(system: LinearSystem) -> Array:
    """A bound on each |u − u_eq|."""
    if system.input_set.is_box:
        return np.asarray((Ball(system.input_set.axis_limits()) - system.u_eq).magnitude.max(axis=0))
    return input_faces(system).extent(0.0)
