"""One step of the search over starts: follow a batch of cells until each arrives or fails."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.model.cutoff import spend
from nncodegen.trusted.reachability.admissible import Corridor, empty_tube
from nncodegen.trusted.reachability.stepper import CodeLoop, Stepped
from nncodegen.trusted.rigorous.enclosures import Enclosures, row_sums

CALLS_OF_A_STEP = 800
"""What one step counts as, besides its cells."""
REPLAY_SLACK = 1e-7
"""The share of each limit, and of the target, that is left for a replay that rounds differently."""


Spanning = Callable[[Enclosures, NDArray[np.intp], int], Array]
"""Bounds on the corridor's rows, for the enclosures of the cells in these places at this step."""


class Followed(NamedTuple):
    """For each cell, what became of it.

    Args:
        steps: Until it arrives, or -1 if it failed.
        axes: Where to halve it.
        suspects: Its corner that seems to come nearest to failing.
        tube: Bounds on each step and each shown row, over the cells that arrive.
        work: The steps of all cells together.
    """

    steps: NDArray[np.intp]
    axes: NDArray[np.intp]
    suspects: Array
    tube: Array
    work: int


@dataclass(frozen=True, eq=False)
class Follower:
    """Gives a cell up after `most_steps`, or once a state of it is known no better than to within `widest`."""

    closed: CodeLoop
    corridor: Corridor
    most_steps: int
    widest: Array

    @np.errstate(all="ignore")
    def __call__(self, cells: tuple[Array, Array]) -> Followed:
        (count, n), corridor, work = cells[0].shape, self.corridor, 0
        sets, going, span_of = self._begin(*cells)
        steps, blame, signs = np.zeros(count, np.intp), np.zeros((count, n)), np.zeros((count, n))
        steps[going], spans = -1, []
        for step in range(self.most_steps + 1 if len(going) else 0):
            span = span_of(sets, going, step)
            spans.append((going, span[..., : corridor.shown]))
            holds = corridor.holds(span * (1 + REPLAY_SLACK), step)
            failed = ~(holds.all(axis=1) & self._is_narrow(sets))
            arrived = ~failed & self._is_near(sets, step)
            if arrived.any():
                arrived[arrived] = self._reach(sets[arrived]) <= 1 - REPLAY_SLACK
                steps[going[arrived]] = step
            failed |= ~arrived & (step == self.most_steps)
            if failed.any():
                slopes = self._towards_failure(sets[failed], span[:, failed], holds[failed])
                signs[going[failed]] = np.sign(slopes)
                blame[going[failed]] += np.abs(slopes)
            if (ended := failed | arrived).any():
                sets, going = sets[~ended], going[~ended]
            if not len(going):
                break
            spend(0, CALLS_OF_A_STEP + n * len(going))
            stepped = self.closed.step(sets)
            blame[going] += self._blame(sets, stepped)
            sets, work = stepped.successors, work + len(going)
            if not (kept := np.asarray((stepped.joint <= 1 - REPLAY_SLACK).all(axis=1))).all():
                sets, going = sets[kept], going[kept]
            if not len(going):
                break
        middle, radius = (cells[0] + cells[1]) / 2, (cells[1] - cells[0]) / 2
        axes = np.nan_to_num(blame).argmax(axis=1)
        return Followed(
            steps, axes, middle + np.nan_to_num(signs) * radius, self._tube(spans, steps >= 0), work
        )

    def _begin(self, lower: Array, upper: Array) -> tuple[Enclosures, NDArray[np.intp], Spanning]:
        """The cells that must be followed: their enclosures and their places. Any other counts as done at step 0."""
        return (
            Enclosures.of_boxes(lower, upper),
            np.arange(len(lower)),
            lambda sets, *_: sets.span(self.corridor.rows),
        )

    def _is_narrow(self, sets: Enclosures) -> NDArray[np.bool_]:
        return np.asarray((sets.radius <= self.widest).all(axis=1))

    def _is_near(self, sets: Enclosures, step: int) -> NDArray[np.bool_]:
        """A quick test that any set which has arrived passes."""
        return np.asarray(row_sums((sets.center @ self.closed.metric.T) ** 2) < 1)

    def _reach(self, sets: Enclosures) -> Array:
        return sets.length(self.closed.metric)

    def _towards_failure(self, sets: Enclosures, span: Array, holds: NDArray[np.bool_]) -> Array:
        """How each start coordinate moves the set past the limit that it breaks, as shares of the set's width there."""
        row = holds.argmin(axis=1)
        lower, upper = span[:, np.arange(len(sets)), row]
        outward = np.where(upper > self.corridor.upper[row], 1.0, -1.0)[:, None] * self.corridor.rows[row]
        slopes = (outward[:, None] @ sets.generators[..., : outward.shape[1]])[:, 0]
        return np.asarray(2 * slopes / (upper - lower)[:, None])

    def _blame(self, sets: Enclosures, stepped: Stepped) -> Array:
        """Each unit's error term, as a share of the set's size, goes to the start coordinates that move its input."""
        n = sets.center.shape[1]
        starts, blame, first = sets.generators[..., :n], np.zeros(sets.center.shape), 0
        for units in stepped.units:
            moves = np.abs(units.rows @ starts)
            effects = stepped.effects[:, first : first + moves.shape[1]] / (row_sums(moves) + 1e-300)
            blame += (effects[:, None] @ moves)[:, 0]
            first += moves.shape[1]
        size = np.sqrt(row_sums(((self.closed.metric @ sets.generators) ** 2).reshape(len(sets), -1)))
        return np.asarray(blame / size[:, None])

    def _tube(self, spans: list[tuple[NDArray[np.intp], Array]], arrived: NDArray[np.bool_]) -> Array:
        tube = empty_tube(self.most_steps, self.corridor.shown)
        for step, (cells, span) in enumerate(spans if arrived.any() else ()):
            if (kept := arrived[cells]).any():
                tube[:, step] = span[0, kept].min(axis=0), span[1, kept].max(axis=0)
        return tube
