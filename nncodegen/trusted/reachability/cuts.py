"""Half-spaces that cut a cell, and what they take off the bounds of its enclosures.

A state of a cell has coordinates ξ with |ξ| ≤ 1, and keeps them as the weights of the first generators at every later
step. If it also has Nξ ≤ b, then for any multipliers λ ≥ 0, g · ξ ≤ ‖g − λᵀN‖₁ + λᵀb in place of ‖g‖₁. So a cell that
straddles the edge of a set is not failed for the part that lies outside.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.reachability.simplex import multipliers
from nncodegen.trusted.rigorous.ball import UNDERFLOW, rounding

MOST_PLANES = 12


class Cuts(NamedTuple):
    """For each cell, N and b."""

    normals: Array
    room: Array

    def of(self, cells: NDArray[np.intp] | slice) -> "Cuts":
        """Those of some of the cells."""
        return Cuts(self.normals[cells], self.room[cells])

    @np.errstate(over="ignore")
    def deepest(self) -> "Cuts":
        """For each cell, only those that cut most off it. Leaving one out is sound."""
        shares = self.room / (np.abs(self.normals).sum(axis=2) + UNDERFLOW)
        count = min(MOST_PLANES, (shares < 1).sum(axis=1).max(initial=0))
        kept = np.arange(len(shares))[:, None], np.argsort(shares, axis=1, kind="stable")[:, :count]
        return Cuts(self.normals[kept], self.room[kept])

    def savings(self, slopes: Array) -> Array:
        """For each cell and its row g of `slopes`, how far g · ξ stays below ‖g‖₁."""
        weights, sizes = multipliers(slopes, *self), np.abs(slopes).sum(axis=1)
        rest = slopes - (weights[:, None] @ self.normals)[:, 0]
        saved = sizes - np.abs(rest).sum(axis=1) - (weights * self.room).sum(axis=1)
        terms = sizes + (weights * (np.abs(self.normals).sum(axis=2) + np.abs(self.room))).sum(axis=1)
        return np.asarray(
            np.fmax(saved - rounding(4 * sum(self.normals.shape[1:]) + 8) * terms - UNDERFLOW, 0.0)
        )
