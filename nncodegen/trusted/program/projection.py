"""The Euclidean projection onto a polytopic input set, in bounded time.

On each face of the set, both the projection and its optimality conditions are affine in the point. The code
evaluates the conditions of every face, takes the face whose worst condition is violated least, and applies that
face's map, pulled slightly towards the set point so that rounding cannot leave the set.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from nncodegen.model import Array, LinearSystem
from nncodegen.trusted.loading import counted
from nncodegen.trusted.program.layer import Stored, StoredLayer

if TYPE_CHECKING:
    from nncodegen.trusted.rigorous.faces import Faces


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


def input_faces(system: LinearSystem) -> "Faces":
    """Of its polytope of inputs. A box needs none, so their code is loaded only here."""
    from nncodegen.trusted.rigorous.faces import faces_of

    return counted(faces_of)(system.input_set, system.u_eq)
