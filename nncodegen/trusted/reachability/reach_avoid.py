"""What a cell must do, with the target held: keep to the corridor until it is in the terminal set."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.reachability.admissible import Corridor, halves
from nncodegen.trusted.reachability.basin import Basin
from nncodegen.trusted.reachability.cuts import Cuts
from nncodegen.trusted.reachability.held_loop import HeldLoop
from nncodegen.trusted.reachability.loop_code import LoopCode
from nncodegen.trusted.reachability.polyhedron import Slabs
from nncodegen.trusted.reachability.stepper import CodeLoop
from nncodegen.trusted.rigorous.enclosures import Enclosures

CUT_AT_ONCE = 512
"""Bounds that are improved together, so that their arrays stay in the processor's cache."""
MOST_SETTLING_STEPS = 300_000
"""It only bounds the time that a damaged proof can take."""


@dataclass(frozen=True, eq=False)
class LaterCorridor(Corridor):
    """The state at steps 0 to `known` is inside it for another reason."""

    known: int

    def holds(self, span: Array, step: int) -> NDArray[np.bool_]:
        return np.asarray(super().holds(span, step) | (step <= self.known))


@dataclass(frozen=True, eq=False)
class Passage:
    """From `source` to the terminal set |closed.metric · w| ≤ 1, or to the `basin`, in one step or more."""

    source: Slabs
    closed: HeldLoop
    corridor: LaterCorridor
    basin: Basin | None

    @staticmethod
    def of(
        code: LoopCode,
        source: Slabs,
        terminal_rows: Array,
        memory: int,
        known: int = 0,
        basin: Basin | None = None,
    ) -> "Passage":
        rows, lower, upper = code.corridor()
        corridor = LaterCorridor(rows.mid, lower, upper, shown=0, starts_fit=False, known=known)
        return Passage(source, code.loop(terminal_rows, memory), corridor, basin)

    def begin(self, lower: Array, upper: Array) -> tuple[Enclosures, Cuts]:
        """Enclosures of these cells' states in the source, and the half-spaces that cut them."""
        lower, upper, _ = self.source.tightened(lower, upper)
        return self.source.enclosures(lower, upper), self.source.cuts(lower, upper).deepest()

    def span(self, sets: Enclosures, cuts: Cuts, step: int, slack: float = 0.0) -> Array:
        """Bounds on the corridor's rows. The cuts are used only for a bound that would not do by this share.

        `Enclosures.spread` has a margin far above the rounding of the slopes here, and of the subtraction.
        """
        corridor, span = self.corridor, sets.span(self.corridor.rows)
        if step <= corridor.known or not cuts.room.shape[1]:
            return span
        wider = span * (1 + slack)
        side, cell, row = np.nonzero([wider[0] < corridor.lower, wider[1] > corridor.upper])
        for part in np.array_split(np.arange(len(cell)), 1 + len(cell) // CUT_AT_ONCE) if len(cell) else ():
            outward = 2.0 * side[part] - 1
            rows = outward[:, None, None] * corridor.rows[row[part], None]
            slopes = (rows @ sets.generators[cell[part], :, : self.source.size])[:, 0]
            span[side[part], cell[part], row[part]] -= outward * cuts.of(cell[part]).savings(slopes)
        return span

    def reach(self, sets: Enclosures, slack: float = 0.0) -> Array:
        """At most 1 for a set that has arrived. One in the basin must be so by this share of the grid."""
        reach = np.abs(sets.span(self.closed.metric)).max(axis=(0, 2))
        return (
            np.where(self.basin.covers(self.basin.grid.blocks(sets, slack)), 0.0, reach)
            if self.basin
            else reach
        )


def followed(closed: CodeLoop, sets: Enclosures) -> Iterator[Enclosures]:
    """The sets at step 0, 1, 2 and so on. Premise: their true states keep to the corridor."""
    while True:
        yield sets
        sets = closed.step(sets).successors


def finer(cells: tuple[Array, Array], axes: Iterable[int]) -> tuple[Array, Array]:
    """Every cell halved along each of these axes in turn."""
    for axis in axes:
        cells = halves(*cells, np.full(len(cells[0]), axis))
    return cells


def step_counts(arrival: int, opened: int, settled: int, warm_up: int, has_gate: bool) -> tuple[int, int]:
    """The most steps of waiting, and until the final box, from the last change of the reference.

    The last target was taken no later than that change. It is held until the gate opens, and then the new one is.
    """
    wait = max(arrival + opened, warm_up) if has_gate else 0
    return wait, wait + arrival + settled
