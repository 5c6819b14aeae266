"""Proves that the cost falls along the network's own loop, however far that is from the MPC."""

from dataclasses import replace

import numpy as np

from nncodegen.certify.effort import can_lift, cells, lifted_horizon, prefers_lifting
from nncodegen.certify.levels import Levels
from nncodegen.certify.lifted_route import CLOSE, largest_lifted
from nncodegen.certify.loop import Contraction, Descent, Loop, Setback, condition, setback
from nncodegen.certify.origin import contraction
from nncodegen.certify.scout import STATEMENT, Scout
from nncodegen.numerics.ball import Ball
from nncodegen.verify.query import Budget
from nncodegen.verify.search import Evidence
from nncodegen.verify.search.maps import Beside, Chain, Product, Pushed
from nncodegen.verify.search.plans import CostBound
from nncodegen.verify.search.quadratic import Quadratic
from nncodegen.verify.search.tree import Goal, maximise

MOST_NODES = 100_000
MOST_ATTEMPTS = 30
MOST_UNSETTLED = 3
PIVOT = 0.9
"""The claimed line V⁺ = ρV + η meets the diagonal at this share of the floor."""


class DirectRoute:
    """Claims of the form V(x⁺) ≤ ρV(x) + η on a level set, for one loop and one cost.

    With η = (1 − ρ) · 0.9 · floor, such a claim makes the level set invariant and sends every trajectory
    below the floor at a geometric rate. V is finite everywhere, so no successor needs to be feasible.
    """

    def __init__(self, loop: Loop, levels: Levels) -> None:
        self.loop, self.levels = loop, levels
        problem, cost = loop.problem, levels.cost
        self.pushed = Pushed(loop.push, cost.P)
        step = Chain(Beside(loop.law), Product(np.hstack([problem.A, problem.B])), self.pushed)
        now, then = CostBound(cost, above=False), CostBound(cost, above=True)
        self.signals = Beside(now, Chain(step, then))
        n, size = problem.states, now.W.shape[0]
        first, second = (np.eye(size, n + 2 * size, start) for start in (n, n + size))
        self.before, self.after = first.T @ now.W @ first, second.T @ then.W @ second
        self.scout = Scout(levels.domain(levels.largest), lambda x: cost(step(x)))

    def near_origin(self, top: float, budget: Budget) -> Contraction | Setback:
        """The largest of a falling series of ellipsoids on which the loop is proved to contract."""
        for level in top * np.geomspace(1 / 4, 4.0**-15, 15):
            near = self._contraction(float(level), budget)
            if isinstance(near, Contraction) or not budget.remaining:
                break
        if prefers_lifting(
            self.loop.problem
        ):  # a higher floor leaves the lifted proof more slack for rounding
            for factor in (2.0, 1.4, 1.2):
                if isinstance(near, Contraction) and near.record.level * factor < top / 3:
                    wider = self._contraction(near.record.level * factor, budget)
                    near = wider if isinstance(wider, Contraction) else near
        return near

    def _contraction(self, level: float, budget: Budget) -> Contraction | Setback:
        return contraction(self.loop, self.levels.cost.P, level, replace(budget.share(0.2), nodes=500))

    def exponential(self, top: float, budget: Budget) -> tuple[Descent | None, Setback | None]:
        """The largest level up to `top` from which the loop reaches a ball where it contracts."""
        near = self.near_origin(top, budget)
        if isinstance(near, Setback):
            return None, near
        floor = float((Ball(near.record.level) * self.levels.cost.floor * (1 - 1e-12)).lower)
        descent, obstacle = self.descend(top, floor, budget)
        return descent and replace(descent, contraction=near), obstacle

    def bounded(self, top: float, budget: Budget) -> tuple[Descent | None, Setback | None]:
        """The largest level from which the loop reaches some lower one, and about the lowest such floor."""
        floors = top * np.geomspace(1e-8, 0.5, 60)
        reach = np.array([self.scout.level(top, PIVOT * floor) for floor in floors])
        reach[reach < 1.5 * floors] = 0.0
        floor, outcome = float(floors[np.argmax(reach >= 0.9 * reach.max())]), (None, None)
        for factor in (1.2, 2.0, 8.0):
            found = self.descend(top, min(floor * factor, top / 1.5), budget.share(0.6))
            if found[0] is not None and found[0].level >= 0.8 * reach.max():
                return found
            outcome = found if outcome[0] is None else outcome  # type: ignore[assignment]
        return outcome

    def descend(self, top: float, floor: float, budget: Budget) -> tuple[Descent | None, Setback | None]:
        """Tries the best claim that the known states allow, and learns from each counterexample.

        The lifted proof comes first with many states, and otherwise once the search leaves a claim unsettled.
        """
        problem, pivot, unsettled, obstacle = self.loop.problem, PIVOT * floor, 0, None
        horizon = self.levels.cost.horizon
        lifted, may_lift = None, can_lift(self.loop.controller, horizon)
        for attempt in range(MOST_ATTEMPTS):
            self.scout.explore(top, pivot)
            level = self.scout.level(top, pivot)
            if level < top:
                obstacle = self.scout.obstacle(pivot, top)
                level *= 0.99 ** (1 + attempt**2 / 10)
            if level > floor and may_lift and (unsettled or prefers_lifting(problem)):
                lifted, may_lift = self._lifted(level, floor, budget.share(0.8)), False
            if level <= (lifted.level * CLOSE if lifted else floor):
                break
            rate = self.scout.rate(level, pivot, 0.8 if unsettled or lifted else 0.3)
            slack = float(((1 - Ball(rate)) * pivot).lower)
            effort = budget.named(f"direct decrease, level {level:.4g}").share(0.6)
            objective = Quadratic(self.signals, self.after - self.before * rate)
            evidence = Evidence(slack=slack, minor=self.pushed.minor)
            found = maximise(
                objective,
                self.levels.domain(level),
                Goal.at_most(slack),
                replace(effort, nodes=cells(problem, MOST_NODES)),
                evidence=evidence["tree"],
            ).overall()
            if found.upper <= slack:
                return self._descent(level, floor, rate, evidence), obstacle
            if found.lower > slack:
                self.scout.learn(found.witness)
                continue
            unsettled += 1
            obstacle = obstacle or setback(
                "direct decrease", STATEMENT, replace(found, lower=0, upper=np.inf), 1, top
            )
            superseded = prefers_lifting(problem) and (lifted or horizon > lifted_horizon(problem, horizon))
            if unsettled == MOST_UNSETTLED or not budget.remaining or superseded:
                break
            top = level / 4 if unsettled > 1 else level
        if lifted and lifted.level == top:
            return lifted, obstacle
        return lifted, obstacle or self.scout.obstacle(pivot, top)

    def _descent(self, level: float, floor: float, rate: float, evidence: Evidence) -> Descent:
        """Premise: V(x⁺) ≤ rate · V(x) + (1 − rate) · PIVOT · floor is proved on this level."""
        spare = float(((1 - Ball(rate)) * (Ball(level) - PIVOT * floor)).lower)
        held = condition("direct decrease", STATEMENT, rate, 1.0)
        return Descent("direct", self.levels, level, floor, rate, spare, [held], evidence=evidence)

    def _lifted(self, top: float, floor: float, budget: Budget) -> Descent | None:
        pivot = PIVOT * floor
        good_rate = self.scout.rate(top, pivot, 0.5)
        proved = largest_lifted(self.loop, self.levels.cost, top, floor, pivot, good_rate, budget)
        if proved is None:
            return None
        claim, multipliers = proved
        return self._descent(
            claim.level, floor, claim.rate, Evidence(slack=claim.slack, multipliers=multipliers)
        )
