"""Which routes to try, on which levels, and which result to keep."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from nncodegen.certify.direct_route import DirectRoute
from nncodegen.certify.effort import has_slow_solves, lifted_horizon, prefers_lifting
from nncodegen.certify.error_route import error_route
from nncodegen.certify.final_box import linear_gain
from nncodegen.certify.levels import Levels
from nncodegen.certify.loop import Descent, Loop, Setback
from nncodegen.certify.region import sample_level
from nncodegen.certify.scout import error_may_be_tolerable
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import solve_lqr, state_units
from nncodegen.numerics.matrices import whitening
from nncodegen.verify.query import Budget
from nncodegen.verify.search import Domain

SMALLEST_SHARE = 1e-3
"""Exponential stability is preferred unless its region is as small as this share of a bounded one's level."""
GRACE_SECONDS = 0.2
"""For the route that is under way when the time ends, so that it can give what it has."""


def size(descent: Descent) -> float:
    """The logarithm of the region's volume, as a level of an ellipsoid. Sampled: it only ranks regions.

    A cost that is farther from the user's own must give a clearly larger region to win.
    """
    cost = descent.levels.cost
    T, n = whitening(cost.P), cost.problem.states
    radii = np.linalg.norm(
        np.linalg.solve(T, sample_level(cost, descent.level, 200, np.random.default_rng(0), True).T), axis=0
    )
    handicap = 4.0 if not np.array_equal(cost.P, solve_lqr(cost.problem).P) else 1.0 if cost.horizon else 1.05
    return float(2 / n * (np.log(np.mean(radii**n)) + np.linalg.slogdet(T)[1]) - np.log(handicap))


def _full_size(levels: Levels) -> float:
    return size(Descent("direct", levels, levels.largest, 0.0, 0.0, 0.0, []))


@dataclass
class Attempts:
    """Everything that was proved, and everything that stood in the way."""

    proved: list[Descent] = field(default_factory=list)
    setbacks: list[Setback] = field(default_factory=list)

    def add(self, outcome: tuple[Descent | None, Setback | None]) -> None:
        self.proved.extend(filter(None, outcome[:1]))
        self.setbacks.extend(filter(None, outcome[1:]))

    def largest(self, exponential: bool) -> Descent | None:
        found = (descent for descent in self.proved if (descent.contraction is not None) == exponential)
        return max(found, key=lambda descent: (round(size(descent), 6), -descent.floor), default=None)

    def beaten_by(self, levels: Levels) -> bool:
        """Whether these level sets could give a clearly larger exponentially stable region."""
        best = self.largest(exponential=True)
        return best is None or (best.level < best.levels.largest and size(best) + 0.02 < _full_size(levels))

    def best(self) -> Descent | None:
        stable, bounded = self.largest(exponential=True), self.largest(exponential=False)
        if stable is None or (bounded is not None and size(stable) < size(bounded) + np.log(SMALLEST_SHARE)):
            return bounded
        return stable


def _own_quadratics(loop: Loop, levels: Levels) -> Iterator[Levels]:
    """A Lyapunov function of the network's own loop at the set point, if that is stable."""
    problem, unit = loop.problem, state_units(loop.problem)
    gain = linear_gain(loop, Domain.ellipsoid(problem.x_eq, levels.cost.P, 1e-10 * levels.largest))
    closed = (problem.A + problem.B @ gain) * unit / unit[:, None]
    if np.abs(np.linalg.eigvals(closed)).max() < 1 - 1e-9:
        stage = (problem.Q + gain.T @ problem.R @ gain + 0.02 * levels.cost.P) * np.outer(unit, unit)
        P = solve_discrete_lyapunov(closed.T, stage) / np.outer(unit, unit)
        cost = InputLimitedCost(problem, 0, (P + P.T) / 2)
        if cost.floor > 0:
            yield Levels.of(cost)


def _costs(loop: Loop, levels: Levels) -> Iterator[Levels]:
    yield levels
    shorter = lifted_horizon(loop.problem, levels.cost.horizon)
    if prefers_lifting(loop.problem) and 0 < shorter < levels.cost.horizon:
        yield Levels.of(InputLimitedCost(loop.problem, shorter))
    if levels.cost.horizon:
        yield Levels.of(InputLimitedCost(loop.problem, 0))
    yield from _own_quadratics(loop, levels)


def _worth_error_route(loop: Loop, levels: Levels, level: float) -> bool:
    """With many states or a long plan the route's steps are slow, so samples must first leave it a chance."""
    is_slow = prefers_lifting(loop.problem) or has_slow_solves(loop.problem)
    return not is_slow or error_may_be_tolerable(loop, levels, level)


def _lower_error_levels(loop: Loop, levels: Levels, attempts: Attempts, budget: Budget) -> None:
    """Bisects for the largest level at which the error route holds, above what is proved already."""
    known = (d.level for d in attempts.proved if d.levels is levels and d.contraction is not None)
    good, bad = max(known, default=0.0), levels.largest
    while bad > 1.05 * max(good, SMALLEST_SHARE * levels.largest) and budget.remaining:
        level = max(bad / 4, float(np.sqrt(good * bad)))
        descent = None
        if _worth_error_route(loop, levels, level):
            descent, _ = error_route(loop, levels, level, budget.share(0.5), bracket=False)
        attempts.add((descent, None))
        good, bad = (level, bad) if descent is not None and descent.contraction is not None else (good, level)


def attempt_all(loop_for: Callable[[Levels], Loop], levels: Levels, budget: Budget) -> Attempts:
    """The error route on the largest level; then, while a larger region is possible, everything else.

    `loop_for` gives the loop with its rounding bounded over the largest of the given level sets.
    """
    attempts = Attempts()
    with budget.enforced(GRACE_SECONDS):
        _attempt_in_turn(loop_for, levels, attempts, budget)
    return attempts


def _attempt_in_turn(
    loop_for: Callable[[Levels], Loop], levels: Levels, attempts: Attempts, budget: Budget
) -> None:
    loop = loop_for(levels)
    problem = loop.problem
    has_error_route = problem.terminal_weight is None and levels.cost.horizon == problem.horizon
    if has_error_route and _worth_error_route(loop, levels, levels.largest):
        attempts.add(error_route(loop, levels, levels.largest, budget.share(0.9), bracket=True))
    routes = []
    for candidate in _costs(loop, levels):
        if budget.remaining and attempts.beaten_by(candidate):
            routes.append(DirectRoute(loop_for(candidate), candidate))
            descent, obstacle = routes[-1].exponential(candidate.largest, budget.share(0.6))
            attempts.add((descent, None))
            # The lifted proof refutes nothing, so the witness against a lesser cost would pass for its limit.
            if not prefers_lifting(problem) or attempts.best() is descent:
                attempts.add((None, obstacle))
    unsettled = any(s.condition.name == "direct decrease" and not s.refuted for s in attempts.setbacks)
    if has_error_route and unsettled and attempts.beaten_by(levels):
        _lower_error_levels(loop, levels, attempts, budget.share(0.7))
    stable = attempts.largest(exponential=True)
    if stable is None or size(stable) < _full_size(levels) + np.log(SMALLEST_SHARE):
        for route in routes:
            bounded = attempts.largest(exponential=False)
            if budget.remaining and (bounded is None or bounded.level < bounded.levels.largest):
                attempts.add((route.bounded(route.levels.largest, budget.share(0.6))[0], None))


def with_ideal_stability(loop: Loop, bounded: Descent, budget: Budget) -> Descent:
    """Adds the ideal loop's exponential stability to a region in which rounding or disturbances hid it.

    The ideal loop is one of those that `bounded` covers, so it remains to prove it stable below the floor.
    """
    ideal, _ = DirectRoute(loop.ideal(), bounded.levels).exponential(bounded.floor, budget)
    if ideal is None or ideal.level < bounded.floor:
        return bounded
    rest = [each.model_copy(update={"name": "ideal decrease below the floor"}) for each in ideal.conditions]
    return replace(bounded, contraction=ideal.contraction, conditions=bounded.conditions + rest, ideal=ideal)
