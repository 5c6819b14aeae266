"""The range of readings that the code accepts, where reachability confirms that no run leaves it."""

import numpy as np
import scipy

from nncodegen.model import Array, ClosedLoop
from nncodegen.model.polytope import share_rows
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.numbers import Numbers
from nncodegen.trusted.rigorous.ball import round_up
from nncodegen.trusted.rigorous.digits import upward

SOLVED, DIGITS = 1e-7, 6
"""A linear program's result is widened by this share, and rounded so that its last bits do not reach the code."""
SPARE_BITS = 16
"""A word of this length gives one bit of its resolution to reach a limit."""


def _largest(plant: ClosedLoop, row: Array) -> float:
    """Of row · x inside the state limits. A limit on that very row is taken as it was typed."""
    limits, center = plant.state_set, float(row @ plant.x_eq)
    typed = float(limits.g[(row == limits.F).all(axis=1)].min(initial=np.inf))
    if not len(limits.g) or (limits.is_box and np.count_nonzero(row) == 1 and np.abs(row).sum() == 1):
        return typed
    shares = share_rows(limits, plant.x_eq)
    sizes = np.abs(shares).max(axis=0)
    if not row.any() or row[sizes == 0].any():
        return typed
    used = sizes > 0
    goal = row[used] / sizes[used]
    found = scipy.optimize.linprog(
        -goal / np.abs(goal).max(), shares[:, used] / sizes[used], np.ones(len(shares)), bounds=(None, None)
    )
    if found.status or found.x is None:
        return typed
    return min(typed, center + float(upward(goal @ found.x * (1 + SOLVED), DIGITS)))


def possible_readings(plant: ClosedLoop, sensors: Array, noise: Array) -> Array:
    """Two rows around what each sensor can read, noise included, of a state inside its limits. They may be infinite."""
    most = np.array([[_largest(plant, sign * row) for row in sensors] for sign in (-1.0, 1.0)])
    return np.asarray(np.where(noise > 0, round_up(most + noise), most) * [[-1], [1]] + 0.0)


def accepted_readings(numbers: Numbers, possible: Array, needed: Array, affordable: Array) -> Array:
    """All that is possible, unless that would cost too much resolution. Then, and with no limit, what the runs need.

    Args:
        affordable: The range at which the resolution is still fine enough. Each argument has two rows.
    """
    kept = np.array([np.maximum(possible[0], needed[0]), np.minimum(possible[1], needed[1])])
    fits = np.array(
        [
            possible[0] >= np.minimum(affordable[0], needed[0]),
            possible[1] <= np.maximum(affordable[1], needed[1]),
        ]
    )
    if isinstance(numbers, Integers):
        room = numbers.scale_for(np.abs(np.where(fits, possible, kept)).max(axis=0)) * (numbers.largest - 2)
        fits |= np.abs(possible) < room * (2 if numbers.bits >= SPARE_BITS else 1)
    return np.where(fits & np.isfinite(possible), possible, kept)
