"""A polyhedron of states, and the cells that cover it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.reachability.cuts import Cuts
from nncodegen.trusted.rigorous.ball import UNDERFLOW, Ball, inflated, rounding
from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.trusted.rigorous.matrices import solve

SWEEPS = 2
"""Of tightening a cell by each half-space."""


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The states w with lower ≤ rows · w ≤ upper.

    The first rows are a basis, with finite bounds. A cell is a box in the coordinates t = basis · w. The basis begins
    with the `constants`, which are rows of the identity.
    """

    rows: Ball
    lower: Array
    upper: Array
    constants: int

    @property
    def size(self) -> int:
        """The length of w."""
        return self.rows.shape[1]

    @property
    def root(self) -> Array:
        """The two corners of the cell that holds the whole set."""
        return np.array([self.lower, self.upper])[:, : self.size]

    @cached_property
    def inverse(self) -> Ball:
        """Takes t to w. Its radius is infinite unless the basis is one. A constant is its own coordinate, exactly."""
        basis = self.rows[: self.size]
        scale = np.diag(np.ldexp(1.0, -np.frexp(np.abs(basis.mid).max(axis=1))[1]))
        found, places = solve(Ball(scale) @ basis, Ball(scale)), basis.mid[: self.constants].argmax(axis=1)
        mid, radius = found.mid.copy(), found.radius.copy()
        mid[places], radius[places] = np.eye(self.constants, self.size), 0.0
        return Ball(mid, radius)

    def enclosures(self, lower: Array, upper: Array) -> Enclosures:
        """Of each cell. The rounding is a box b, which lies in the ellipsoid n · diag(b²). The constants have none."""
        boxes, inverse = Enclosures.of_boxes(lower, upper), self.inverse
        widths = np.einsum("cii->ci", boxes.generators)
        lost = inflated(
            (np.abs(boxes.center) + widths)
            @ (inverse.radius + rounding(self.size + 2) * np.abs(inverse.mid)).T,
            self.size + 4,
        )
        lost[:, self.rows.mid[: self.constants].argmax(axis=1)] = 0.0
        ellipsoid = (self.size * (1 + rounding(4)) * lost**2)[..., None] * np.eye(self.size)
        return Enclosures(boxes.center @ inverse.mid.T, inverse.mid * widths[:, None], ellipsoid)

    @cached_property
    def _half_spaces(self) -> tuple[Ball, Array]:
        """The further rows as N t ≤ b."""
        rows, rest = self.rows[self.size :] @ self.inverse, slice(self.size, None)
        ends = np.concatenate([self.upper[rest], -self.lower[rest]])
        return Ball.join([rows, -rows])[np.isfinite(ends)], ends[np.isfinite(ends)]

    def cuts(self, lower: Array, upper: Array) -> Cuts:
        """The half-spaces of each cell, in the coordinates of its enclosure."""
        boxes, (rows, ends) = Enclosures.of_boxes(lower, upper), self._half_spaces
        widths = np.einsum("cii->ci", boxes.generators)
        lost = (np.abs(boxes.center) + widths) @ (rows.radius + rounding(2) * np.abs(rows.mid)).T
        room = ends - Ball(boxes.center) @ rows.mid.T + inflated(lost, self.size + 4)
        return Cuts(rows.mid * widths[:, None], room.upper)

    def tightened(
        self, lower: Array, upper: Array, slack: float = 0.0
    ) -> tuple[Array, Array, NDArray[np.bool_]]:
        """Smaller cells that hold the same states of the set, and which cells hold none.

        If a · ξ ≤ b leaves s = b + ‖a‖₁ above its least value, then ξᵢ is within s / |aᵢ| of the end that gives that.
        With `slack`, a cell counts as empty only if it is so by that share of its width.
        """
        is_empty, error = np.zeros(len(lower), np.bool_), rounding(self.size + 8)
        for _ in range(SWEEPS if len(self._half_spaces[1]) else 0):
            (normals, room), span = self.cuts(lower, upper), upper - lower
            sizes = np.abs(normals).sum(axis=2)
            left = room + sizes + error * (np.abs(room) + sizes)
            is_empty |= (left < -slack * sizes).any(axis=1)
            with np.errstate(all="ignore"):
                shares = np.maximum(left, 0.0)[..., None] / (2 * np.abs(normals))
            rising, falling = (
                np.where(side, shares, 1.0).min(axis=1, initial=1.0) for side in (normals > 0, normals < 0)
            )
            margin = 4 * error * (np.abs(lower) + np.abs(upper)) + 4 * UNDERFLOW
            ends = (
                np.maximum(lower, upper - falling * span - margin),
                np.minimum(upper, lower + rising * span + margin),
            )
            is_empty |= (ends[0] - ends[1] > slack * span).any(axis=1)
            lower, upper = np.minimum(*ends), np.maximum(*ends)
        return lower, upper, is_empty


class Box(Polyhedron):
    """Its basis is the identity, so a cell's enclosure is the cell itself."""

    @staticmethod
    def between(lower: Array, upper: Array) -> "Box":
        """The states between these corners."""
        return Box(Ball(np.eye(len(lower))), lower, upper, constants=0)

    def enclosures(self, lower: Array, upper: Array) -> Enclosures:
        """No rounding is added, since the coordinates do not change."""
        return Enclosures.of_boxes(lower, upper)


def halves(lower: Array, upper: Array, axes: NDArray[np.intp]) -> tuple[Array, Array]:
    """The two halves of each box along its axis, next to each other. Together they cover it."""
    along = np.arange(lower.shape[1]) == axes[:, None]
    middle, shape = (lower + upper) / 2, (-1, lower.shape[1])
    return (
        np.stack([lower, np.where(along, middle, lower)], axis=1).reshape(shape),
        np.stack([np.where(along, middle, upper), upper], axis=1).reshape(shape),
    )


def finer(cells: tuple[Array, Array], axes: Iterable[int]) -> tuple[Array, Array]:
    """Every cell halved along each of these axes in turn."""
    for axis in axes:
        cells = halves(*cells, np.full(len(cells[0]), axis))
    return cells
