"""One step of the search: bound a batch of cells, and split those that stay open."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from nncodegen.model import Array
from nncodegen.numerics.kernel import Indices
from nncodegen.numerics.support import NO_CUT
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.goal import Goal
from nncodegen.verify.search.recording import Notes
from nncodegen.verify.search.relaxation import Relaxation

DEEPEST, DEPTH_PER_STATE = 80, 10
"""Past this depth, plus the second figure for each state and one for each unit, a cell keeps the bound that it has."""
PRUNING_INTERVAL, MANY_CUTS = 8, 3
"""At every depth of this multiple, a cell with more than so many cuts for each state drops its redundant ones."""
ON_LEVEL = 1e-7
"""A point that is outside the level set by a smaller share gets no tangent plane."""
PULLS = np.logspace(-8, -5, 4)
"""A corner may lie just outside the set where the rows are defined, so it is pulled in by these shares."""


@dataclass(frozen=True)
class Finding:
    """What an objective learnt of a batch of cells.

    Args:
        upper: A proved bound on each row over each cell.
        point: A promising point y of each cell.
        split: Given some cells and their places in the batch: two batches that together cover them.
    """

    upper: Array
    point: Array
    split: Callable[[Cells, Indices], tuple[Cells, Cells]]


class Objective(Protocol):
    """One or more functions of the state, called rows, to be maximised."""

    rows: int

    def examine(self, relaxation: Relaxation, domain: Domain, threshold: Array) -> Finding:
        """Bounds the rows. Those whose inherited bound is at most their threshold need no work."""

    def values(self, domain: Domain, y: Array, piece: Indices) -> Array:
        """The rows at points of the domain; -inf where a point says nothing."""


@dataclass(frozen=True)
class Task:
    """Cells to examine, with the goal and the best values that were known when they were handed out."""

    cells: Cells
    goal: Goal
    lower: Array


@dataclass(frozen=True)
class Outcome:
    """Every point of a task's cells is under `closed`, in a child, or outside the domain."""

    children: Cells
    closed: Array
    values: Array
    y: Array
    abandoned: bool
    terms: int
    entries: int
    """About the size of each cell's largest array."""
    notes: bytes


@dataclass(frozen=True)
class Examiner:
    """A pure function from tasks to outcomes, so any process may run a task, and more than once."""

    objective: Objective
    domain: Domain
    recorded: bool

    def __call__(self, task: Task) -> Outcome:
        cells, notes, before = task.cells, Notes(self.recorded), task.goal.threshold(task.lower)
        keep = cells.useful_cuts(
            (cells.depth % PRUNING_INTERVAL == PRUNING_INTERVAL - 1)
            & (cells.offsets.shape[1] > MANY_CUTS * cells.dimension)
        )
        notes.add("cells", cells.number)
        notes.add("cuts", keep)
        cells = cells.only(keep)
        relaxation = Relaxation(cells, notes)
        with np.errstate(all="ignore"):
            finding = self.objective.examine(relaxation, self.domain, before)
            bound = np.fmin(cells.bound, finding.upper)  # a NaN leaves the parent's bound
            bound[relaxation.empty] = -np.inf
            live = np.flatnonzero((bound > before).any(axis=1))
            y, kept, values = self._probe(finding.point[live], cells.piece[live])
            threshold = task.goal.threshold(np.fmax.reduce([task.lower, *values]))

            is_open = (bound[live] > threshold).any(axis=1)
            abandoned = is_open & (
                cells.depth[live] >= DEEPEST + DEPTH_PER_STATE * cells.dimension + cells.lower.shape[1]
            )
            is_open &= ~abandoned
            index = live[is_open]
            notes.add("split", np.isin(np.arange(len(cells)), index))
            closed = np.delete(bound, index, axis=0).max(axis=0, initial=-np.inf)
            children = replace(relaxation.updated_cells(), bound=bound)[index]
            if len(index):
                parents = self._cut_to_level(children, y[is_open], kept[is_open], notes)
                children = Cells.join(finding.split(parents, index))
        entries = relaxation.width * max(relaxation.width, children.lower.shape[1])
        return Outcome(
            children, closed, values, y, bool(abandoned.any()), relaxation.terms, entries, notes.packed()
        )

    def _probe(self, points: Array, piece: Indices) -> tuple[Array, Array, Array]:
        """The points moved into the domain, the share of their length that the level left, and the rows there."""
        if not len(points):
            return points, np.zeros(0), np.zeros((0, self.objective.rows))
        y, kept = self.domain.pulled_in(np.nan_to_num(points))
        values = self.objective.values(self.domain, y, piece)
        for step in PULLS:
            undefined = np.isnan(values[:, 0])
            if undefined.any():
                y[undefined] *= 1 - step
                values[undefined] = self.objective.values(self.domain, y[undefined], piece[undefined])
        return y, kept, values

    def _cut_to_level(self, cells: Cells, y: Array, kept: Array, notes: Notes) -> Cells:
        outside = kept < 1 - ON_LEVEL
        notes.add("outside", outside)
        if not outside.any():
            return cells
        normals, offsets = np.zeros((len(cells), 1, cells.dimension)), np.full((len(cells), 1), NO_CUT)
        normals[outside, 0], offsets[outside, 0], solutions = self.domain.tangent_cuts(
            y[outside], kept[outside]
        )
        notes.add("tangents", solutions)
        return cells.cut(normals, offsets)
