"""Finds a norm in which a loop with a memory contracts at its equilibria."""

import numpy as np
import scipy

from nncodegen.model import Array
from nncodegen.mpc.common_norm import common_factor, spectral_radius
from nncodegen.mpc.modes import Modes
from nncodegen.prove.reachability.settings import Shrinking
from nncodegen.prove.tolerance import MARGIN, tolerance_of
from nncodegen.trusted.equilibria import LinearLoop, distances
from nncodegen.trusted.formats.certificate import Tolerance
from nncodegen.trusted.formats.reach_claims import EquilibriaStable
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.tolerance import Distances


def equilibria_stable(
    loop: Loop, maps: list[Affine], box: Array, modes: Modes
) -> tuple[EquilibriaStable, Tolerance] | None:
    """`box` bounds ξ."""
    linear = LinearLoop.on(loop, maps, box)
    if linear is None:
        return None
    closed = modes.rows @ linear.closed.mid @ np.linalg.inv(modes.rows)
    if spectral_radius(closed).max() >= 1:
        return None
    if len(closed) > 1:
        factor = common_factor(closed)[0] @ modes.rows
    else:
        factor = (
            np.linalg.cholesky(scipy.linalg.solve_discrete_lyapunov(closed[0].T, np.eye(len(box)))).T
            @ modes.rows
        )
    rate, end = linear.end(factor)
    is_linear = np.isfinite(end).all() and LinearLoop.on(loop, maps, np.maximum(box, MARGIN * end))
    if not is_linear or (tolerance := tolerance_of(loop.problem, Distances(*distances(loop, end)))) is None:
        return None
    return EquilibriaStable(rate=rate + (1 - rate) * Shrinking.REPLAY_MARGIN, factor=factor), tolerance
