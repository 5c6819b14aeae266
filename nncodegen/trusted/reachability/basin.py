"""A basin of attraction: cells of a grid from which the loop is known to reach the terminal set.

A plant that changes at every step spreads even a single start over a wide set, which no halving of the starts makes
narrower. So a set may end its way in such cells, and each of those has a short way of its own.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.reachability.polyhedron import Polyhedron
from nncodegen.trusted.rigorous.enclosures import Enclosures

MOST_CELLS = 1 << 22
"""It only bounds the memory that a damaged proof can take."""


@dataclass(frozen=True, eq=False)
class Grid:
    """The root cell of `source`, cut along each coordinate at its `cuts`. Premise: they rise, inside that cell."""

    source: Polyhedron
    cuts: list[Array]

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of parts along each coordinate."""
        return tuple(len(each) + 1 for each in self.cuts)

    @cached_property
    def edges(self) -> list[Array]:
        """Their ends, along each coordinate."""
        return [np.r_[low, cuts, high] for low, high, cuts in zip(*self.source.root, self.cuts, strict=True)]

    def cells(self, places: NDArray[np.intp]) -> tuple[Array, Array]:
        """The corners of the cells at these places of the flattened grid."""
        pairs = list(zip(self.edges, np.unravel_index(places, self.counts), strict=True))
        lower, upper = (np.column_stack([edges[index + side] for edges, index in pairs]) for side in (0, 1))
        return lower, upper

    def blocks(self, sets: Enclosures, slack: float = 0.0) -> NDArray[np.int32]:
        """For each set, the first cell of a block that holds it and the one past its last, along each coordinate.

        The block is empty if the set may leave the grid. A constant cannot, even where its enclosure does.
        """
        root, count = self.source.root, self.source.constants
        span = sets.span(self.source.rows.mid) + slack * np.outer([-1.0, 1.0], np.ptp(root, axis=0))[:, None]
        span[..., :count] = np.clip(span[..., :count], *root[:, :count])
        is_inside = ((root[0] <= span[0]) & (span[1] <= root[1])).all(axis=1)
        places = np.array([np.searchsorted(cuts, span[..., axis]) for axis, cuts in enumerate(self.cuts)])
        return np.asarray(np.array([places[:, 0].T, places[:, 1].T + 1]) * is_inside[:, None], np.int32)


@dataclass(frozen=True, eq=False)
class Basin:
    """A held run that is in one of the `proved` cells, and admissible, is in the terminal set within `steps`."""

    grid: Grid
    proved: NDArray[np.bool_]
    steps: int

    @cached_property
    def _table(self) -> NDArray[np.int32]:
        """At each corner of the grid, the number of proved cells before it along every coordinate."""
        table = np.pad(self.proved.reshape(self.grid.counts).astype(np.int32), (1, 0))
        for axis in range(table.ndim):
            table = table.cumsum(axis, dtype=np.int32)
        return table

    def covers(self, blocks: NDArray[np.int32]) -> NDArray[np.bool_]:
        """Counts the proved cells of each block from the table at its corners, by inclusion and exclusion."""
        strides = np.array(self._table.strides) // self._table.itemsize
        corners, widths = [(1, blocks[1] @ strides)], blocks[1] - blocks[0]
        for axis in np.flatnonzero(np.array(self.grid.counts) > 1):
            corners += [(-sign, places - widths[:, axis] * strides[axis]) for sign, places in corners]
        count = sum(sign * self._table.ravel()[places] for sign, places in corners)
        return np.asarray((count == widths.prod(axis=1)) & (count > 0))
