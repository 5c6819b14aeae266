"""Halves a box of starts into cells until each is followed to the target, one depth of the tree after another.

If a single state cannot be followed there, no cell around it can. The search then goes on for the largest part of the
box that is without it. A part is the box scaled about its point nearest to the set point.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from nncodegen.model import Array
from nncodegen.numerics.kernel import Indices
from nncodegen.numerics.threads import one_thread
from nncodegen.trusted.reachability.polyhedron import halves
from nncodegen.verify.query import Budget
from nncodegen.verify.search.checkpoint import Checkpoint, Reader
from nncodegen.verify.search.following import Followed, Follower
from nncodegen.verify.search.forecast import deepest, forecast
from nncodegen.verify.search.recording import Notes, Transcript
from nncodegen.verify.search.resources import current
from nncodegen.verify.search.workers import Job, Pending, Workers

PROBES, PROBE_INTERVAL = 48, 3
"""How many single states of the failed cells are followed, and at which multiples of the depth."""
MANY_OPEN, SUSPECTS = 500, 4000
"""From so many open cells on, a forecast looks ahead for a fault. About so many suspects are kept of one depth."""
NEAREST = 10
"""Once a state is stuck, one in this many of the open cells is probed: those nearest to the set point."""
BACK_OFF = 0.97
"""The part that is sought stays this far inside a state that failed."""
MOST_ENTRIES, OVERHEAD_ENTRIES = 4e10, 200
"""The time of a cell's step follows its entries plus the overhead. The most take about five minutes on two cores."""
SALVAGE_SHARE = 0.03
"""Of that, once the box is known not to be covered."""
MOST_OPEN = 12_000_000
"""Cells of one depth times states. It bounds the memory."""


def usual_work(follower: Follower) -> float:
    """The steps of cells after which a search with no time limit ends."""
    return MOST_ENTRIES / (follower.task.stepper.entries + OVERHEAD_ENTRIES)


def scales_of(box: Array, lower: Array, upper: Array) -> Array:
    """For each cell, the least scale at which the part of `box` meets it."""
    anchor, lower, upper = np.clip(0.0, *box), np.clip(lower, *box), np.clip(upper, *box)
    with np.errstate(all="ignore"):
        shares = np.fmax((lower - anchor) / (box[1] - anchor), (anchor - upper) / (anchor - box[0]))
    return np.asarray(np.fmax.reduce(shares, axis=1, initial=0.0))


def part_of(box: Array, scale: float) -> Array:
    """The box, scaled about its point nearest to the set point."""
    anchor = np.clip(0.0, *box)
    return np.asarray(anchor + scale * (box - anchor))


@dataclass
class Subdivision:
    """The state of the search. `transcript` has the finished depths, and `lower` and `upper` the cells of the next.

    Args:
        steps, axes: As in `Followed`, for the first of those cells.
        suspects: The same, for up to about `SUSPECTS` of those that failed.
        stuck: Single states that could not be followed to the target.
        sought: The scale of the part that is being covered, once there are any.
    """

    lower: Array
    upper: Array
    tube: Array
    steps: Array
    axes: Array
    suspects: Array
    stuck: Array
    sought: float = np.inf
    depth: int = 0
    examined: int = 0
    closed: int = 0
    work: int = 0
    is_late: bool = False
    transcript: Transcript = field(default_factory=Transcript)

    @staticmethod
    def of(box: Array, tube: Array) -> "Subdivision":
        """The box as one cell, with nothing followed yet."""
        return Subdivision(box[:1], box[1:], tube, np.zeros(0, int), np.zeros(0, int), box[:0], box[:0])

    def arrays(self) -> Iterator[tuple[str, Any]]:
        """For a checkpoint, which saves the transcript itself."""
        return ((name, value) for name, value in vars(self).items() if name != "transcript")

    @staticmethod
    def restored(array: Reader, transcript: Transcript) -> "Subdivision":
        """The state whose `arrays` were saved."""
        return Subdivision(
            **{each.name: array(each.name) for each in fields(Subdivision)[:-1]}, transcript=transcript
        )

    @property
    def is_complete(self) -> bool:
        """Whether the whole box is covered."""
        return not len(self.lower) and not len(self.stuck)

    @property
    def open_cells(self) -> tuple[Array, Array]:
        """The corners of this depth's cells that have failed, or are not yet followed."""
        is_open = np.append(self.steps < 0, np.ones(len(self.lower) - len(self.steps), np.bool_))
        return self.lower[is_open], self.upper[is_open]

    @property
    def unproved(self) -> Array:
        """Some states that are not covered: those that are stuck, or else the middles of open cells."""
        lower, upper = self.open_cells
        return self.stuck if len(self.stuck) else ((lower + upper) / 2)[:: 1 + len(lower) // PROBES]

    def covered_scale(self, box: Array) -> float:
        """Every part of a smaller scale is covered."""
        return float(scales_of(box, *self.open_cells).min(initial=min(self.sought, 1.0)))

    def absorb(self, found: Followed) -> None:
        """In one update, so that an interrupt leaves a state that can be saved."""
        vars(self).update(
            steps=np.append(self.steps, found.steps),
            axes=np.append(self.axes, found.axes),
            suspects=np.vstack(
                [self.suspects, found.suspects[found.steps < 0][:: 1 + len(self.lower) // SUSPECTS]]
            ),
            tube=np.array([np.minimum(self.tube[0], found.tube[0]), np.maximum(self.tube[1], found.tube[1])]),
            examined=self.examined + len(found.steps),
            closed=self.closed + int((found.steps >= 0).sum()),
            work=self.work + found.work,
        )

    def probe(self, follower: Follower, box: Array, states: Array) -> None:
        """Follows single states of the part that is sought."""
        states = states[scales_of(box, states, states) < self.sought]
        if len(states) and len(stuck := states[follower((states, states)).steps < 0]):
            self.stuck = np.vstack([self.stuck, stuck])
            self.sought = BACK_OFF * float(scales_of(box, stuck, stuck).min())

    def descend(self, box: Array) -> None:
        """Writes this depth down, and goes on to the halves of its failed cells."""
        failed, notes = self.steps < 0, Notes()
        notes.add("axes", np.where(failed, self.axes + 1, 0))
        notes.add("steps", np.maximum(self.steps, 0))
        self.transcript.append(notes.packed())
        lower, upper = halves(self.lower[failed], self.upper[failed], self.axes[failed].astype(np.intp))
        wanted = scales_of(box, lower, upper) < self.sought
        self.lower, self.upper, self.depth = lower[wanted], upper[wanted], self.depth + 1
        self.steps, self.axes, self.suspects = self.steps[:0], self.axes[:0], self.suspects[:0]


def subdivide(follower: Follower, root: Array, box: Array, samples: Array, budget: Budget) -> Subdivision:
    """Covers the box, or else the largest part of it that it can.

    Args:
        root: The first cell. It exceeds the box by rounding, which has no part in a scale.
        samples: States of the box to follow singly, before any cell.
    """
    resources, job, n = current(), Job(follower), box.shape[1]
    checkpoint = Checkpoint(resources.checkpoint, follower, root, box, samples)
    with one_thread():
        if (state := checkpoint.load(Subdivision.restored)) is None:
            state = Subdivision.of(root, follower.task.admissible.empty_tube(follower.most_steps))
            state.probe(follower, box, samples)
        while (
            0 < state.lower.size <= MOST_OPEN
            and state.depth < deepest(n)
            and _finish_depth(state, follower, job, resources.workers, budget, checkpoint)
        ):
            if state.depth % PROBE_INTERVAL == PROBE_INTERVAL - 1:
                state.probe(follower, box, _suspects(follower, box, state, budget))
            state.descend(box)
        checkpoint.save(state)
    state.is_late = not budget.remaining
    return state


def _suspects(follower: Follower, box: Array, state: Subdivision, budget: Budget) -> Array:
    """States of the failed cells. Of many, a few are first halved to the end, which finds a narrow fault early."""

    def few(lower: Array, upper: Array) -> Indices:
        """Spread over all, or over the nearest once it is the nearest fault that limits the part."""
        spread = np.arange(0, len(lower), 1 + len(lower) // PROBES)
        return (
            np.argsort(scales_of(box, lower, upper), kind="stable")[spread // NEAREST]
            if len(state.stuck)
            else spread
        )

    (lower, upper), suspects = state.open_cells, state.suspects[few(state.suspects, state.suspects)]
    if len(lower) < MANY_OPEN:
        return suspects
    some = few(lower, upper)
    deep = forecast(follower, lower[some], upper[some], np.inf, np.random.default_rng(0), budget).hardest
    return np.vstack([suspects, deep[-PROBES:]])


def _most_work(follower: Follower, state: Subdivision, budget: Budget) -> float:
    """A caller that sets `budget.nodes` only asks whether the box is covered within that many steps of cells."""
    if budget.nodes < np.inf:
        return 0 if len(state.stuck) else budget.nodes
    if len(state.stuck):
        return SALVAGE_SHARE * usual_work(follower)
    return usual_work(follower) if budget.deadline == np.inf else np.inf


def _finish_depth(
    state: Subdivision, follower: Follower, job: Job, workers: Workers, budget: Budget, checkpoint: Checkpoint
) -> bool:
    """Whether the budget lasted. Outcomes are taken in order, so the tree does not depend on the workers."""
    count, batch = len(state.lower), follower.task.stepper.batch
    most_work = _most_work(follower, state, budget)
    size = -(-count // max(-(-count // batch), 1 + (count >= batch // 4)))
    waiting, pending = deque(range(len(state.steps), count, size)), deque[Pending]()
    try:
        while (waiting or pending) and state.work < most_work and budget.proceed(state.examined):
            while waiting and len(pending) < workers.window:
                cells = np.s_[(first := waiting.popleft()) : first + size]
                pending.append(
                    workers.start(job, (state.lower[cells], state.upper[cells]), alone=size == count)
                )
            state.absorb(pending.popleft().outcome())
            checkpoint.save_if_due(state)
    finally:
        for each in pending:
            each.cancel()
        if waiting or pending:
            checkpoint.save(state)
    return len(state.steps) == count
