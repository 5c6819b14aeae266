"""How much of the range in which the MPC works is certified. It is sampled, and no claim rests on it."""

import numpy as np
from numpy.typing import NDArray

from nncodegen.harness.stimuli import share_in_region
from nncodegen.model import Array, Problem
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.mpc.start_runs import RUN_AWAY, limit_shares
from nncodegen.prove.lyapunov.effort import sampling_share
from nncodegen.prove.lyapunov.region import sample_region
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.verify.query import Budget

RAYS, FEWEST_RAYS = 60, 10
"""Enough for a rough figure. A large MPC gets fewer."""
FARTHEST, BISECTIONS = 64.0, 5
"""Along each ray, the edge of the MPC's range is sought up to this many times as far out as the region's."""
MOST_STEPS = 300
"""After these, a run counts as working if it has come nearer."""
SMALL_SHARE = 0.5
"""Below this, the user is told about [start]."""


def _works(
    problem: Problem, mpc: ReferenceMpc, certificate: Certificate, x: Array, budget: Budget
) -> NDArray[np.bool_]:
    """Whether the MPC stays feasible from each state until it is in the region's ellipsoid, or at least heads there."""
    P, level = np.array(certificate.region.P), certificate.region.level

    def size(states: Array) -> Array:
        return np.asarray(np.einsum("bi,bi->b", (states - problem.x_eq) @ P, states - problem.x_eq) / 2)

    works, going, first = np.zeros(len(x), np.bool_), np.arange(len(x)), size(x)
    for step in range(MOST_STEPS):
        x = problem.design.step(x, mpc(x))
        now = size(x)
        works[going] = now < first[going]
        under_way = (now > level) & (now < RUN_AWAY * first[going])
        works[going[now <= level]] = True
        x, going = x[under_way], going[under_way]
        if not len(x) or not budget.proceed(step):
            break
    return works


def working_share(
    problem: Problem, mpc: ReferenceMpc, certificate: Certificate, rng: np.random.Generator, budget: Budget
) -> float | None:
    """The region's volume over that range's, which is taken to be star-shaped. None if the time runs out.

    A ray through a uniform sample of the region stands for its share of the region, times (how far it works)ⁿ.
    """
    count = max(FEWEST_RAYS, int(RAYS * sampling_share(problem.design)))
    rays = sample_region(problem, certificate, count, rng) - problem.x_eq
    sizes = np.einsum("bi,bi->b", rays @ certificate.region.P, rays) / 2
    rays *= np.sqrt(certificate.region.level / sizes)[:, None]
    rays *= share_in_region(problem, certificate, rays)[:, None]
    to_limits = 1 / np.maximum(limit_shares(problem.loop, problem.x_eq + rays).max(axis=1), 1 / FARTHEST)
    low, high = np.zeros(count), np.log(np.maximum(to_limits, 1.0))
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        works = _works(problem, mpc, certificate, problem.x_eq + np.exp(middle)[:, None] * rays, budget)
        low, high = np.where(works, middle, low), np.where(works, high, middle)
        if not budget.remaining:
            return None
    return float(1 / np.exp(problem.states * (low + high) / 2).mean())
