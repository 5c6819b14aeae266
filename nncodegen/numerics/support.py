"""The support function of the unit ball cut by half-spaces: the one formula that every search bound rests on."""

from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use, which saves worker processes half a second

from nncodegen.model import Array, Polytope
from nncodegen.numerics.kernel import Indices, propose_support
from nncodegen.trusted.rigorous.ball import UNDERFLOW, Ball, rounding
from nncodegen.trusted.rigorous.limits import clearance

NO_CUT = 2.0
"""The offset of a padding row: the whole ball meets it."""


class Duals(NamedTuple):
    """For each direction: some rows of its cell, their multipliers, and a point that nearly attains the bound."""

    rows: Indices
    multipliers: Array
    points: Array


def propose(
    normals: Array, offsets: Array, cell: Indices, directions: Array, enough: Array | None = None
) -> Duals:
    """The kernel's guess. The work on a direction may stop once its bound is at most `enough`."""
    enough = np.full(len(cell), -np.inf) if enough is None else enough
    rows, multipliers, points = propose_support(normals, offsets, cell, directions, enough)
    return Duals(np.clip(rows, 0, offsets.shape[1] - 1), np.maximum(multipliers, 0.0), points)


def dual_bound(normals: Array, offsets: Array, cell: Indices, directions: Array, duals: Duals) -> Array:
    """A proved upper bound on each direction over its cell; -inf where the cell is proved to be empty.

    Cell i is {‖y‖ ≤ 1, normals[i] · y ≤ offsets[i]}, with rows as `unit_cuts` gives them. For any λ ≥ 0,
    cᵀy ≤ bᵀλ + ‖c − Aᵀλ‖ there.
    """
    n, multipliers = directions.shape[1], duals.multipliers
    rows = duals.rows + offsets.shape[1] * cell[:, None]
    residual = directions - (multipliers[:, None] @ normals.reshape(-1, n).take(rows, axis=0))[:, 0]
    length = np.sqrt(np.einsum("qn,qn->q", directions, directions))
    bound = np.einsum("qk,qk->q", multipliers, offsets.take(rows))
    bound += np.sqrt(np.einsum("qn,qn->q", residual, residual))
    # No term passes through more than 2n + 8 operations, and |b| + ‖a‖ ≤ 4 for every row. The rest is a margin
    # for a replay, which sums over all rows.
    bound += rounding(4 * n + 32) * (4 * multipliers.sum(axis=1) + length) + UNDERFLOW
    over_ball = length * (1 + rounding(n + 4)) + UNDERFLOW
    return np.where(bound < -over_ball, -np.inf, np.fmin(bound, over_ball))


def support(
    normals: Array, offsets: Array, cell: Indices, directions: Array, enough: Array | None = None
) -> tuple[Array, Array]:
    """A proved upper bound on each direction over its cell, and a point that nearly attains it."""
    duals = propose(normals, offsets, cell, directions, enough)
    return dual_bound(normals, offsets, cell, directions, duals), duals.points


def unit_cuts(normals: Ball, offsets: Ball) -> tuple[Array, Array]:
    """Rows of length at most about 1, with offsets in [-2, 2], that the ball's part of each half-space meets."""
    length = np.linalg.norm(normals.mid, axis=-1)
    scale = 1 / np.maximum(np.maximum(length, np.abs(offsets.mid) / 4), 2.0**-200)
    scaled = normals * scale[..., None]
    limit = offsets * scale + Ball(scaled.radius).sum() * 3.0
    limit = Ball(limit.mid, 3 * limit.radius).upper  # thrice, so that a replay's own cut is no weaker
    usable = np.isfinite(limit) & np.isfinite(length)
    limit = np.where(usable, np.clip(limit, -NO_CUT, NO_CUT), NO_CUT)
    return np.where(usable[..., None], scaled.mid, 0.0), limit


def half_widths(polytope: Polytope, center: Array) -> Array:
    """Proved h with |x − center| ≤ h on a polytope that holds `center` inside; all infinite if that fails.

    Linear programs guess a box, and the support function then bounds the polytope's part in a ball twice as
    large. If that part stays clear of the sphere, convexity leaves nothing outside it.
    """
    if polytope.is_box:
        lower, upper = polytope.axis_limits()
        return np.asarray(np.maximum((Ball(upper) - center).upper, (center - Ball(lower)).upper))
    n = polytope.dimension
    unbounded = np.full(n, np.inf)
    to_limits = clearance(polytope, center)
    rows = polytope.F / to_limits.mid[:, None]
    unit = 1 / np.maximum(np.abs(rows).max(axis=0), UNDERFLOW)
    axes = np.vstack([np.eye(n), -np.eye(n)])
    results = [
        scipy.optimize.linprog(-axis, rows * unit, np.ones(len(rows)), bounds=(None, None)) for axis in axes
    ]
    if any(result.status != 0 for result in results):
        return unbounded
    radius = (
        2 * np.sqrt(n) * unit * np.reshape([-(result.fun or 0.0) for result in results], (2, n)).max(axis=0)
    )
    normals, offsets = unit_cuts(Ball(polytope.F) * radius, to_limits)
    reach = (
        support(normals[None], offsets[None], np.zeros(2 * n, np.int64), axes)[0].reshape(2, n).max(axis=0)
    )
    return (Ball(reach) * radius).upper if Ball(reach).length() < 1 else unbounded
