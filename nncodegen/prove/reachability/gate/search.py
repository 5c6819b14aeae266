"""Finds a gate that can be proved with a fair effort, and proves it."""

from dataclasses import dataclass

import numpy as np

from nncodegen.arithmetic.memory import with_gate
from nncodegen.model import Array
from nncodegen.prove.reachability.gate.shape import GateShape
from nncodegen.prove.reachability.settings import GateEffort
from nncodegen.prove.reachability.terminal import Destination, Followed, estimate, follow
from nncodegen.prove.real_loop import real_loop
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.reachability.gate import Gate
from nncodegen.verify.query import Budget
from nncodegen.verify.search.following import Follower
from nncodegen.verify.search.subdivision import usual_work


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
        found = estimate(follower, usual_work(follower) * GateEffort.DEEPEST_FORECAST, shape.rng, budget)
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
        depth = min(self.narrowings // 2, GateEffort.DEEPEST_CUT)
        if not (
            self.narrowings <= GateEffort.MOST_CUTTINGS
            and len(states)
            and shape.cut(shape.pulled_in(states), left, depth)
        ):
            self.is_least = not shape.shrink(
                GateEffort.SHRINKING if self.narrowings < GateEffort.MOST_NARROWINGS else 0.0
            )
        shape.orient()
        shape.prune()

    def best(self, budget: Budget, most_narrowings: float = np.inf) -> Gated:
        """The gate to prove. The least one may need more than is fair. A later call goes on where this one ended."""
        dear = min(GateEffort.DEAR_SHARE, budget.remaining * GateEffort.SHARE_PER_SECOND)
        fair = min(GateEffort.FAIR_SHARE, dear)
        if not self.found:
            self._forecast(budget)
        while (last := self.found[-1]).effort > fair and not self.is_least:
            if self.narrowings >= most_narrowings or self._wider(dear) or not budget.proceed(self.narrowings):
                break
            self._narrow(
                last,
                self._busiest,
                float(np.clip(fair / last.effort, GateEffort.LEAST_LEFT, GateEffort.MOST_LEFT)),
                budget,
            )
            self._forecast(budget)
        return self._wider(dear) or last

    def _wider(self, dear: float) -> Gated | None:
        """The widest gate that is worth its effort, against the last."""
        least = GateEffort.WORTHWHILE * self.found[-1].share
        worthy = [each for each in self.found if each.effort <= dear and each.share >= least]
        return max(worthy, key=lambda each: each.share, default=None)

    def _least(self, budget: Budget) -> Gated:
        """It takes a reference only near rest, and is for when the time allows no better."""
        self.shape.shrink(0.0)
        self.shape.orient()
        self.shape.prune()
        self.is_least = True
        self._forecast(budget.share(GateEffort.SHAPING_SHARE))
        return self.found[-1]

    def proved(self, budget: Budget) -> tuple[Gated, Followed]:
        """The search is complete, unless even the least gate fails or the time runs out."""
        overruns = 0
        while True:
            gated = self.best(budget.share(GateEffort.SHAPING_SHARE))
            if gated.effort > budget.remaining * GateEffort.SHARE_PER_SECOND and not self.is_least:
                gated = self._least(budget)
            is_last = gated is self.found[-1]
            allowed = None if is_last and self.is_least else GateEffort.MOST_SHARE
            followed = follow(
                gated.follower, budget if allowed is None else budget.share(GateEffort.TRYING_SHARE), allowed
            )
            if followed.found.is_complete or allowed is None or not budget.remaining:
                return gated, followed
            self.found = self.found[self.found.index(gated) + 1 :]
            overruns += not len(followed.found.stuck)
            if overruns >= GateEffort.MOST_OVERRUNS or gated.share < GateEffort.NARROW:
                self._least(budget)
                self.found = self.found[-1:]
            elif is_last:
                self._narrow(
                    gated,
                    followed.found.unproved,
                    0.0 if len(followed.found.stuck) else GateEffort.MOST_LEFT,
                    budget,
                )
