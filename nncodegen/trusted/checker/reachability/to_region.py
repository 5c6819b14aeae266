"""From every start, the code keeps the limits until it has reached the region.

A tree halves the box of starts into cells. The replay follows an enclosure of each cell under the program's own
constants, with every rounding error, measurement error and disturbance, for as many steps as the tape says. By
induction, the enclosure holds the true state at each step: it is inside the corridor, so no state is clamped, which is
the premise of the next step. The last one lies in the inner ellipsoid, and from there the region's claims take over.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, ClosedLoop
from nncodegen.model.cutoff import stop_if_late
from nncodegen.trusted.checker.facts import Fact, Facts, Nearest, require_same
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.region import EllipsoidInside
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import StartsArrive
from nncodegen.trusted.formats.tape import Tape
from nncodegen.trusted.reachability.admissible import Corridor, empty_tube, halves
from nncodegen.trusted.reachability.stepper import CodeLoop
from nncodegen.trusted.rejection import Rejected, at, require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.dynamics import Dynamics
from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.trusted.rigorous.exact import exceeds

MOST_STEPS, MOST_MEMORY = 5000, 64
"""They only bound the time that a damaged proof can take."""


@dataclass(frozen=True)
class Arrives(Fact):
    """`box` has two rows of deviations, and `tube` the two bounds on each step and each state or output."""

    loop: ClosedLoop
    box: Array
    tube: Ball
    cells: int

    @property
    def steps(self) -> int:
        return self.tube.shape[1] - 1

    @property
    def sentence(self) -> str:
        return (
            f"From every start, the code keeps the limits and reaches the region within {self.steps} steps."
        )

    def require_stated(self, certificate: Certificate) -> None:
        stated = certificate.start
        if stated is None or stated.tube is None or stated.shortfall is not None:
            raise Rejected("it does not state that the starts are covered")
        require_same([stated.x_min, stated.x_max], self.loop.start, "start")
        require_same([stated.steps, stated.cells], [self.steps, self.cells], "start.steps or start.cells")
        lower, upper = shaped([stated.tube.lower, stated.tube.upper], *self.tube.shape)
        require((lower <= self.tube[0].lower) & (self.tube[1].upper <= upper), "start.tube is too narrow")


def replay_starts_arrive(claim: StartsArrive, facts: Facts) -> Arrives:
    loop, code, n = facts.loop, facts[CodeBound].code, facts.loop.states
    box, factor = shaped([claim.lower, claim.upper], 2, n), shaped(claim.factor, n, n)
    require(
        loop.start is not None and code.projection is None, "it needs a box of starts and a box of inputs"
    )
    start = Ball(shaped(loop.start, 2, n)) - loop.x_eq
    require((box[0] <= start[0].lower) & (start[1].upper <= box[1]), "its box does not hold every start")
    require(exceeds(factor, facts[EllipsoidInside].S), "its target reaches outside the inner ellipsoid")
    require(0 <= claim.memory <= MOST_MEMORY, "its memory is out of range")

    first = code.layers[0]
    dynamics = Dynamics(facts.controller, np.zeros(loop.inputs), loop.unmodelled_step)
    layers = tuple(layer.in_real_units() for layer in code.layers)
    closed = CodeLoop(dynamics, first.conversion_terms(), layers, factor, claim.memory)
    accepted = code.accepted.astype(float) * first.source_scale
    corridor = Corridor.of(loop, accepted, facts.controller.problem.output_rows, box)

    lower, upper, steps = (np.concatenate(part) for part in zip(*leaves(claim.generations, box), strict=True))
    tube, nearest = empty_tube(steps.max(), corridor.shown), Nearest.of_nothing(loop)
    for batch in np.array_split(np.argsort(steps, kind="stable"), -(-len(steps) // closed.batch)):
        _follow(closed, corridor, lower[batch], upper[batch], steps[batch], tube, nearest)
    return Arrives(
        loop, box, Ball(corridor.rows[: corridor.shown]) @ loop.x_eq + tube, len(steps), nearest=nearest
    )


def leaves(generations: Iterable[bytes], box: Array) -> Iterator[tuple[Array, Array, NDArray[np.intp]]]:
    """The corners and the steps of the cells at each depth. A cell is one of those, or its halves take its place."""
    lower, upper = box[:1], box[1:]
    for depth, packed in enumerate(generations):
        with at(f"depth {depth}"):
            tape = Tape(packed)
            axes, steps = tape.read("axes", len(lower)) - 1, tape.read("steps", len(lower))
            require((steps >= 0) & (steps <= MOST_STEPS), "a number of steps is out of range")
        is_leaf = axes < 0
        yield lower[is_leaf], upper[is_leaf], steps[is_leaf].astype(np.intp)
        lower, upper = halves(lower[~is_leaf], upper[~is_leaf], axes[~is_leaf].astype(np.intp))
    require(not len(lower), "a cell is in no tape, so the cells do not cover the box")


def _follow(
    closed: CodeLoop,
    corridor: Corridor,
    lower: Array,
    upper: Array,
    steps: NDArray[np.intp],
    tube: Array,
    nearest: Nearest,
) -> None:
    """Widens `tube` and `nearest` to hold these cells, which come in the order of their steps."""
    sets, centers = Enclosures.of_boxes(lower, upper), closed.dynamics.loop.x_eq + (lower + upper) / 2

    def require_each(holds: NDArray[np.bool_], cause: str) -> None:
        if not holds.all():
            cell = centers[len(centers) - len(sets) + np.argmin(holds)]
            raise Rejected(f"the cell around {cell.tolist()} {cause}")

    for step in range(steps[-1] + 1):
        stop_if_late()
        span = sets.span(corridor.rows)
        require_each(np.asarray(corridor.holds(span, step).all(axis=1)), f"may break a limit at step {step}")
        tube[0, step] = np.minimum(tube[0, step], span[0, :, : corridor.shown].min(axis=0))
        tube[1, step] = np.maximum(tube[1, step], span[1, :, : corridor.shown].max(axis=0))
        nearest.add_states(sets.span(closed.dynamics.loop.state_set.F)[1])
        if ending := np.count_nonzero(steps == step):
            require_each(
                sets[:ending].length(closed.metric) <= 1, f"may not have reached the region at step {step}"
            )
            sets = sets[ending:]
        if len(sets):
            stepped = closed.step(sets)
            require_each(
                np.asarray((stepped.joint <= 1).all(axis=1)), f"may break an output's limit at step {step}"
            )
            nearest.add_joint(stepped.joint)
            sets = stepped.successors
