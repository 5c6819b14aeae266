"""Which routes to try, on which Lyapunov functions and levels, and which result to keep."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from nncodegen.model import Norm
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import state_units
from nncodegen.prove.lyapunov.direct_route import BoundedRoute, DirectRoute
from nncodegen.prove.lyapunov.effort import lifted_horizon, prefers_lifting
from nncodegen.prove.lyapunov.error_route import ErrorRoute
from nncodegen.prove.lyapunov.joint_limits import within_joint_limits
from nncodegen.prove.lyapunov.levels import Levels
from nncodegen.prove.lyapunov.region import sample_level
from nncodegen.prove.lyapunov.route import Descent, FailedCondition, Route, RouteResult
from nncodegen.prove.lyapunov.settings import Choice, NearSetPoint, TimeShare
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.trusted.rigorous.matrices import whitening
from nncodegen.verify.query import Budget
from nncodegen.verify.search.domain import Domain

StepOn = Callable[[Domain], LoopStep]
"""Gives the loop, with the code's error bounded over this domain."""


def size(levels: Levels, level: float) -> float:
    """The logarithm of the region's volume, as a level of an ellipsoid. Sampled: it only ranks regions."""
    cost = levels.cost
    T, n = whitening(cost.P), cost.design.states
    edge = sample_level(cost, level, Choice.SIZE_SAMPLES, np.random.default_rng(0), True)
    radii = np.linalg.norm(np.linalg.solve(T, edge.T), axis=0)
    handicap = (
        Choice.OWN_QUADRATIC_HANDICAP
        if not levels.has_lqr_weight
        else 1.0
        if cost.horizon
        else Choice.NO_HORIZON_HANDICAP
    )
    return float(2 / n * (np.log(np.mean(radii**n)) + np.linalg.slogdet(T)[1]) - np.log(handicap))


def _size_of(descent: Descent) -> float:
    return size(descent.levels, descent.level)


@dataclass
class Attempts:
    """Everything that was proved, and everything that stood in the way."""

    proved: list[Descent] = field(default_factory=list)
    failed: list[FailedCondition] = field(default_factory=list)

    def run(self, route: Route, level: float, budget: Budget) -> RouteResult:
        """Keeps what the route proves. The caller keeps its failure, if that would tell the user something."""
        outcome = route.prove(level, budget)
        self.proved += filter(None, [outcome.descent])
        return outcome

    def note(self, failed: FailedCondition | None) -> None:
        """Keeps a condition that failed, if there is one."""
        self.failed += filter(None, [failed])

    def largest(self, exponential: bool) -> Descent | None:
        """The descent of the largest region, among those with or without a contraction."""
        found = (descent for descent in self.proved if (descent.contraction is not None) == exponential)
        return max(found, key=lambda descent: (round(_size_of(descent), 6), -descent.floor), default=None)

    def beaten_by(self, levels: Levels) -> bool:
        """Whether these level sets could give a clearly larger exponentially stable region."""
        best = self.largest(exponential=True)
        return best is None or (
            best.level < best.levels.largest
            and _size_of(best) + Choice.CLEARLY_LARGER < size(levels, levels.largest)
        )

    def best(self) -> Descent | None:
        """The one with a contraction, unless one without has a far larger region."""
        stable, bounded = self.largest(exponential=True), self.largest(exponential=False)
        if stable is None or (
            bounded is not None and _size_of(stable) < _size_of(bounded) + np.log(Choice.SMALLEST_SHARE)
        ):
            return bounded
        return stable


def _own_quadratics(step: LoopStep, levels: Levels) -> Iterator[InputLimitedCost]:
    """A Lyapunov function of the network's own loop at the set point, if that is stable."""
    design, unit = levels.cost.design, state_units(levels.cost.design)
    gain = step.nearest_gain(
        Domain.ellipsoid(design.x_eq, levels.cost.P, Choice.AT_SET_POINT * levels.largest)
    )
    closed = step.closed(gain).mid * unit / unit[:, None]
    if np.abs(np.linalg.eigvals(closed)).max() < NearSetPoint.BELOW_ONE:
        stage = (design.stage_weight(gain) + Choice.EXTRA_DECAY * levels.cost.P) * np.outer(unit, unit)
        P = solve_discrete_lyapunov(closed.T, stage) / np.outer(unit, unit)
        if (cost := InputLimitedCost(design, 0, (P + P.T) / 2)).floor > 0:
            yield cost


def _other_costs(step: LoopStep, levels: Levels) -> Iterator[InputLimitedCost]:
    design, horizon = levels.cost.design, levels.cost.horizon
    if prefers_lifting(design) and 0 < (shorter := lifted_horizon(design, horizon)) < horizon:
        yield InputLimitedCost(design, shorter)
    if horizon:
        yield InputLimitedCost(design, 0)
    yield from _own_quadratics(step, levels)


def _lower_error_levels(route: ErrorRoute, attempts: Attempts, budget: Budget) -> None:
    """Bisects for the largest level at which the error route holds, above what is proved already."""
    levels = route.levels
    known = (d.level for d in attempts.proved if d.levels is levels and d.contraction is not None)
    good, bad = max(known, default=0.0), levels.largest
    while (
        bad > Choice.LEVEL_PRECISION * max(good, Choice.SMALLEST_SHARE * levels.largest) and budget.remaining
    ):
        level = max(bad / 4, float(np.sqrt(good * bad)))
        descent = (
            attempts.run(route, level, budget.share(TimeShare.EACH_LOWER_LEVEL)).descent
            if route.is_promising(level)
            else None
        )
        good, bad = (level, bad) if descent is not None and descent.contraction is not None else (good, level)


def attempt_all(step: LoopStep, levels: Levels, step_on: StepOn, norm: Norm, budget: Budget) -> Attempts:
    """The error route on the largest level; then, while a larger region is possible, everything else.

    `step` holds on all of `levels`. Another Lyapunov function has other level sets, and gets its loop from `step_on`.
    """
    attempts = Attempts()
    with budget.enforced(Choice.GRACE_SECONDS):
        by_error = ErrorRoute(step, levels, norm)
        if by_error.applies and by_error.is_promising(levels.largest):
            attempts.note(
                attempts.run(
                    replace(by_error, bracket=True), levels.largest, budget.share(TimeShare.ERROR_ROUTE)
                ).failed
            )
        routes = _attempt_directly(step, levels, step_on, norm, attempts, budget)
        unsettled = any(
            each.condition.name == "direct decrease" and not each.refuted for each in attempts.failed
        )
        if by_error.applies and unsettled and attempts.beaten_by(levels):
            _lower_error_levels(by_error, attempts, budget.share(TimeShare.LOWER_ERROR_LEVELS))
        stable = attempts.largest(exponential=True)
        if stable is None or _size_of(stable) < size(levels, levels.largest) + np.log(Choice.SMALLEST_SHARE):
            for route in routes:
                bounded = attempts.largest(exponential=False)
                if budget.remaining and (bounded is None or bounded.level < bounded.levels.largest):
                    attempts.run(
                        BoundedRoute(route), route.levels.largest, budget.share(TimeShare.BOUNDED_ROUTE)
                    )
    return attempts


def _attempt_directly(
    step: LoopStep, levels: Levels, step_on: StepOn, norm: Norm, attempts: Attempts, budget: Budget
) -> list[DirectRoute]:
    routes = []
    others = (
        within_joint_limits(Levels.of(cost, step.loop), step.controller, budget)
        for cost in _other_costs(step, levels)
    )
    for candidate in chain([levels], others):
        if budget.remaining and attempts.beaten_by(candidate):
            routes.append(
                DirectRoute(step if candidate is levels else step_on(candidate.whole), candidate, norm)
            )
            descent, failed = attempts.run(
                routes[-1], candidate.largest, budget.share(TimeShare.DIRECT_ROUTE)
            )
            # The lifted proof refutes nothing, so the witness against a lesser cost would pass for its limit.
            if not prefers_lifting(levels.cost.design) or attempts.best() is descent:
                attempts.note(failed)
    return routes


def with_ideal_stability(bounded: Descent, norm: Norm, budget: Budget) -> Descent:
    """Adds the ideal loop's exponential stability to a region in which rounding or disturbances hid it.

    The ideal loop is one of those that `bounded` covers, so it remains to prove it stable below the floor.
    """
    route = DirectRoute(LoopStep.ideal(bounded.step.controller), bounded.levels, norm)
    ideal = route.prove(bounded.floor, budget).descent
    if ideal is None or ideal.level < bounded.floor:
        return bounded
    rest = [each.model_copy(update={"name": "ideal decrease below the floor"}) for each in ideal.conditions]
    conditions, claims = bounded.conditions + rest, bounded.claims + ideal.claims
    return replace(bounded, contraction=ideal.contraction, conditions=conditions, claims=claims)
