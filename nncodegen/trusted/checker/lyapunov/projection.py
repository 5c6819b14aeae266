"""The code's projection onto a polytope of inputs: it applies the move of the face that seems to fit best."""

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.checker.layer import CheckedLayer, Range
from nncodegen.trusted.program.projection import Projection
from nncodegen.trusted.rejection import at, at_most, require, shaped
from nncodegen.trusted.rigorous.affine import Affine, between
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.faces import REACH, faces_of


class CheckedProjection:
    """Each move includes a `pull` towards the set point, so that rounding cannot leave the set.

    The gauge of a point is the largest share that it uses of any limit. If the chosen face's exact conditions are
    at most a `violation`, its exact move has a gauge of at most 1 + violation. The pull multiplies that by
    1 − pull, and the gauge of the rounding is added. The sum must not pass 1.
    """

    def __init__(
        self, loop: ClosedLoop, tables: Projection, format: str, last: CheckedLayer, points: Range
    ) -> None:
        self.faces = faces = faces_of(loop.input_set, loop.u_eq)
        self.conditions = CheckedLayer(tables.conditions, format)
        self.moves = CheckedLayer(tables.moves, format)
        self.pull, self.centers = shaped(tables.pull, faces.count), np.tile(loop.u_eq, faces.count)
        share = np.repeat(self.pull, loop.inputs)
        kept = 1 - Ball(share)
        self.pulled = Affine(
            faces.moves.weight * kept[:, None], faces.moves.bias * kept + Ball(share) * self.centers
        )
        self.scale = self.moves.scale[: loop.inputs]
        for name, layer in (("conditions", self.conditions), ("moves", self.moves)):
            with at(name):
                layer.require_one_clamp()
            require(layer.source_scale == last.scale, "a scale does not match the last layer's")
            layer.outputs(points)
        alike = (self.moves.scale == np.tile(self.scale, faces.count)).all()
        require(alike and len(set(self.conditions.scale)) == 1, "the faces differ in scale")

        everywhere = between(*(points.astype(float) * last.scale))
        rounding = (
            Ball(self.moves.error(self.pulled, everywhere).reshape(faces.count, -1)) @ faces.gauge.magnitude.T
        )
        gauge = (1 - Ball(self.pull)) * (1 + Ball(self._violation(everywhere)[0])) + rounding.upper.max(
            axis=1
        )
        at_most(gauge.upper, 1.0, "the share of an input limit that a move may use")
        corners, (floor, ceiling) = faces.vertices + loop.u_eq, self.moves.real_clamps()
        wide = (floor <= np.tile(corners.lower, faces.count)) & (
            np.tile(corners.upper, faces.count) <= ceiling
        )
        require(
            wide.all() and (share >= 0).all() and (share <= 1).all(), "a move is clamped or pulled too far"
        )

    def _violation(self, points: Ball) -> tuple[float, NDArray[np.intp]]:
        """A bound on the chosen face's exact conditions, and which faces can be chosen.

        The right face's exact conditions are at most zero, so the chosen one's are at most twice their error.
        """
        error, count = self.conditions.error(self.faces.conditions, points), self.faces.count
        computed = self.faces.conditions(points) + Ball(0 * error, error)
        least, most = (end.reshape(count, -1).max(axis=1) for end in (computed.lower, computed.upper))
        floor, ceiling = self.conditions.real_clamps()
        if most[0] <= 0 and (least[1:] > 0).all() and floor.max() < 0 < ceiling.min():
            return 0.0, np.zeros(1, int)
        violation = 2 * float(error.max())
        require(
            violation <= REACH and floor.max() < 0 and violation < ceiling.min(),
            "the conditions are too coarse",
        )
        return violation, np.flatnonzero(~(least > violation))

    def error(self, points: Ball) -> Array:
        """For each input, a bound on the distance from the exact projection, for stored points within `points`.

        It is the sum of three: from the projection to the chosen face's exact move (`Faces.distance`), from that
        move to its pulled form (pull times its distance from the set point), and the rounding of the stored move.
        """
        faces, (violation, possible) = self.faces, self._violation(points)
        rounding = self.moves.error(self.pulled, points).reshape(faces.count, -1)
        away = (faces.moves(points) - self.centers).magnitude.reshape(faces.count, -1)
        moved = (Ball(np.minimum(away, faces.extent(violation))) * self.pull[:, None] + rounding).upper
        return (Ball(moved[possible].max(axis=0)) + faces.distance(violation) * possible.any()).upper
