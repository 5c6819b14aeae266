"""Branch and bound over the cells of a domain."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from nncodegen.model import Array
from nncodegen.numerics.kernel import Indices
from nncodegen.numerics.support import NO_CUT
from nncodegen.verify.query import Bracket, Budget
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.frontier import Frontier
from nncodegen.verify.search.relaxation import Relaxation

BATCH = 256
ORDINARY_CELL = 2500
"""The terms in an ordinary cell's largest form. Larger cells go in smaller batches, and use more of a budget."""
BATCHES_PER_ROUND = 8
DEEPEST = 80
"""Past this depth, plus ten for each state and one for each unit, a cell keeps the bound that it has."""
SAMPLES = 512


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
class Goal:
    """When to stop.

    Args:
        gap: Stop at upper ≤ lower · (1 + gap).
        enough: Stop at upper ≤ enough.
        too_much: Stop at lower > too_much.
        each: Bracket each row's own maximum, and not just the largest.
    """

    gap: float = 0.0
    enough: float | Array = -np.inf
    too_much: float = np.inf
    each: bool = False

    @staticmethod
    def at_most(limit: float) -> "Goal":
        """Prove the limit or refute it."""
        return Goal(enough=limit, too_much=limit)

    def threshold(self, lower: Array) -> Array:
        """The bound at which each row of a cell needs no more work."""
        best = np.maximum(lower if self.each else np.full_like(lower, lower.max()), -1e300)
        return np.asarray(np.maximum(self.enough, best + self.gap * np.abs(best)))


@dataclass
class Maxima:
    """For each row: a value attained, the state that attains it, and a proved bound."""

    lower: Array
    witness: Array
    upper: Array
    nodes: int = 0
    finished: bool = True

    def offer(self, values: Array, states: Array) -> None:
        values = np.where(np.isnan(values), -np.inf, values)
        better = values.max(axis=0) > self.lower
        self.lower = np.where(better, values.max(axis=0), self.lower)
        self.witness = np.where(better[:, None], states[values.argmax(axis=0)], self.witness)

    def overall(self) -> Bracket:
        best = int(self.lower.argmax())
        return Bracket(
            float(self.lower[best]), float(self.upper.max()), self.witness[best], self.nodes, self.finished
        )


@dataclass(frozen=True)
class _Outcome:
    children: Cells
    closed: Array
    values: Array
    y: Array
    abandoned: bool
    terms: int


def _examine(objective: Objective, domain: Domain, goal: Goal, lower: Array, cells: Cells) -> _Outcome:
    """Bounds a batch. Every point of a cell ends up under `closed`, in a child, or outside the domain."""
    cells = cells.tidied((cells.depth % 8 == 7) & (cells.offsets.shape[1] > 3 * cells.dimension))
    relaxation = Relaxation(cells)
    with np.errstate(all="ignore"):
        finding = objective.examine(relaxation, domain, goal.threshold(lower))
        bound = np.fmin(cells.bound, finding.upper)  # a NaN leaves the parent's bound
        bound[relaxation.empty] = -np.inf
        live = np.flatnonzero((bound > goal.threshold(lower)).any(axis=1))
        if not len(live):
            nothing = lower[None] - np.inf
            return _Outcome(
                cells[live], bound.max(axis=0), nothing, finding.point[:1], False, relaxation.terms
            )
        y, kept = domain.pulled_in(np.nan_to_num(finding.point[live]))
        values = objective.values(domain, y, cells.piece[live])
        for step in (
            1e-8,
            1e-7,
            1e-6,
            1e-5,
        ):  # a corner may lie just outside the set where the rows are defined
            undefined = np.isnan(values[:, 0])
            if undefined.any():
                y[undefined] *= 1 - step
                values[undefined] = objective.values(domain, y[undefined], cells.piece[live][undefined])
        threshold = goal.threshold(np.fmax(lower, np.fmax.reduce(values, axis=0)))

        is_open = (bound[live] > threshold).any(axis=1)
        abandoned = is_open & (cells.depth[live] >= DEEPEST + 10 * cells.dimension + cells.lower.shape[1])
        is_open &= ~abandoned
        index = live[is_open]
        closed = np.delete(bound, index, axis=0).max(axis=0, initial=-np.inf)
        parents = replace(relaxation.updated_cells(), bound=bound)[index]
        if len(index):
            parents = _cut_to_level(domain, parents, y[is_open], kept[is_open])
            parents = Cells.join(finding.split(parents, index))
    return _Outcome(parents, closed, values, y, bool(abandoned.any()), relaxation.terms)


def _cut_to_level(domain: Domain, cells: Cells, y: Array, kept: Array) -> Cells:
    outside = kept < 1 - 1e-7
    if not outside.any():
        return cells
    normals, offsets = np.zeros((len(cells), 1, cells.dimension)), np.full((len(cells), 1), NO_CUT)
    normals[outside, 0], offsets[outside, 0] = domain.tangent_cuts(y[outside], kept[outside])
    return cells.cut(normals, offsets)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def maximise(
    objective: Objective, domain: Domain, goal: Goal, budget: Budget, roots: Cells | None = None
) -> Maxima:
    """Brackets the objective's maximum over the domain, or over `roots` if those cover it.

    The upper bounds hold however the search ends. The result does not depend on the number of cores.
    """
    unknown = np.full(objective.rows, -np.inf)
    found = Maxima(unknown, np.tile(domain.center, (objective.rows, 1)), unknown)
    roots = domain.root() if roots is None else roots
    frontier, batch, work = Frontier(), BATCH, 0.0
    frontier.add(
        replace(roots, bound=np.full((len(roots), objective.rows), np.inf)), np.ones(objective.rows), batch
    )
    with _blas().limit(limits=1), ThreadPoolExecutor(min(cores(), BATCHES_PER_ROUND)) as pool:
        if not roots.piece.shape[1]:
            y = domain.sample(SAMPLES, np.random.default_rng(0))
            values = objective.values(domain, y, np.zeros((SAMPLES, 0), int))
            found.offer(values, domain.center + y @ domain.shape.T)
        while frontier.blocks and not (work and found.lower.max() > goal.too_much):
            if work and (work >= budget.nodes or not budget.remaining):
                found.finished = False
                break
            cells = frontier.take(batch * (BATCHES_PER_ROUND - 1))
            is_open = np.asarray((cells.bound > goal.threshold(found.lower)).any(axis=1))
            found.upper = np.maximum(found.upper, cells.bound[~is_open].max(axis=0, initial=-np.inf))
            cells = cells[is_open]
            if not len(cells):
                continue
            parts = 1 if len(cells) < batch // 2 else 2 * -(-len(cells) // (2 * batch))
            examine = partial(_examine, objective, domain, goal, found.lower)
            outcomes = list(
                (map if parts == 1 else pool.map)(examine, [cells[i::parts] for i in range(parts)])
            )
            for outcome in outcomes:
                found.offer(outcome.values, domain.center + outcome.y @ domain.shape.T)
                found.upper = np.maximum(found.upper, outcome.closed)
                if outcome.abandoned:  # nothing below this bound is worth refining any more
                    found.finished = False
                    reached = found.upper if goal.each else found.upper.max()
                    goal = replace(goal, enough=np.maximum(goal.enough, reached))
            weight = max(1.0, max(outcome.terms for outcome in outcomes) / ORDINARY_CELL)
            batch, work = max(16, int(BATCH / weight)), work + weight * len(cells)
            frontier.add(Cells.join([each.children for each in outcomes]), goal.threshold(found.lower), batch)
            found.nodes += len(cells)
            if budget.listener is not None:
                budget.report(found.nodes, float(found.lower.max()), float(frontier.bound(found.upper).max()))
    found.upper = np.maximum(frontier.bound(found.upper), found.lower)
    return found
