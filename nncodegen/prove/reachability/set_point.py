"""Finds norms in which the loop contracts near the set point. `trusted.reachability.contracting` has the argument."""

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.common_norm import common_factor, spectral_radius
from nncodegen.prove.reachability.plant_runs import PlantRuns
from nncodegen.prove.reachability.settings import Norms, Shrinking
from nncodegen.prove.summary import equilibrium_moves
from nncodegen.prove.tolerance import MARGIN, tolerance_of
from nncodegen.trusted.formats.certificate import Tolerance
from nncodegen.trusted.formats.reach_claims import SetPointStable
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.contracting import NearSetPoint, extent
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.tolerance import NEGLIGIBLE, Distances, travel
from nncodegen.verify.query import Budget

Stable = tuple[SetPointStable, Tolerance]


def _halvings(sampled: PlantRuns, count: int) -> list[int]:
    """Each is along the parameter whose part then moves the loop's matrix most."""
    box, halvings = sampled.problem.parameter_box, list[int]()
    assert sampled.modes is not None
    if not count:
        return halvings
    ends = box.mean(axis=0) + np.diag(np.ptp(box, axis=0) / 2)
    zero, rows = np.zeros((len(ends) + 1, sum(sampled.problem.plant.B.shape))), sampled.modes.rows
    slopes = sampled.plants.slopes(zero, np.vstack([ends, box.mean(axis=0)]))
    moves = (slopes[:-1] - slopes[-1]) @ np.vstack([np.eye(len(rows)), sampled.gain])
    effects = np.linalg.norm(rows @ moves @ np.linalg.inv(rows), axis=(1, 2))
    effects += effects.max(initial=0.0) / 16
    for _ in range(count):
        halvings.append(int(effects.argmax()))
        effects[halvings[-1]] /= 2
    return halvings


def _claim(loop: Loop, maps: list[Affine], box: Array, halvings: list[int]) -> Stable | None:
    if (near := NearSetPoint.on(loop, maps, box, halvings)) is None:
        return None
    closed = near.closed(np.tile(np.diag(1 / box), (2 ** len(halvings), 1, 1))).mid
    if not np.isfinite(closed).all() or spectral_radius(closed).max() >= 1:
        return None
    factors = np.array([common_factor(each, Norms.ENOUGH)[0] for each in closed])
    factors = (
        factors
        / box
        / (Norms.BALL_MARGIN * np.linalg.norm(np.abs(factors).sum(axis=2), axis=1))[:, None, None]
    )
    reach = Norms.BALL_MARGIN * extent(factors)
    is_accepted = (np.abs(loop.measured - loop.plant.x_eq) > reach).all()
    if not is_accepted or (near := NearSetPoint.on(loop, maps, reach, halvings)) is None:
        return None
    rate, end = near.ends(factors)
    tolerance = tolerance_of(loop.problem, Distances(end, np.zeros(0)))
    if tolerance is None or not (MARGIN * end <= reach).all():
        return None
    return SetPointStable(
        rate=rate + (1 - rate) * Shrinking.REPLAY_MARGIN, halvings=halvings, factors=factors
    ), tolerance


def set_point_stable(
    sampled: PlantRuns, loop: Loop, maps: list[Affine], box: Array, budget: Budget
) -> Stable | None:
    """With as few parts of the parameters' box as will do."""
    box = np.maximum(box, Norms.LEAST_BALL * NEGLIGIBLE * travel(loop.problem).states)
    has_parts = sampled.problem.parameter_box.size > 0
    for count in (
        range(0, Norms.MOST_HALVINGS + 1, 2) if has_parts and not equilibrium_moves(sampled.problem) else [0]
    ):
        if count and 2 ** (count + sampled.problem.parameter_box.shape[1]) > Norms.MOST_CORNERS:
            break
        if (claim := _claim(loop, maps, box, _halvings(sampled, count))) or not budget.proceed(count):
            return claim
    return None
