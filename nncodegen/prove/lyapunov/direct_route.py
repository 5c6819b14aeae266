"""Proves that the cost falls along the network's own loop, however far that is from the MPC."""

from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Norm
from nncodegen.prove.lyapunov.effort import can_lift, cells, lifted_horizon, prefers_lifting
from nncodegen.prove.lyapunov.levels import Levels
from nncodegen.prove.lyapunov.lifted_decrease import largest_lifted
from nncodegen.prove.lyapunov.origin import contraction
from nncodegen.prove.lyapunov.route import (
    Descent,
    FailedCondition,
    NearOrigin,
    RouteResult,
    condition,
    failed_condition,
)
from nncodegen.prove.lyapunov.samples import LOOP_FALLS, DecreaseSamples
from nncodegen.prove.lyapunov.settings import DirectProof, LiftedProof, NearSetPoint, TimeShare
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.trusted.formats.claims import DecreaseByCells, DecreaseByLifting
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.query import Bracket, Budget
from nncodegen.verify.search.goal import Goal
from nncodegen.verify.search.maps import Beside, Chain, Disturbed
from nncodegen.verify.search.plans import CostBound
from nncodegen.verify.search.quadratic import Quadratic
from nncodegen.verify.search.tree import maximise_with_proof


class DirectRoute:
    """The largest level from which the loop reaches a ball where it contracts.

    Its claims have the form V(x⁺) ≤ ρV(x) + η on a level set. With η = (1 − ρ) · PIVOT · floor, that makes the set
    invariant and sends every trajectory below the floor. V is finite everywhere, so no successor needs to be feasible.
    """

    def __init__(self, step: LoopStep, levels: Levels, norm: Norm) -> None:
        self.step, self.levels, self.norm, self.design = step, levels, norm, levels.cost.design
        cost = levels.cost
        self.disturbed = Disturbed(step.generators, cost.P)
        successor = Chain(step.successor(), self.disturbed)
        now, then = CostBound(cost, above=False), CostBound(cost, above=True)
        self.signals = Beside(now, Chain(successor, then))
        n, size = step.loop.states, now.W.shape[0]
        first, second = (np.eye(size, n + 2 * size, start) for start in (n, n + size))
        self.before, self.after = first.T @ now.W @ first, second.T @ then.W @ second
        self.samples = DecreaseSamples(levels.whole, lambda x: cost(successor(x)))

    def prove(self, level: float, budget: Budget) -> RouteResult:
        """That the loop contracts near the set point, and that V falls from this level to there."""
        near = self._near_origin(level, budget)
        if isinstance(near, FailedCondition):
            return RouteResult(failed=near)
        floor = float((Ball(near.origin.level) * self.levels.cost.floor * (1 - NearSetPoint.LAST_BITS)).lower)
        descent, failed = self.descend(level, floor, budget)
        return RouteResult(descent and replace(descent, contraction=near), failed)

    def _near_origin(self, top: float, budget: Budget) -> NearOrigin | FailedCondition:
        """The largest of a falling series of ellipsoids on which the loop is proved to contract."""
        for level in top * DirectProof.CONTRACTION_LEVELS:
            near = self._contraction(float(level), budget)
            if isinstance(near, NearOrigin) or not budget.remaining:
                break
        for factor in DirectProof.WIDENINGS if prefers_lifting(self.design) else ():
            if isinstance(near, NearOrigin) and near.origin.level * factor < top / 3:
                wider = self._contraction(near.origin.level * factor, budget)
                near = wider if isinstance(wider, NearOrigin) else near
        return near

    def _contraction(self, level: float, budget: Budget) -> NearOrigin | FailedCondition:
        effort = replace(budget.share(TimeShare.DIRECT_CONTRACTION), nodes=DirectProof.CONTRACTION_NODES)
        return contraction(self.step, self.levels, self.norm, level, effort)

    def descend(self, top: float, floor: float, budget: Budget, least: float = 0.0) -> RouteResult:
        """Tries the best claim that the known states allow, and learns from each counterexample.

        The lifted proof comes first with many states, and otherwise once the search leaves a claim unsettled.
        No level below `least` is tried.
        """
        design, samples, horizon = self.design, self.samples, self.levels.cost.horizon
        pivot, unsettled, failed = DirectProof.PIVOT * floor, 0, None
        lifted, may_lift = None, can_lift(self.step.controller, horizon)
        for attempt in range(DirectProof.MOST_ATTEMPTS):
            samples.explore(top, pivot)
            level = samples.level(top, pivot)
            if level < top:
                failed = samples.obstacle(pivot, top)
                level *= DirectProof.BACK_OFF ** (1 + attempt**2 / 10)
            if level < least:
                break
            if level > floor and may_lift and (unsettled or prefers_lifting(design)):
                lifted, may_lift = self._by_lifting(level, floor, budget.share(TimeShare.BY_LIFTING)), False
            if level <= (lifted.level * LiftedProof.CLOSE if lifted else floor):
                break
            rate = samples.rate(
                level, pivot, DirectProof.LOOSE_RATE if unsettled or lifted else DirectProof.TIGHT_RATE
            )
            claim, found = self._by_cells(level, floor, rate, budget)
            if found.upper <= claim.slack:
                return RouteResult(self._descent(claim), failed)
            if found.lower > claim.slack:
                samples.learn(found.witness)
                continue
            unsettled += 1
            unknown = replace(found, lower=0, upper=np.inf)
            failed = failed or failed_condition("direct decrease", LOOP_FALLS, unknown, 1, top)
            superseded = prefers_lifting(design) and (lifted or horizon > lifted_horizon(design, horizon))
            if unsettled == DirectProof.MOST_UNSETTLED or not budget.remaining or superseded:
                break
            top = level / 4 if unsettled > 1 else level
        if lifted and lifted.level == top:
            return RouteResult(lifted, failed)
        return RouteResult(lifted, failed or samples.obstacle(pivot, top))

    def _by_cells(
        self, level: float, floor: float, rate: float, budget: Budget
    ) -> tuple[DecreaseByCells, Bracket]:
        """The claim holds if the bracket on V(x⁺) − ρV(x) ends at or below its slack."""
        slack = float(((1 - Ball(rate)) * (DirectProof.PIVOT * floor)).lower)
        effort = replace(
            budget.named(f"direct decrease, level {level:.4g}").share(TimeShare.BY_CELLS),
            nodes=cells(self.design, DirectProof.MOST_NODES),
        )
        objective = Quadratic(self.signals, self.after - self.before * rate)
        found, tree = maximise_with_proof(objective, self.levels.domain(level), Goal.at_most(slack), effort)
        minor, ideal = self.disturbed.minor.astype(np.float64), self.step.code is None
        claim = DecreaseByCells(
            level=level, floor=floor, rate=rate, slack=slack, ideal=ideal, minor=minor, tree=tree
        )
        return claim, found.overall()

    def _by_lifting(self, top: float, floor: float, budget: Budget) -> Descent | None:
        pivot = DirectProof.PIVOT * floor
        good_rate = self.samples.rate(top, pivot, DirectProof.LIFTED_RATE)
        if (
            proved := largest_lifted(self.step, self.levels.cost, top, floor, pivot, good_rate, budget)
        ) is None:
            return None
        (held, multipliers), ideal = proved, self.step.code is None
        return self._descent(
            DecreaseByLifting(
                level=held.level,
                floor=floor,
                rate=held.rate,
                slack=held.slack,
                ideal=ideal,
                **multipliers._asdict(),
            )
        )

    def _descent(self, claim: DecreaseByCells | DecreaseByLifting) -> Descent:
        level, floor, rate = claim.level, claim.floor, claim.rate
        margin = float(((1 - Ball(rate)) * (Ball(level) - DirectProof.PIVOT * floor)).lower)
        held = condition("direct decrease", LOOP_FALLS, rate, 1.0)
        return Descent("direct", self.step, self.levels, level, floor, rate, margin, [held], [claim])


@dataclass(frozen=True)
class BoundedRoute:
    """The direct route with no contraction: the largest level from which the loop reaches about the lowest floor."""

    direct: DirectRoute

    def prove(self, level: float, budget: Budget) -> RouteResult:
        """That V falls from this level to some floor, with no claim below it."""
        floors = level * DirectProof.FLOORS
        reach = np.array([self.direct.samples.level(level, DirectProof.PIVOT * floor) for floor in floors])
        reach[reach < DirectProof.LEAST_FALL * floors] = 0.0
        floor, outcome = (
            float(floors[np.argmax(reach >= DirectProof.NEARLY_BEST * reach.max())]),
            RouteResult(),
        )
        for factor in DirectProof.FLOOR_FACTORS:
            found = self.direct.descend(
                level, min(floor * factor, level / DirectProof.LEAST_FALL), budget.share(TimeShare.EACH_FLOOR)
            )
            if found.descent is not None and found.descent.level >= DirectProof.GOOD_ENOUGH * reach.max():
                return found
            outcome = outcome if outcome.descent else found
        return outcome
