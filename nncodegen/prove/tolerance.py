"""The tolerance that a certificate states beside the verdict `exponentially_stable`."""

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.trusted.formats.certificate import Tolerance
from nncodegen.trusted.tolerance import NEGLIGIBLE, Distances, travel

MARGIN = 2.0
"""An end is mostly rounding, so a replay on another machine may bound it by this many times as much."""


def tolerance_of(problem: Problem, end: Distances, region: Array | None = None) -> Tolerance | None:
    """None unless the loop, which is proved to end within `end`, counts as reaching its equilibrium."""
    stated = end * MARGIN
    if not (np.isfinite(stated.joined).all() and stated.is_within(travel(problem, region) * NEGLIGIBLE)):
        return None
    return Tolerance(states=stated.states.tolist(), outputs=stated.outputs.tolist())
