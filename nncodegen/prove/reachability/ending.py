"""The terminal set, which returns to itself or lies in an invariant ball, and the final box that follows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.common_norm import common_factor
from nncodegen.prove.reachability.runs import SampledRuns
from nncodegen.prove.reachability.settings import Balls, Shrinking
from nncodegen.prove.reachability.settling import settling
from nncodegen.prove.reachability.terminal import Destination, terminal_set
from nncodegen.trusted.formats.reach_claims import BallInvariant, Settling, TerminalSetReturns
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.shrinking import box_of, has_balls, inner_rows, next_radius
from nncodegen.verify.query import Budget
from nncodegen.verify.search.recording import padded


@dataclass(frozen=True, eq=False)
class Ending:
    """`settle` gives the claim of the final box, or None if there is none. Its loop may have gained a gate."""

    destination: Destination
    claim: TerminalSetReturns | BallInvariant
    cells: int
    settle: Callable[[Loop, Budget], Settling | None]


class _InBall(Destination):
    """Its `axes` are the rows of the terminal set."""

    @cached_property
    def rows(self) -> Array:
        return self.axes


def _shrunk(factor: Array, loop: Loop, budget: Budget) -> Settling:
    """Each radius is clearly above the next, so that the last is invariant on another machine too."""
    radii = [1.0, next_radius(loop, factor, 1.0)]
    while len(radii) < Balls.MOST_BALLS and budget.proceed(len(radii)):
        if not (radius := next_radius(loop, factor, radii[-1])) < (1 - Shrinking.REPLAY_MARGIN) * radii[-1]:
            break
        radii.append(radius)
    steps = int(np.argmax(np.array(radii[:-1]) <= Shrinking.NEARLY_BEST * radii[-2]))
    box = padded(box_of(factor, radii[steps]) * (1 + Shrinking.REPLAY_MARGIN))
    return Settling(box=box, settled=steps, opened=0, memory=0, halvings=[])


def _ball(sampled: SampledRuns, loop: Loop) -> Ending | None:
    """The largest, in a norm that every vertex's loop contracts at the set point."""
    if sampled.local is None or sampled.modes is None:
        return None
    factor, rate = common_factor(sampled.local)
    longest, shortest = np.linalg.svd(sampled.modes.rows @ np.linalg.inv(factor), compute_uv=False)[[0, -1]]
    for size in sampled.scale * Balls.BALL_SIZES if rate < 1 else ():
        if next_radius(loop, scaled := factor * longest / size, 1.0) < (1 + rate) / 2:
            rows = inner_rows(scaled)
            destination = _InBall(
                sampled, size * shortest / longest / 2, rows, np.zeros(len(rows)), loop.moving
            )
            return Ending(destination, BallInvariant(factor=scaled), 0, partial(_shrunk, scaled))
    return None


def ending(sampled: SampledRuns, loop: Loop, is_linear: bool, budget: Budget) -> Ending | None:
    """The quickest to find comes first. `is_linear` says that the loop is the same at all its equilibria."""
    assert sampled.modes is not None
    found = None
    if has_balls(loop):  # one is tried before any halving
        found = terminal_set(sampled, loop, budget, may_halve=False)
        if found is None and (ball := _ball(sampled, loop)):
            return ball
    if (found := found or terminal_set(sampled, loop, budget)) is None:
        return None
    destination, returning = found
    claim = TerminalSetReturns(rows=destination.rows, **returning.tree)
    return Ending(
        destination,
        claim,
        returning.cells,
        partial(settling, returning, sampled.modes, is_linear),
    )
