"""Estimates the size of a subdivision from a few of its branches, as Knuth did for backtracking. It proves nothing."""

from typing import NamedTuple

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.reachability.polyhedron import halves
from nncodegen.verify.query import Budget
from nncodegen.verify.search.following import Follower

BEAM = 96
"""The failed cells of each depth that are halved. Each stands for those that are not."""
DEEP_LEVELS, BUSY_LEVELS = 4, 5
"""How many of the deepest and of the busiest depths give their starts to the forecast."""
DEEPEST, DEPTH_PER_STATE = 40, 12
"""Enough to halve every state a dozen times, and a few of them far more."""


def deepest(states: int) -> int:
    """The depth at which a subdivision is given up."""
    return DEEPEST + DEPTH_PER_STATE * states


class Forecast(NamedTuple):
    """The steps of all cells together, starts at which the tree is deepest, and others where most of the work is."""

    work: float
    hardest: Array
    busiest: Array


def forecast(
    follower: Follower,
    lower: Array,
    upper: Array,
    most_work: float,
    rng: np.random.Generator,
    budget: Budget,
    beam: int = BEAM,
) -> Forecast:
    """Of the tree below these cells. The work is infinite if it does not end within `most_work`, or the time does."""
    weight, work, hardest, efforts = 1.0, 0.0, [lower[:0]], [0.0]

    def result(total: float) -> Forecast:
        busiest = [hardest[depth] for depth in np.argsort(efforts)[-BUSY_LEVELS:]]
        return Forecast(total, np.vstack(hardest[-DEEP_LEVELS:]), np.vstack(busiest))

    for _ in range(deepest(lower.shape[1])):
        found = follower((lower, upper))
        work, failed = work + weight * found.work, np.flatnonzero(found.steps < 0)
        if not len(failed):
            return result(work)
        kept = rng.permutation(failed)[:beam]
        hardest.append(found.suspects[kept])
        efforts.append(weight * len(failed))
        if work > most_work or not budget.proceed():
            break
        weight *= len(failed) / len(kept)
        lower, upper = halves(lower[kept], upper[kept], found.axes[kept])
    return result(np.inf)
