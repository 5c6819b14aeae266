"""Estimates the size of a subdivision from a few of its branches, as Knuth did for backtracking. It proves nothing."""

from typing import NamedTuple

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.rigorous.corridor import halves
from nncodegen.verify.query import Budget
from nncodegen.verify.search.following import Follower
from nncodegen.verify.search.subdivision import deepest

BEAM = 96
"""The failed cells of each depth that are halved. Each stands for those that are not."""
DEEP_LEVELS = 4


class Forecast(NamedTuple):
    """The steps of all cells together, and starts at which the tree is deepest."""

    work: float
    hardest: Array


def forecast(
    follower: Follower, root: Array, most_work: float, rng: np.random.Generator, budget: Budget
) -> Forecast:
    """The work is infinite if the tree does not end within `most_work`, or the time does."""
    lower, upper, weight, work, hardest = root[:1], root[1:], 1.0, 0.0, [root[:0]]
    for _ in range(deepest(root.shape[1])):
        found = follower((lower, upper))
        work, failed = work + weight * found.work, np.flatnonzero(found.steps < 0)
        if not len(failed):
            return Forecast(work, np.vstack(hardest[-DEEP_LEVELS:]))
        kept = rng.permutation(failed)[:BEAM]
        hardest.append(found.suspects[kept])
        if work > most_work or not budget.proceed():
            break
        weight *= len(failed) / len(kept)
        lower, upper = halves(lower[kept], upper[kept], found.axes[kept])
    return Forecast(np.inf, np.vstack(hardest[-DEEP_LEVELS:]))
