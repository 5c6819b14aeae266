"""The Euclidean projection onto a polytopic input set, in bounded time.

On each face of the set, both the projection and its optimality conditions are affine in the point. The code
evaluates the conditions of every face, takes the face whose worst condition is violated least, and applies that
face's map, pulled slightly towards the set point so that rounding cannot leave the set.
"""

from dataclasses import dataclass

import numpy as np

from nncodegen.arithmetic.errors import FormatError
from nncodegen.arithmetic.layer import Stored, StoredLayer
from nncodegen.arithmetic.numbers import Numbers
from nncodegen.model import Array, Problem
from nncodegen.numerics.affine import Affine
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.faces import REACH, Faces, faces_of


@dataclass(frozen=True, eq=False)
class Projection:
    """Two layers on the network's output, with their rows grouped by face. Face 0 is the interior.

    Args:
        conditions: For each face, one row for each half-space. All are at most zero where the face is the right one.
        moves: For each face, one row for each input.
        pull: For each face, the share of the way to the set point that its move includes.
    """

    conditions: StoredLayer
    moves: StoredLayer
    pull: Array

    def __call__(self, points: Stored) -> Stored:
        """The projection of each row, bit for bit as the generated code gives it."""
        shape = (len(points), len(self.pull))
        limits, inputs = len(self.conditions.bias) // shape[1], points.shape[1]
        chosen = self.conditions(points).reshape(*shape, limits).max(axis=2).argmin(axis=1)
        return np.asarray(self.moves(points).reshape(*shape, inputs)[np.arange(len(points)), chosen])

    def error(self, problem: Problem, points: Ball) -> Array:
        """For each input, a bound on the distance from the exact projection, for stored points within `points`."""
        faces = faces_of(problem.input_set, problem.u_eq)
        violation, possible = _violation(faces, self.conditions, points)
        if not violation <= REACH:
            return np.full(problem.inputs, np.inf)
        # The face's exact map lies within `distance` of the projection, and the stored one within `moved` of that.
        distance = faces.distance(violation) if possible[1:].any() else np.zeros(problem.inputs)
        rounding = self.moves.error(_pulled(faces, self.pull, problem.u_eq), points).reshape(faces.count, -1)
        away = (faces.moves(points) - np.tile(problem.u_eq, faces.count)).magnitude.reshape(faces.count, -1)
        moved = (Ball(np.minimum(away, faces.extent(violation))) * self.pull[:, None] + rounding).upper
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


def lower_projection(problem: Problem, numbers: Numbers, source_scale: Array, points: Ball) -> Projection:
    """The projection for stored points within `points`. Its result is proved to lie in the input set.

    In the gauge of the set about u_eq, the chosen face's exact map is at most 1 + violation. The pull shrinks
    that by a factor, and what is gained must cover the rounding of the move.
    """
    faces = faces_of(problem.input_set, problem.u_eq)
    scale = np.repeat(numbers.scale_for(np.ones(1)), faces.conditions.bias.shape[0])
    conditions = numbers.layer(faces.conditions, source_scale, points, scale)
    violation = _violation(faces, conditions, points)[0]
    scale = np.tile(numbers.scale_for(np.abs(problem.u_eq) + faces.extent(0.0)), faces.count)
    pull = np.zeros(faces.count)
    while violation <= REACH and pull.max() <= REACH:
        target = _pulled(faces, pull, problem.u_eq)
        moves = numbers.layer(target, source_scale, points, scale)
        rounding = Ball(moves.error(target, points).reshape(faces.count, -1)) @ faces.gauge.magnitude.T
        worst = Ball(rounding.upper.max(axis=1))
        if (((1 - Ball(pull)) * (1 + Ball(violation)) + worst).upper <= 1).all():
            return Projection(conditions, moves, pull)
        pull = np.maximum(1.25 * pull, 2.0 ** (np.ceil(4 * np.log2(violation + worst.mid) + 0.5) / 4))
    raise FormatError(f"{numbers.name} is too coarse to project the network's output onto this input set")
