"""Finds a gate that can be proved with a fair effort, and proves it."""

from dataclasses import dataclass

import numpy as np

from nncodegen.arithmetic.memory import with_gate
from nncodegen.model import Array
from nncodegen.prove.reachability.gate.shape import GateShape
from nncodegen.prove.reachability.terminal import Destination, Followed, estimate, follow
from nncodegen.prove.real_loop import real_loop
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.reachability.gate import Gate
from nncodegen.verify.query import Budget
from nncodegen.verify.search.following import Follower
from nncodegen.verify.search.subdivision import usual_work

FAIR_SHARE, DEAR_SHARE, WORTHWHILE = 0.08, 0.3, 1.5
"""A gate is narrowed until its proof is forecast to take the first share of the usual work. One that takes up to the
second is preferred if it takes this many times as many changes."""
MOST_SHARE, DEEPEST_FORECAST = 0.6, 100.0
"""A proof gets the first share of the usual work, since a forecast can be ten times too low. A forecast goes on to the
second, so that it gets to the states that are truly hard."""
SHARE_PER_SECOND = 1 / 500
"""With a time limit, no more is planned than this for each second of narrowing that is allowed."""
SHAPING_SHARE, TRYING_SHARE = 0.4, 0.7
"""Of the time that is left: for narrowing, and for a proof after which a narrower gate could be tried."""
MOST_CUTTINGS, MOST_NARROWINGS, DEEPEST_CUT, SHRINKING = 18, 24, 7, 0.6
"""A narrowing cuts off states at which the proof has most work, ever more deeply. Where that fails, or after so many,
all bounds shrink."""
MOST_OVERRUNS, NARROW = 2, 0.25
"""The least gate follows after so many proofs that took too long, or one of a gate that takes less than this share."""
LEAST_LEFT, MOST_LEFT = 0.2, 0.6
"""The share of those states that one narrowing leaves."""


@dataclass(frozen=True, eq=False)
class Gated:
    """A program with a gate.

    Args:
        share: Of sampled changes in mid-move, those that it takes.
        effort: The forecast work of its proof, as a share of the usual.
    """

    program: Program
    basis: list[int]
    follower: Follower
    share: float
    effort: float = np.inf


class GateSearch:
    """`found` has every gate so far that may be proved. Each lies inside those before it."""

    def __init__(self, shape: GateShape, program: Program, destination: Destination, warm_up: int) -> None:
        self.shape, self.program, self.destination, self.warm_up = shape, program, destination, warm_up
        self.narrowings, self.is_least, self.found = 0, False, list[Gated]()

    def _forecast(self, budget: Budget) -> None:
        """Of the gate as it is now."""
        shape, basis = self.shape, self.shape.basis()
        program = with_gate(self.program, *shape.in_user_coordinates(), self.warm_up)
        code = real_loop(program)
        source = Gate.of(code).switch_set(shape.estimate_error, basis)
        follower = self.destination.follower(code, source, code.extension.tracking.delay)
        found = estimate(follower, usual_work(follower) * DEEPEST_FORECAST, shape.rng, budget)
        self.found.append(
            Gated(program, basis.tolist(), follower, shape.share, found.work / usual_work(follower))
        )
        self._busiest = found.busiest

    def _narrow(self, gated: Gated, coordinates: Array, left: float, budget: Budget) -> None:
        """A forecast that does not end is a sign of bad states that the search has missed."""
        shape, loop, self.narrowings = self.shape, self.shape.loop, self.narrowings + 1
        states = (
            coordinates @ gated.follower.task.source.inverse.mid.T + loop.extension.whole.x_eq - loop.w_eq
        )
        if gated.effort == np.inf or not left:
            shape.clean(budget, states)
        depth = min(self.narrowings // 2, DEEPEST_CUT)
        if not (
            self.narrowings <= MOST_CUTTINGS
            and len(states)
            and shape.cut(shape.pulled_in(states), left, depth)
        ):
            self.is_least = not shape.shrink(SHRINKING if self.narrowings < MOST_NARROWINGS else 0.0)
        shape.orient()
        shape.prune()

    def best(self, budget: Budget, most_narrowings: float = np.inf) -> Gated:
        """The gate to prove. The least one may need more than is fair. A later call goes on where this one ended."""
        dear = min(DEAR_SHARE, budget.remaining * SHARE_PER_SECOND)
        fair = min(FAIR_SHARE, dear)
        if not self.found:
            self._forecast(budget)
        while (last := self.found[-1]).effort > fair and not self.is_least:
            if self.narrowings >= most_narrowings or self._wider(dear) or not budget.proceed(self.narrowings):
                break
            self._narrow(
                last, self._busiest, float(np.clip(fair / last.effort, LEAST_LEFT, MOST_LEFT)), budget
            )
            self._forecast(budget)
        return self._wider(dear) or last

    def _wider(self, dear: float) -> Gated | None:
        """The widest gate that is worth its effort, against the last."""
        least = WORTHWHILE * self.found[-1].share
        worthy = [each for each in self.found if each.effort <= dear and each.share >= least]
        return max(worthy, key=lambda each: each.share, default=None)

    def _least(self, budget: Budget) -> Gated:
        """It takes a reference only near rest, and is for when the time allows no better."""
        self.shape.shrink(0.0)
        self.shape.orient()
        self.shape.prune()
        self.is_least = True
        self._forecast(budget.share(SHAPING_SHARE))
        return self.found[-1]

    def proved(self, budget: Budget) -> tuple[Gated, Followed]:
        """The search is complete, unless even the least gate fails or the time runs out."""
        overruns = 0
        while True:
            gated = self.best(budget.share(SHAPING_SHARE))
            if gated.effort > budget.remaining * SHARE_PER_SECOND and not self.is_least:
                gated = self._least(budget)
            is_last = gated is self.found[-1]
            allowed = None if is_last and self.is_least else MOST_SHARE
            followed = follow(
                gated.follower, budget if allowed is None else budget.share(TRYING_SHARE), allowed
            )
            if followed.found.is_complete or allowed is None or not budget.remaining:
                return gated, followed
            self.found = self.found[self.found.index(gated) + 1 :]
            overruns += not len(followed.found.stuck)
            if overruns >= MOST_OVERRUNS or gated.share < NARROW:
                self._least(budget)
                self.found = self.found[-1:]
            elif is_last:
                self._narrow(
                    gated, followed.found.unproved, 0.0 if len(followed.found.stuck) else MOST_LEFT, budget
                )
