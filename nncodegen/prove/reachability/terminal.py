"""Finds a terminal set, and follows other sets to it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from nncodegen.model import Array
from nncodegen.model.cutoff import stop_if_late
from nncodegen.prove.reachability.runs import SampledRuns
from nncodegen.prove.reachability.settings import TerminalSearch
from nncodegen.trusted.formats.tape import Tape
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.basin import Basin
from nncodegen.trusted.reachability.polyhedron import Polyhedron, halves
from nncodegen.trusted.reachability.reach_avoid import (
    ReachAvoid,
    TerminalSet,
)
from nncodegen.trusted.reachability.sets import cube
from nncodegen.trusted.reachability.stepper import Stepper
from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.verify.query import Budget
from nncodegen.verify.search.following import Follower
from nncodegen.verify.search.forecast import Forecast, forecast
from nncodegen.verify.search.subdivision import Subdivision, subdivide, usual_work


@dataclass(frozen=True, eq=False)
class Followed:
    """A search over one reach-avoid problem."""

    follower: Follower
    found: Subdivision

    @property
    def steps(self) -> int:
        """The most, until the terminal set."""
        return int(self.leaves[2].max()) + self.follower.task.goal.further_steps

    @property
    def cells(self) -> int:
        """How many were followed."""
        return len(self.leaves[2])

    @property
    def tree(self) -> dict[str, Any]:
        """The fields of its claim."""
        return {"memory": self.follower.task.stepper.memory, "generations": self.found.transcript}

    @cached_property
    def leaves(self) -> tuple[Array, Array, Array]:
        """The corners and the steps of the cells that were followed."""
        (lower, upper), parts = self.follower.task.source.root[:, None], []
        for tape in map(Tape, self.found.transcript):
            axes, steps = tape.read("axes", len(lower)).astype(np.intp) - 1, tape.read("steps", len(lower))
            parts.append((lower[steps > 0], upper[steps > 0], steps[steps > 0]))
            lower, upper = halves(lower[axes >= 0], upper[axes >= 0], axes[axes >= 0])
        lower, upper, steps = (np.concatenate(each) for each in zip(*parts, strict=True))
        return lower, upper, steps

    def states(self, coordinates: Array) -> Array:
        """Deviations of w from the set point."""
        return np.asarray(coordinates @ self.follower.task.source.inverse.mid.T)


def memory_for(loop: Loop, is_rough: bool) -> int:
    """Longer where errors arrive at every step. `is_rough` says that the rounding is such an error."""
    if loop.problem.vertices is not None or loop.gain:
        return TerminalSearch.VARYING_MEMORY
    is_disturbed = loop.noise.any() or loop.plant.process_disturbance.any()
    return TerminalSearch.DISTURBED_MEMORY if is_disturbed or is_rough else TerminalSearch.MEMORY


def at_rest(sampled: SampledRuns, loop: Loop, memory: int) -> Enclosures:
    """What rounding and disturbances make of a few equilibria."""
    modes, w = sampled.modes, sampled.rests(TerminalSearch.RESTS, np.random.default_rng(0))
    assert modes is not None
    steps = Stepper(loop, modes.fast @ sampled.errors, memory).followed(Enclosures.of_boxes(w, w))
    with np.errstate(all="ignore"):
        for _ in islice(steps, int(sampled.steps + 4 * modes.fast_steps)):
            stop_if_late()
        return next(steps)


@dataclass(frozen=True, eq=False)
class Destination:
    """The terminal set whose fast modes, along the rows `axes` on w, have the half-widths `size` + `floor`.

    `moving` is as in `Loop`. A run may also end in the `basin`.
    """

    sampled: SampledRuns
    size: float
    axes: Array
    floor: Array
    moving: Array
    basin: Basin | None = None

    @cached_property
    def rows(self) -> Array:
        """A slow mode is bounded where it is, and not about its equilibrium, which jumps with the target."""
        sampled, modes = self.sampled, self.sampled.modes
        assert modes is not None
        slow = modes.slow @ sampled.errors * self.moving
        reach = TerminalSearch.SLOW_MARGIN * np.abs(sampled.passed @ slow.T).max(initial=0.0) + self.size
        return np.vstack([self.axes / (self.size + self.floor)[:, None], slow / reach])

    def follower(self, loop: Loop, source: Polyhedron, known: int = 0) -> Follower:
        """From this source. Its patience follows the sampled runs."""
        sampled, rows, near = self.sampled, self.rows, max(self.size, 1.2 * self.sampled.resting)
        assert sampled.modes is not None
        memory = memory_for(loop, bool(self.floor.any()))
        task = ReachAvoid.to_terminal_set(loop, source, TerminalSet(rows, self.basin), memory, known)
        tail = sampled.modes.fast_steps * (np.log(np.sqrt(len(rows)) * near / self.size) + 1)
        widths = np.pad(self.floor, (0, len(rows) - len(self.floor))) + self.size
        steps = TerminalSearch.PATIENCE * (sampled.steps_to(near) + tail) + TerminalSearch.EXTRA_STEPS
        return Follower(
            task,
            int(steps),
            np.maximum(1.0, TerminalSearch.WIDEST * sampled.scale / widths),
            sampled.curvature,
        )


def estimate(follower: Follower, most_work: float, rng: np.random.Generator, budget: Budget) -> Forecast:
    """Forecasts the work of the follower's whole search."""
    root = follower.task.source.root
    return forecast(follower, root[:1], root[1:], most_work, rng, budget, TerminalSearch.BEAM)


def follow(
    follower: Follower, budget: Budget, share: float | None = None, box: Array | None = None
) -> Followed:
    """It ends at the first state that cannot be followed, or after this share of the usual work.

    With no share, a time limit takes the place of that. Given the `box` that the root stands for, a search that fails
    goes on for the largest part of that.
    """
    root = follower.task.source.root
    work = 1e300 if share is None and budget.deadline < np.inf else (share or 1.0) * usual_work(follower)
    if box is None or share is not None:
        budget = replace(budget, nodes=min(work, budget.nodes))
    return Followed(follower, subdivide(follower, root, root if box is None else box, root[:0], budget))


def _destinations(sampled: SampledRuns, loop: Loop) -> Iterator[list[Destination]]:
    """Cubes, the largest first. Then boxes that fit the enclosures at rest, where a cube around those is too large."""
    assert sampled.modes is not None
    sizes, fast = (
        sampled.scale * TerminalSearch.SIZE_STEP ** np.arange(-3, 40),
        sampled.modes.fast @ sampled.errors,
    )
    least = max(1.2 * sampled.resting, TerminalSearch.SMALLEST * sampled.scale)
    yield [
        Destination(sampled, size, fast, np.zeros(len(fast)), loop.moving)
        for size in sizes[sizes >= least].tolist() or [2 * least]
    ]
    sets = at_rest(sampled, loop, memory_for(loop, is_rough=True))
    columns = np.concatenate([sets.center[..., None], sets.generators], axis=2)
    if np.isfinite(
        moments := fast @ (columns @ columns.swapaxes(1, 2) + sets.ellipsoid).mean(axis=0) @ fast.T
    ).all():
        axes = np.linalg.eigh(moments)[1].T @ fast
        floor = TerminalSearch.FLOOR_MARGIN * np.abs(sets.span(axes)).max(axis=(0, 1))
        yield [
            Destination(sampled, float(floor.max() * share), axes, floor, loop.moving)
            for share in TerminalSearch.FITTED_SIZES
        ]


def terminal_set(
    sampled: SampledRuns, loop: Loop, budget: Budget, may_halve: bool = True
) -> tuple[Destination, Followed] | None:
    """The largest that returns to itself as one cell or, failing that, a small one that does by halving."""
    halved: list[tuple[Destination, Follower]] = []
    for family in _destinations(sampled, loop):
        tries = [(each, each.follower(loop, cube(loop, each.rows))) for each in family]
        for destination, follower in tries:
            root = follower.task.source.root
            if budget.proceed() and follower((root[:1], root[1:])).steps[0] > 0:
                returning = follow(follower, budget)  # the time may have run out since
                return (destination, returning) if returning.found.is_complete else None
        if not budget.remaining:
            return None
        halved += tries[max(0, len(tries) - 2) :: -3][: TerminalSearch.HALVED_TRIES]
    for destination, follower in halved if may_halve else ():
        if (returning := follow(follower, budget, TerminalSearch.HALVED_WORK)).found.is_complete:
            return destination, returning
    return None
