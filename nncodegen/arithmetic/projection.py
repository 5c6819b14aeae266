"""Chooses the constants of the projection onto a polytope of inputs, and bounds its rounding."""

import numpy as np

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.layer import Stored, StoredLayer
from nncodegen.trusted.program.numbers import Numbers
from nncodegen.trusted.program.projection import Projection
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.faces import REACH, Faces, faces_of

PULL_GROWTH = 1.25
"""The least factor on a pull that did not cover the rounding."""


def projection_error(projection: Projection, loop: ClosedLoop, points: Ball) -> Array:
    """For each input, a bound on the distance from the exact projection, for stored points within `points`."""
    faces = faces_of(loop.input_set, loop.u_eq)
    violation, possible = _violation(faces, projection.conditions, points)
    if not violation <= REACH:
        return np.full(loop.inputs, np.inf)
    # The face's exact map lies within `distance` of the projection, and the stored one within `moved` of that.
    distance = faces.distance(violation) if possible[1:].any() else np.zeros(loop.inputs)
    rounding = projection.moves.error(_pulled(faces, projection.pull, loop.u_eq), points).reshape(
        faces.count, -1
    )
    away = (faces.moves(points) - np.tile(loop.u_eq, faces.count)).magnitude.reshape(faces.count, -1)
    moved = (Ball(np.minimum(away, faces.extent(violation))) * projection.pull[:, None] + rounding).upper
    return (Ball(moved[possible].max(axis=0)) + distance).upper


def _violation(faces: Faces, conditions: StoredLayer, points: Ball) -> tuple[float, Stored]:
    """A bound on the chosen face's exact conditions, and the faces that can be chosen, within `points`.

    The right face's exact conditions are at most zero, so the chosen face's computed ones are at most their
    error. A clamp far from zero changes neither fact.
    """
    error = conditions.error(faces.conditions, points)
    computed = faces.conditions(points) + Ball(np.zeros(len(error)), error)
    least = computed.lower.reshape(faces.count, -1).max(axis=1)
    most = computed.upper.reshape(faces.count, -1).max(axis=1)
    ceiling = float((conditions.upper.astype(np.float64) * conditions.scale).min())
    if most[0] <= 0 and (least[1:] > 0).all():
        return 0.0, np.arange(faces.count) == 0
    violation = 2 * float(error.max())
    return (violation if violation < ceiling else np.inf), least <= violation


def _pulled(faces: Faces, pull: Array, center: Array) -> Affine:
    share = np.repeat(pull, len(center))
    kept = 1 - Ball(share)
    return Affine(
        faces.moves.weight * kept[:, None],
        faces.moves.bias * kept + Ball(share) * np.tile(center, faces.count),
    )


def lower_projection(loop: ClosedLoop, numbers: Numbers, source_scale: Array, points: Ball) -> Projection:
    """The projection for stored points within `points`. Its result is proved to lie in the input set.

    In the gauge of the set about u_eq, the chosen face's exact map is at most 1 + violation. The pull shrinks
    that by a factor, and what is gained must cover the rounding of the move.
    """
    faces = faces_of(loop.input_set, loop.u_eq)
    scale = np.repeat(numbers.scale_for(np.ones(1)), faces.conditions.bias.shape[0])
    conditions = numbers.layer(faces.conditions, source_scale, points, scale)
    violation = _violation(faces, conditions, points)[0]
    scale = np.tile(numbers.scale_for(np.abs(loop.u_eq) + faces.extent(0.0)), faces.count)
    pull = np.zeros(faces.count)
    while violation <= REACH and pull.max() <= REACH:
        target = _pulled(faces, pull, loop.u_eq)
        moves = numbers.layer(target, source_scale, points, scale)
        rounding = Ball(moves.error(target, points).reshape(faces.count, -1)) @ faces.gauge.magnitude.T
        worst = Ball(rounding.upper.max(axis=1))
        if (((1 - Ball(pull)) * (1 + Ball(violation)) + worst).upper <= 1).all():
            return Projection(conditions, moves, pull)
        pull = np.maximum(PULL_GROWTH * pull, 2.0 ** (np.ceil(4 * np.log2(violation + worst.mid) + 0.5) / 4))
    raise FormatError(f"{numbers.name} is too coarse to project the network's output onto this input set")
