"""From every start, the code keeps the limits until it has reached the region.

`cells` has the argument. The last enclosure of each cell lies in the inner ellipsoid, and from there the region's
claims take over.
"""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.checker.facts import Fact, Facts, Nearest, require_same
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.region import EllipsoidInside
from nncodegen.trusted.checker.reachability.cells import followed, leaves
from nncodegen.trusted.checker.words import conversion_of
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import StartsArrive
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.reach_avoid import ReachAvoid
from nncodegen.trusted.rejection import Rejected, require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.exact import exceeds


@dataclass(frozen=True)
class Arrives(Fact):
    """`box` has two rows of deviations, and `tube` the two bounds on each step and each state or output."""

    loop: ClosedLoop
    box: Array
    tube: Ball
    cells: int

    @property
    def steps(self) -> int:
        """The most, until the region."""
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
    """Its box must hold every start, and its goal lie in the inner ellipsoid."""
    loop, code, n = facts.loop, facts[CodeBound].code, facts.loop.states
    box, factor = shaped([claim.lower, claim.upper], 2, n), shaped(claim.factor, n, n)
    require(
        loop.start is not None and code.projection is None, "it needs a box of starts and a box of inputs"
    )
    start = Ball(shaped(loop.start, 2, n)) - loop.x_eq
    require((box[0] <= start[0].lower) & (start[1].upper <= box[1]), "its box does not hold every start")
    require(exceeds(factor, facts[EllipsoidInside].S), "its target reaches outside the inner ellipsoid")

    first, problem = code.layers[0], facts.controller.problem
    accepted = code.accepted.astype(float) * first.source_scale
    real = Loop(
        problem=problem,
        extension=problem.memoryless,
        measured=accepted,
        accepted=accepted,
        conversion=conversion_of(first, first.source_scale),
        layers=tuple(layer.in_real_units() for layer in code.layers),
    )
    task, cells = ReachAvoid.to_region(real, box, factor, claim.memory), leaves(claim.generations, box)
    tube, shown = task.admissible.empty_tube(cells.steps.max()), task.admissible.shown
    nearest = Nearest.of_nothing(loop)
    for step, sets, span in followed(task, cells, nearest):
        tube[0, step] = np.minimum(tube[0, step], span[0, :, :shown].min(axis=0))
        tube[1, step] = np.maximum(tube[1, step], span[1, :, :shown].max(axis=0))
        nearest.add_states(sets.span(loop.state_set.F)[1])
    center = Ball(task.admissible.rows[:shown]) @ loop.x_eq
    return Arrives(loop, box, center + tube, len(cells.steps), nearest=nearest)
