"""Finds a basin of attraction on a grid. `trusted.reachability.basin` says why."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.prove.reachability.settings import Gridding
from nncodegen.prove.reachability.terminal import Destination, estimate
from nncodegen.trusted.formats.reach_claims import BasinReaches
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.basin import MOST_CELLS, Basin, Grid
from nncodegen.trusted.reachability.polyhedron import Polyhedron
from nncodegen.trusted.reachability.sets import cube
from nncodegen.verify.query import Budget
from nncodegen.verify.search.following import REPLAY_SLACK, Follower
from nncodegen.verify.search.recording import Notes, Transcript
from nncodegen.verify.search.subdivision import usual_work


@dataclass(frozen=True, eq=False)
class Eased:
    """A destination, the claim of its basin if it has one, and the forecast of the way there."""

    destination: Destination
    claims: Sequence[BasinReaches] = ()
    effort: float = np.inf
    hardest: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def cells(self) -> int:
        """How many the basin has."""
        return int(self.destination.basin.proved.sum()) if self.destination.basin else 0


def _influences(destination: Destination, loop: Loop, rows: Array) -> Array:
    """For each coordinate of the grid, the most that it moves any other in a few steps, up to one."""
    source, passed = cube(loop, rows), destination.sampled.passed
    points = passed[:: 1 + len(passed) // Gridding.PROBES] @ source.rows.mid.T
    widths = Gridding.PROBE_WIDTH * np.ptp(source.root, axis=0) / 2
    steps = destination.follower(loop, source).task.stepper.followed(
        source.enclosures(points - widths, points + widths)
    )
    moves = [
        np.abs(rows @ sets.generators[..., : source.size]).max(axis=1)
        for sets in islice(steps, 1, Gridding.PROBE_STEPS + 1)
    ]
    return np.asarray(np.nan_to_num(np.array(moves) / Gridding.PROBE_WIDTH).max(axis=(0, 1)).clip(0, 1))


def _cuts(count: int, central: float) -> Array:
    """From −1 to 1. They are closer together near the middle, if that is needed for parts of about this width there."""
    gradings = np.linspace(1e-3, min(Gridding.MOST_GRADING, Gridding.WIDEST_PART * count), 50)
    grading = gradings[(2 / count * gradings / np.sinh(gradings) > central).sum().clip(max=len(gradings) - 1)]
    return np.asarray(np.sinh(grading * np.linspace(-1, 1, count + 1)[1:-1]) / np.sinh(grading))


def _grid(destination: Destination, loop: Loop, cells: int) -> Grid | None:
    """Each axis gets parts in proportion to its influence."""
    errors, inner = loop.errors, cube(loop, destination.rows)
    widths = np.abs(errors @ inner.inverse.mid[:, inner.constants :]).sum(axis=1)
    reach = Gridding.BEYOND * np.maximum(np.abs(destination.sampled.passed @ errors.T).max(axis=0), widths)
    influences = _influences(destination, loop, errors / reach[:, None])
    reach *= np.where(influences[inner.constants :] < Gridding.IDLE, Gridding.IDLE_BEYOND, 1.0)
    source = cube(loop, errors / reach[:, None])
    central = np.append(
        np.full(inner.constants, np.inf),
        Gridding.CENTRAL / np.abs(destination.rows[:, loop.moving > 0]).max(axis=0) / reach,
    )
    for parts in np.geomspace(cells, Gridding.FEWEST_PARTS, 400):
        counts = np.maximum(1, np.rint(parts * influences)).astype(int).tolist()
        if math.prod(counts) <= cells and math.prod(count + 1 for count in counts) <= MOST_CELLS:
            axes = zip(counts, central, source.root.T, strict=True)
            return Grid(
                source, [ends.mean() + np.ptp(ends) / 2 * _cuts(count, width) for count, width, ends in axes]
            )
    return None


class _Hops:
    """Where each cell of a grid is after a few steps. `direct` has the steps of those that reach the terminal set."""

    def __init__(self, follower: Follower, grid: Grid, longest: int, budget: Budget) -> None:
        self.task, self.grid, count = follower.task, grid, math.prod(grid.counts)
        self.direct, self._nearness = np.zeros(count, np.intp), np.full(count, np.inf)
        steps = sorted(
            {1} | {max(1, round(longest * share / Gridding.HOP_SHARES[-1])) for share in Gridding.HOP_SHARES}
        )
        self._found = {step: list[tuple[NDArray[np.intp], NDArray[np.int32]]]() for step in steps}
        for places in np.array_split(np.arange(count), -(-count // follower.task.stepper.batch)):
            if budget.proceed(places[0]):
                self._follow(places, longest)
        near = np.argsort(self._nearness)[: Gridding.NEAR_CELLS]
        self.direct[near] = np.maximum(self.direct[near], follower(grid.cells(near)).steps)
        self.blocks = {
            step: (
                np.concatenate([places for places, _ in found]),
                np.concatenate([each for _, each in found], axis=1),
            )
            for step, found in self._found.items()
            if found
        }

    def _follow(self, places: NDArray[np.intp], longest: int) -> None:
        task, sets = self.task, self.task.begin(*self.grid.cells(places))[0]
        self._nearness[places] = np.linalg.norm(sets.center @ task.goal.rows.T, axis=1)
        for step in range(1, longest + 1):
            stepped = task.stepper.step(sets)
            sets, admissible = stepped.successors, task.admissible
            is_good = admissible.holds(sets.span(admissible.rows) * (1 + REPLAY_SLACK), step).all(axis=1)
            is_good &= (stepped.joint <= 1 - REPLAY_SLACK).all(axis=1)
            arrived = is_good & (task.goal.reach(sets) <= 1 - REPLAY_SLACK)
            self.direct[places[arrived]], self._nearness[places[arrived]] = step, np.inf
            sets, places = sets[is_good & ~arrived], places[is_good & ~arrived]
            if not len(places):
                return
            if step in self._found:
                self._found[step].append((places, self.grid.blocks(sets, REPLAY_SLACK)))

    def ranks(self, budget: Budget) -> tuple[Basin, Transcript]:
        """Each rank has the cells that end in those of earlier ranks."""
        steps, basin, tapes = self.direct, Basin(self.grid, self.direct < 0, 0), Transcript()
        for _ in range(Gridding.MOST_RANKS):
            if not (steps.any() and budget.proceed()):
                break
            notes = Notes()
            notes.add("steps", steps)
            tapes.append(notes.packed())
            basin = Basin(self.grid, basin.proved | (steps > 0), basin.steps + int(steps.max()))
            steps = 0 * steps
            for step, (places, blocks) in reversed(self.blocks.items()):
                is_open = ~basin.proved[places]
                self.blocks[step] = places, blocks = places[is_open], blocks[:, is_open]
                steps[places[basin.covers(blocks)]] = step
        return basin, tapes


def _lost_share(destination: Destination, loop: Loop) -> float:
    """Of the states that runs pass, those that cannot be followed. A change of the reference may lead to any of
    them.
    """
    source, passed = cube(loop, loop.errors / Gridding.FARTHEST), destination.sampled.passed
    points = passed[:: 1 + len(passed) // Gridding.PROBES] @ source.rows.mid.T
    return float((destination.follower(loop, source)((points, points)).steps < 0).mean())


@np.errstate(all="ignore")
def eased(
    destination: Destination,
    loop: Loop,
    source: Polyhedron,
    budget: Budget,
    grids: Sequence[int] = Gridding.GRIDS,
) -> Eased:
    """With the coarsest of these grids that makes the way from `source` easy, or else with the best."""

    def judged(towards: Destination, claims: list[BasinReaches]) -> Eased:
        follower = towards.follower(loop, source)
        found = estimate(follower, usual_work(follower), np.random.default_rng(0), budget)
        effort = found.work / usual_work(follower) + (
            _lost_share(towards, loop) if loop.extension.has_memory else 0.0
        )
        return Eased(towards, claims, effort, found.hardest)

    best, budget = judged(destination, []), budget.named("the basin of the terminal set")
    for cells in grids:
        if (
            best.effort <= Gridding.EASY
            or not budget.remaining
            or (grid := _grid(destination, loop, cells)) is None
        ):
            continue
        follower = destination.follower(loop, grid.source)
        longest = max(Gridding.FEWEST_STEPS, round(Gridding.HOP_SHARES[-1] * destination.sampled.steps))
        basin, tapes = _Hops(follower, grid, longest, budget).ranks(budget)
        if basin.proved.any():
            rows = grid.source.rows.mid[grid.source.constants :]
            claim = BasinReaches(
                rows=rows, cuts=grid.cuts, memory=follower.task.stepper.memory, generations=tapes
            )
            best = min(judged(replace(destination, basin=basin), [claim]), best, key=lambda each: each.effort)
    return best
