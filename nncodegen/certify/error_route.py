"""The paper's theorem with proved constants: the network is close enough to an MPC whose cost falls."""

from dataclasses import dataclass, field, replace

import numpy as np

from nncodegen.certify import decrease
from nncodegen.certify.certificate import Rung
from nncodegen.certify.effort import cells, prefers_lifting
from nncodegen.certify.levels import Levels, lqr_level
from nncodegen.certify.loop import Contraction, Descent, Loop, Setback, condition, setback
from nncodegen.certify.origin import contraction
from nncodegen.numerics.ball import Ball
from nncodegen.verify.query import Bracket, Budget
from nncodegen.verify.search import Domain, Evidence
from nncodegen.verify.search.evidence import padded
from nncodegen.verify.search.local_law import LocalLaw
from nncodegen.verify.search.plans import optimal_plan
from nncodegen.verify.search.queries import error_objective, limit_usage
from nncodegen.verify.search.tree import Goal, maximise

GAP = 0.009
MOST_NODES = 400_000
MOST_RUNGS = 40
SAME_MPC = "In the region, the MPC's plan uses at most all of each state limit and of the terminal set."
SMALL_ERROR = "The worst-case error, with rounding, is below the error that the MPC's decrease tolerates."


def same_as_mpc(levels: Levels, level: float, budget: Budget, evidence: Evidence) -> Bracket | None:
    """If its upper bound is at most 1, the cost is the user's MPC's on this level. None if the designs differ."""
    problem = levels.cost.problem
    if problem.terminal_weight is not None or levels.cost.horizon != problem.horizon:
        return None
    return limit_usage(
        levels.cost,
        levels.domain(level),
        replace(budget.named("state limits"), nodes=cells(problem, 20_000)),
        evidence,
    )


@dataclass(frozen=True)
class _Ladder:
    """Premise: V(f(x)) ≤ rate · V(x) + slack on the top level."""

    loop: Loop
    levels: Levels
    rate: float
    slack: float
    evidence: list[Evidence] = field(default_factory=list)
    """Of each rung so far."""

    def worst_error(
        self, domain: Domain, goal: Goal, budget: Budget, evidence: Evidence | None = None
    ) -> Bracket:
        cost = self.levels.cost
        objective = error_objective(self.loop.law, optimal_plan(cost), cost.qp.H.shape[0], self.loop.norm)
        return maximise(objective, domain, goal, budget, evidence=evidence).overall()

    def rung(
        self, level: float, goal: Goal, budget: Budget, known: float = np.inf
    ) -> tuple[Rung, Bracket, float]:
        """One step down, the error on this level, and that error with rounding.

        Along the segment from f(x) to x⁺, V rises by at most Λ times the error for as long as it stays below
        the level. An error below the tolerated one keeps it there, so V(x⁺) ≤ γV(x) + rise. That is at most
        ρV(x) down to `next_level`, and keeps V below `next_level` from then on.
        """
        loop, cost, domain = self.loop, self.levels.cost, self.levels.domain(level)
        self.evidence.append(evidence := Evidence())
        steepness = decrease.input_steepness(cost, domain, loop.norm, budget, evidence["input gradient"])
        others = Ball(self.slack) + decrease.state_steepness(
            cost, domain, loop.state_push, budget, evidence["state gradient"]
        )
        usable = (1 - Ball(self.rate)) * 0.99  # ρ − γ
        tolerated = float(np.nan_to_num(((usable * level - others) / steepness).lower))
        rounding = Ball(loop.input_error).sum() if loop.norm == "1" else Ball(loop.input_error.max())
        goal = replace(goal, enough=tolerated * 1e-6, too_much=goal.too_much * max(tolerated, 1e-300))
        error = self.worst_error(domain, goal, budget, evidence["error"])
        if known <= error.upper:
            del evidence["error"]
        total = float((rounding + min(error.upper, known)).upper)
        below = float(padded(((Ball(total) * steepness + others) / usable).upper))
        rung = Rung(
            level=level,
            next_level=below if below < level else level,
            worst_case_error=float(np.nan_to_num(min(error.upper, known))),
            tolerated_error=tolerated,
            cost_gradient=float(np.nan_to_num(steepness)),
        )
        return rung, error, total


def error_route(
    loop: Loop, levels: Levels, level: float, budget: Budget, bracket: bool
) -> tuple[Descent | None, Setback | None]:
    """What holds on this level, and what stands between that and exponential stability.

    With `bracket`, the worst-case error is bracketed even where it is too large.
    Premise: the problem has the LQR terminal weight, and `levels` has its horizon.
    """
    cost, problem = levels.cost, loop.problem
    evidence = Evidence()
    usage = same_as_mpc(levels, level, budget.share(0.2), evidence["usage"])
    assert usage is not None
    if not usage.upper <= 1:
        return None, setback("state limits inactive", SAME_MPC, usage, 1.0, level)
    inner = lqr_level(problem)
    slack = 1e-4 * min(level, inner)
    rate = decrease.decrease_rate(cost, levels.domain(level), slack, budget.share(0.4), evidence["decrease"])
    if isinstance(rate, Setback):
        return None, rate

    ladder = _Ladder(loop, levels, rate, slack)
    effort = budget.named("worst-case error").share(0.8)
    if isinstance(optimal_plan(cost), LocalLaw):  # slow in many states, where the direct route is quick
        effort = replace(effort.share(0.4), nodes=cells(problem, MOST_NODES / 10))
    elif budget.deadline == np.inf or prefers_lifting(problem):
        effort = replace(effort, nodes=cells(problem, MOST_NODES))
    top, error, total = ladder.rung(level, Goal(GAP, too_much=1.0), effort)
    if not top.next_level < level:
        if bracket and error.lower > top.tolerated_error:
            error = ladder.worst_error(
                levels.domain(level), Goal(GAP), replace(effort.share(0.3), nodes=cells(problem, 30_000))
            )
        rounding = total - top.worst_case_error
        shown = replace(error, lower=error.lower + rounding, upper=error.upper + rounding)
        return None, replace(
            setback("worst-case error", SMALL_ERROR, shown, top.tolerated_error, level), error=error
        )

    rungs, near = _climb_down(ladder, top, inner, budget)
    conditions = [
        condition("state limits inactive", SAME_MPC, usage.upper, 1.0),
        condition("decrease", decrease.STATEMENT, rate, 1.0),
        condition("worst-case error", SMALL_ERROR, total, top.tolerated_error, error.witness),
    ]
    spare = float(((1 - Ball(rate)) * 0.99 * (Ball(level) - top.next_level)).lower)
    evidence.update(slack=slack, rungs=ladder.evidence)
    descent = Descent(
        "error", levels, level, rungs[-1].next_level, rate, spare, conditions, None, error, rungs, evidence
    )
    return (descent, near) if isinstance(near, Setback) else (replace(descent, contraction=near), None)


def _climb_down(
    ladder: _Ladder, top: Rung, inner: float, budget: Budget
) -> tuple[list[Rung], Contraction | Setback]:
    """Rungs down to a level where the loop contracts, or to where they stall."""
    rungs, cost = [top], ladder.levels.cost
    tested = np.inf
    while True:
        last = rungs[-1]
        stalled = last.next_level > 0.9 * last.level or len(rungs) == MOST_RUNGS or not budget.remaining
        if stalled or last.next_level <= min(inner, tested / 2):
            tested = last.next_level
            near = contraction(
                ladder.loop, cost.P, float((Ball(tested) / cost.floor).upper), budget.share(0.7)
            )
            if stalled or isinstance(near, Contraction):
                return rungs, near
        effort = replace(
            budget.named(f"ladder, level {last.next_level:.3g}").share(0.5), nodes=MOST_NODES / 20
        )
        rungs.append(ladder.rung(last.next_level, Goal(0.15, too_much=1.0), effort, last.worst_case_error)[0])
