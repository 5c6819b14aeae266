"""Batches of cells: parts of the unit ball, each with what is already known about it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Array
from nncodegen.numerics.kernel import Indices, Mask, propose_support
from nncodegen.numerics.support import NO_CUT, Duals, dual_bound, propose, support

TOUCHING = 1e-10
"""A cut that the cell comes this near to is kept."""


@dataclass(frozen=True)
class Cells:
    """The first axis of every field runs over the cells.

    Args:
        normals, offsets: Half-spaces that contain the cell, padded with rows that cut nothing.
        lower, upper: Proved bounds on each unit's input over the cell.
        bound: Proved bounds on each row of the objective.
        piece: Which piece of each piecewise-affine law applies, where the roots fix one.
        depth: How often the cell's ancestors were examined.
        number: The cell's place in the order in which the search made cells.
    """

    normals: Array
    offsets: Array
    lower: Array
    upper: Array
    bound: Array
    piece: Indices
    depth: Indices
    number: Indices

    @staticmethod
    def roots(normals: Array, offsets: Array, piece: Indices | None = None) -> "Cells":
        """Cells of which nothing is known yet but their half-spaces."""
        count = len(offsets)
        nothing = np.zeros((count, 0))
        piece = np.zeros((count, 0), np.int64) if piece is None else piece
        unknown = np.full((count, 1), np.inf)
        return Cells(
            normals, offsets, nothing, nothing, unknown, piece, np.zeros(count, int), np.arange(count)
        )

    @staticmethod
    def join(batches: Sequence["Cells"]) -> "Cells":
        """One batch of them all, with each field padded to the widest."""
        if len(batches) == 1:
            return batches[0]

        def stacked(field: str, fill: float) -> Array:
            parts = [getattr(batch, field) for batch in batches]
            width = max(part.shape[1] for part in parts)
            joined, start = np.full((sum(map(len, parts)), width, *parts[0].shape[2:]), fill), 0
            for part in parts:
                joined[start : start + len(part), : part.shape[1]] = part
                start += len(part)
            return joined

        return Cells(
            stacked("normals", 0.0),
            stacked("offsets", NO_CUT),
            stacked("lower", -np.inf),
            stacked("upper", np.inf),
            stacked("bound", np.inf),
            np.concatenate([batch.piece for batch in batches]),
            np.concatenate([batch.depth for batch in batches]),
            np.concatenate([batch.number for batch in batches]),
        )

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, index: Indices | Mask | slice) -> "Cells":
        return Cells(*(field[index] for field in vars(self).values()))

    @property
    def dimension(self) -> int:
        """Of the ball, which is the number of states."""
        return int(self.normals.shape[2])

    @property
    def nbytes(self) -> int:
        """The memory that the batch takes."""
        return sum(field.nbytes for field in vars(self).values())

    def support(self, cell: Indices, directions: Array, enough: Array | None = None) -> tuple[Array, Array]:
        """A proved bound on each direction over the cell of its place, and a point that nearly attains it."""
        return support(self.normals, self.offsets, cell, directions, enough)

    def propose(self, cell: Indices, directions: Array, enough: Array | None = None) -> Duals:
        """The kernel's unchecked multipliers for the same."""
        return propose(self.normals, self.offsets, cell, directions, enough)

    def dual_bound(self, cell: Indices, directions: Array, duals: Duals) -> Array:
        """The bound that any such multipliers prove."""
        return dual_bound(self.normals, self.offsets, cell, directions, duals)

    def cut(self, normals: Array, offsets: Array) -> "Cells":
        """The cells with more half-spaces each."""
        return replace(
            self,
            normals=np.concatenate([self.normals, normals], axis=1),
            offsets=np.concatenate([self.offsets, offsets], axis=1),
        )

    def farthest(self, directions: Array, wanted: Mask) -> Array:
        """Unchecked maximisers of each cell's wanted directions; zero for the rest."""
        cell, points = np.nonzero(wanted)[0], np.zeros(directions.shape)
        never = np.full(len(cell), -np.inf)
        points[wanted] = propose_support(self.normals, self.offsets, cell, directions[wanted], never)[2]
        return points

    def extremes(self) -> Array:
        """Each cell's farthest points along the axes, forwards and then backwards."""
        n = self.dimension
        axes = np.broadcast_to(np.vstack([np.eye(n), -np.eye(n)]), (len(self), 2 * n, n))
        return self.farthest(axes, np.ones(axes.shape[:2], np.bool_))

    def centers(self) -> Array:
        """A point inside each cell that has an interior: a mean of points far from each of its sides."""
        real = self.offsets < NO_CUT
        points = np.concatenate([self.extremes(), self.farthest(-self.normals, real)], axis=1)
        weights = np.hstack([np.ones((len(self), 2 * self.dimension)), real])
        weights *= 2 + np.sin(np.arange(weights.shape[1]) ** 2)  # uneven, to stay off planes of symmetry
        return np.asarray(np.einsum("bk,bkn->bn", weights, points) / weights.sum(axis=1, keepdims=True))

    def useful_cuts(self, thorough: Mask) -> Mask:
        """All but padding and, where `thorough`, half-spaces that seem not to touch the cell."""
        keep = self.offsets < NO_CUT
        tested = keep & thorough[:, None]
        if tested.any():
            reach = np.einsum("bkn,bkn->bk", self.farthest(self.normals, tested), self.normals)
            keep &= ~tested | (reach > self.offsets - TOUCHING)
        return keep

    def tidied(self, thorough: Mask) -> "Cells":
        """With their `useful_cuts` alone."""
        return self.only(self.useful_cuts(thorough))

    def only(self, keep: Mask) -> "Cells":
        """With these cuts alone. Dropping a half-space can only enlarge a cell, so any choice is sound."""
        order = np.argsort(~keep, axis=1, kind="stable")[:, : max(1, keep.sum(axis=1).max(initial=0))]
        index = np.arange(len(self))[:, None], order
        normals = np.where(keep[index][..., None], self.normals[index], 0.0)
        return replace(self, normals=normals, offsets=np.where(keep[index], self.offsets[index], NO_CUT))
