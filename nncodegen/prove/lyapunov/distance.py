"""The worst-case error that the certificate reports, and its cross-check by the other engine."""

import time
from dataclasses import replace

import numpy as np

from nncodegen.model import Controller, Norm, Problem
from nncodegen.numerics.support import half_widths
from nncodegen.prove.lyapunov.effort import cells
from nncodegen.prove.lyapunov.levels import mpc_levels, state_set
from nncodegen.prove.lyapunov.route import Descent
from nncodegen.prove.lyapunov.settings import Distance, ErrorProof, TimeShare
from nncodegen.prove.lyapunov.strategy import Attempts
from nncodegen.trusted.formats.certificate import CrossCheck, ErrorBracket
from nncodegen.verify import search
from nncodegen.verify.query import Bracket, Budget, Query, StateSet
from nncodegen.verify.search.queries import input_diameter


def worst_case_error(
    controller: Controller, norm: Norm, descent: Descent | None, attempts: Attempts, budget: Budget
) -> Bracket | None:
    """The error over the certified region or, with none, over the largest level.

    The direct route does not need it, so there it gets a short time and is reported as far as it got.
    """
    known = [(d.levels, d.level, d.error) for d in attempts.proved if d.error]
    top = mpc_levels(controller.problem)
    known += [(top, s.level, s.error) for s in attempts.failed if s.error]
    levels, level = (descent.levels, descent.level) if descent else (top, top.largest)
    error = next((error for where, at, error in known if where is levels and at == level), None)
    if error is None and levels.has_lqr_weight:
        if not budget.remaining:
            return unsearched_error(controller.problem, norm)
        effort = budget.named("distance from the MPC").share(TimeShare.REPORTED_ERROR)
        effort = replace(
            effort,
            nodes=cells(levels.cost.design, ErrorProof.REPORTED_ERROR_NODES),
            deadline=min(effort.deadline, time.monotonic() + Distance.COMPARISON_SECONDS),
        )
        over = StateSet(level=level, horizon=levels.cost.horizon)
        error = search.bound(
            Query("error", controller.problem, controller.network, over, norm, False, ErrorProof.GAP, effort)
        )
    if error and error.lower < 0:  # no state was tried, but both laws agree at the set point
        error = replace(error, lower=0.0, witness=controller.loop.x_eq)
    return error


def unsearched_error(problem: Problem, norm: Norm) -> Bracket:
    """What is known with no time: both laws agree at the set point, and stay inside the input set."""
    return Bracket(0.0, input_diameter(problem.loop, norm), problem.loop.x_eq, finished=False)


def error_record(error: Bracket | None) -> ErrorBracket | None:
    """As the certificate states it, or None unless both ends are finite."""
    if error is None or not np.isfinite([error.lower, error.upper]).all():
        return None
    return ErrorBracket(lower=error.lower, upper=error.upper, witness=error.witness.tolist())


def cross_check(
    controller: Controller, norm: Norm, descent: Descent | None, error: Bracket | None, budget: Budget
) -> CrossCheck:
    """SCIP's bracket on the same error. It agrees if the two overlap, to within SCIP's tolerance."""
    from nncodegen.verify.milp import bound  # SCIP is slow to load

    problem = controller.problem
    over = state_set(problem, "level")
    if descent is not None and error is not None:
        over = StateSet(level=descent.level, horizon=descent.levels.cost.horizon)
    effort = budget.named("cross-check with SCIP").share(TimeShare.CROSS_CHECK)
    if budget.deadline == np.inf:
        effort = replace(effort, deadline=time.monotonic() + Distance.CROSS_CHECK_SECONDS)
    query = Query("error", problem, controller.network, over, norm, False, ErrorProof.GAP, effort)
    ours = error or search.bound(replace(query, budget=effort.share(TimeShare.OWN_SIDE_OF_CROSS_CHECK)))
    theirs = bound(query)
    tolerance = Distance.SCIP_TOLERANCE * float(half_widths(problem.loop.input_set, problem.loop.u_eq).max())
    upper = min(theirs.upper, input_diameter(problem.loop, norm))
    return CrossCheck(
        engine="scip",
        bracket=ErrorBracket(lower=max(theirs.lower, 0.0), upper=upper, witness=theirs.witness.tolist()),
        agrees=theirs.lower <= ours.upper + tolerance and ours.lower <= upper + tolerance,
    )
