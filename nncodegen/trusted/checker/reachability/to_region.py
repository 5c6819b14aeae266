"""From every start, the code keeps the limits until it has reached the region.

`cells` has the argument. The last enclosure of each cell lies in the inner ellipsoid, and from there the region's
claims take over.
"""

import numpy as np

from nncodegen.trusted.checker.facts import Facts, Nearest
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.region import EllipsoidInside
from nncodegen.trusted.checker.lyapunov.starts import Arrives
from nncodegen.trusted.checker.reachability.cells import followed, leaves
from nncodegen.trusted.checker.words import conversion_of
from nncodegen.trusted.formats.claims import StartsArrive
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.reach_avoid import ReachAvoid
from nncodegen.trusted.rejection import require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.exact import exceeds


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
