"""Replays a reach-avoid problem: a tree halves its source into cells, and the enclosure of each is followed.

The steps are those of the program's own constants, with every rounding error, measurement error and disturbance, for as
long as the tape says. By induction, the enclosure holds the true state at each step: it is admissible, so nothing is
clamped, which is the premise of the next step.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.model.cutoff import stop_if_late
from nncodegen.trusted.checker.facts import Nearest
from nncodegen.trusted.formats.tape import Tape
from nncodegen.trusted.reachability.polyhedron import halves
from nncodegen.trusted.reachability.reach_avoid import ReachAvoid
from nncodegen.trusted.rejection import Rejected, at, require
from nncodegen.trusted.rigorous.enclosures import Enclosures

MOST_STEPS, MOST_MEMORY = 5000, 64
"""They only bound the time that a damaged proof can take."""


class Cells(NamedTuple):
    """The two corners of each, and the steps after which it is claimed to be in the goal."""

    lower: Array
    upper: Array
    steps: NDArray[np.intp]


def leaves(generations: Iterable[bytes], root: Array) -> Cells:
    """Cells that cover the root. At each depth, a cell is one of those, or its halves take its place."""
    lower, upper, found = root[:1], root[1:], []
    for depth, packed in enumerate(generations):
        with at(f"depth {depth}"):
            tape = Tape(packed)
            axes, steps = tape.read("axes", len(lower)) - 1, tape.read("steps", len(lower))
            require((steps >= 0) & (steps <= MOST_STEPS), "a number of steps is out of range")
        is_leaf = axes < 0
        found.append((lower[is_leaf], upper[is_leaf], steps[is_leaf].astype(np.intp)))
        lower, upper = halves(lower[~is_leaf], upper[~is_leaf], axes[~is_leaf].astype(np.intp))
    require(not len(lower), "a cell is in no tape, so the cells do not cover the box")
    lowers, uppers, counts = zip(*found, strict=True)
    return Cells(np.concatenate(lowers), np.concatenate(uppers), np.concatenate(counts))


def followed(task: ReachAvoid, cells: Cells, nearest: Nearest) -> Iterator[tuple[int, Enclosures, Array]]:
    """Yields each step of each batch, with its enclosures and their bounds on the admissible set's rows.

    If it ends with no `Rejected`, every cell is admissible until it is in the goal. `nearest` gains the joint limits.
    """
    require(len(cells.steps) > 0, "no cell is followed")
    require(0 <= task.stepper.memory <= MOST_MEMORY, "its memory is out of range")
    order = np.argsort(cells.steps, kind="stable")
    for batch in np.array_split(order, -(-len(order) // task.stepper.batch)):
        yield from _batch(task, Cells(cells.lower[batch], cells.upper[batch], cells.steps[batch]), nearest)


def _batch(task: ReachAvoid, cells: Cells, nearest: Nearest) -> Iterator[tuple[int, Enclosures, Array]]:
    """The cells come in the order of their steps."""
    sets, cuts = task.begin(cells.lower, cells.upper)
    centers = task.stepper.loop.whole.x_eq + sets.center

    def require_each(holds: NDArray[np.bool_], cause: str) -> None:
        if not holds.all():
            cell = centers[len(centers) - len(sets) + np.argmin(holds)]
            raise Rejected(f"the cell around {cell.tolist()} {cause} at step {step}")

    for step in range(cells.steps[-1] + 1):
        stop_if_late()
        span = task.span(sets, cuts, step)
        require_each(np.asarray(task.admissible.holds(span, step).all(axis=1)), "may break a limit")
        yield step, sets, span
        if ending := np.count_nonzero(cells.steps == step):
            require_each(task.goal.reach(sets[:ending]) <= 1, f"may not have reached the {task.goal.name}")
            sets, cuts = sets[ending:], cuts.of(slice(ending, None))
        if len(sets):
            stepped = task.stepper.step(sets)
            require_each(
                np.asarray((stepped.joint <= 1).all(axis=1)), "may break an output's limit or fill a word"
            )
            nearest.add_joint(stepped.joint)
            sets = stepped.successors
