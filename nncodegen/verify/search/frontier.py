"""The open cells of a search."""

import heapq
import itertools

import numpy as np

from nncodegen.model import Array
from nncodegen.verify.search.cells import Cells

MOST_BYTES = 200e6


class Frontier:
    """Open cells in blocks: the highest bounds first or, once memory is short, the deepest first."""

    def __init__(self) -> None:
        self.blocks: list[tuple[float, int, Cells]] = []
        self.serial = itertools.count()
        self.nbytes = 0

    def add(self, cells: Cells, threshold: Array, block_size: int) -> None:
        excess = ((cells.bound - threshold) / (np.abs(threshold) + 1e-100)).max(axis=1)
        excess *= 1 + 1e-3 * cells.depth  # among equals the deepest, so that a stall soon reaches the limit
        order = np.argsort(-excess, kind="stable")
        for start in range(0, len(cells), block_size):
            block = cells[order[start : start + block_size]]
            heapq.heappush(self.blocks, (-float(excess[order[start]]), next(self.serial), block))
            self.nbytes += block.nbytes

    def take(self, count: int) -> Cells:
        crowded = self.nbytes > MOST_BYTES
        if crowded:
            self.blocks.sort(key=lambda entry: int(entry[2].depth.max()))
        taken: list[Cells] = []
        while self.blocks and sum(map(len, taken)) < count:
            taken.append((self.blocks.pop() if crowded else heapq.heappop(self.blocks))[2])
            self.nbytes -= taken[-1].nbytes
        if crowded:
            heapq.heapify(self.blocks)
        return Cells.join(taken)

    def bound(self, closed: Array) -> Array:
        for _, _, block in self.blocks:
            closed = np.maximum(closed, block.bound.max(axis=0))
        return closed
