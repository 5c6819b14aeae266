"""The open cells of a search."""

import heapq
from typing import NamedTuple

import numpy as np

from nncodegen.model import Array
from nncodegen.verify.search.cells import Cells

MOST_BYTES = 200e6
"""Beyond this, the search goes depth first, which closes cells and so frees memory."""
DEPTH_BONUS = 1e-3
"""Among equals the deepest cell goes first, so that a stall soon reaches the limit of depth."""


class Block(NamedTuple):
    """Cells that wait together. The first two fields order the blocks."""

    priority: float
    first: int
    cells: Cells
    bound: Array
    depth: int


class Frontier:
    """Open cells in blocks: the highest bounds first or, once memory is short, the deepest first."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        self.nbytes = 0
        self.count = 0

    def push(self, priority: float, cells: Cells) -> None:
        """Adds the cells as one block. The least priority goes first."""
        block = Block(priority, int(cells.number[0]), cells, cells.bound.max(axis=0), int(cells.depth.max()))
        heapq.heappush(self.blocks, block)
        self.nbytes += cells.nbytes
        self.count += len(cells)

    def add(self, cells: Cells, threshold: Array, block_size: int) -> None:
        """Sorts the cells into blocks by how far their bounds exceed the threshold."""
        excess = ((cells.bound - threshold) / (np.abs(threshold) + 1e-100)).max(axis=1)
        excess *= 1 + DEPTH_BONUS * cells.depth
        order = np.argsort(-excess, kind="stable")
        for start in range(0, len(cells), block_size):
            self.push(-float(excess[order[start]]), cells[order[start : start + block_size]])

    def take(self, count: int) -> Cells:
        """Removes whole blocks, until there are at least so many cells or none is left."""
        crowded = self.nbytes > MOST_BYTES
        if crowded:
            self.blocks.sort(key=lambda block: (block.depth, block.first))
        taken: list[Cells] = []
        while self.blocks and count > 0:
            block = self.blocks.pop() if crowded else heapq.heappop(self.blocks)
            self.nbytes -= block.cells.nbytes
            self.count -= len(block.cells)
            taken.append(block.cells)
            count -= len(block.cells)
        if crowded:
            heapq.heapify(self.blocks)
        return Cells.join(taken)

    def bound(self, closed: Array) -> Array:
        """On each row, over the open cells and those that are `closed` under this bound."""
        return np.asarray(np.max([closed, *(block.bound for block in self.blocks)], axis=0))
