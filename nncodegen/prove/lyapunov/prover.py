"""The best verdict that holds for the shipped code, and why no better one does."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from nncodegen.arithmetic.lowering import gives_bits_to_range
from nncodegen.model import Array, MpcDesign, Norm, Polytope
from nncodegen.model.cutoff import cut_off_at
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import find_invariant_set, invariant_set, solve_lqr
from nncodegen.prove.clamps import clamp_notes
from nncodegen.prove.lyapunov import distance, wording
from nncodegen.prove.lyapunov.diagnosis import blame_perturbations, main_failure
from nncodegen.prove.lyapunov.joint_limits import joint_limits, within_joint_limits
from nncodegen.prove.lyapunov.levels import Levels, lqr_level, mpc_levels
from nncodegen.prove.lyapunov.lowering import LoweredCode, Lowering
from nncodegen.prove.lyapunov.route import Descent
from nncodegen.prove.lyapunov.settings import Choice, Reserve, TimeShare
from nncodegen.prove.lyapunov.statement import Statement, covering, guarantees, refusal
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.prove.lyapunov.strategy import Attempts, attempt_all, with_ideal_stability
from nncodegen.prove.outcome import FINISHING_SECONDS, Order, Outcome, refused_start
from nncodegen.prove.reachability.start_failure import start_failure
from nncodegen.prove.reachability.to_region import Approach, visited_states
from nncodegen.trusted.formats.certificate import CrossCheck, Failure, Lqr
from nncodegen.trusted.program.errors import FormatError
from nncodegen.verify.query import Bracket, Budget


@dataclass(frozen=True)
class Findings:
    """`error` is the distance from the MPC, and `second` its cross-check. `open_starts` were not proved."""

    statement: Statement
    failure: Failure | None
    error: Bracket | None = None
    second: CrossCheck | None = None
    open_starts: Array | None = None


def by_lyapunov(order: Order, budget: Budget) -> Outcome:
    """A region about the set point, and the way there from any starts."""
    problem, format, norm = order.controller.problem, order.format, order.norm
    levels, found = None, None
    with budget.named("the largest level").enforced(FINISHING_SECONDS):
        levels = mpc_levels(problem)
        found = _findings(order, levels, budget)
    if found is None:
        with cut_off_at(math.inf):
            levels = levels or Levels.of(InputLimitedCost(problem.design, 0), problem.loop)
        late, error = wording.out_of_time(levels.largest, None), distance.unsearched_error(problem, norm)
        found = Findings(refusal(problem.loop, format, levels, Attempts()), late, error)
    stated, descent, failure = found.statement, found.statement.descent, found.failure
    if descent and descent.contraction and not stated.origin:
        failure = wording.off_the_set_point(descent.level)
    keys = {
        "verdict": stated.verdict,
        "summary": wording.summary(stated.verdict, stated.region, format, problem, failure),
        "route": descent.route if descent else None,
        "region": stated.region,
        "start": stated.start,
        "worst_case_error": distance.error_record(found.error),
        "tolerated_error": stated.tolerated_error,
        "decrease_rate": descent.rate if descent else None,
        "ladder": descent.ladder if descent else [],
        "origin": stated.origin,
        "tolerance": stated.tolerance,
        "lqr": _regulator(problem.design, budget),
        "implementation": stated.implementation,
        "conditions": stated.conditions,
        "disturbance": stated.disturbance,
        "failure": failure,
        "cross_check": found.second,
    }
    notes = clamp_notes(stated.program) if stated.program else []
    if order.cross_check and found.second is None:
        notes.append("The time limit ran out before the cross-check.")
    return Outcome(keys, stated.program, stated.claims, notes, found.open_starts)


def _regulator(design: MpcDesign, budget: Budget) -> Lqr:
    """The invariant set is for the reader, unless it is the terminal set."""
    if design.terminal_set == "lqr":
        found: Polytope | None = invariant_set(design)
    else:
        found = find_invariant_set(
            design, budget.less(-Choice.GRACE_SECONDS).named("the LQR invariant set").proceed
        )
    F, g = (found.F.tolist(), found.g.tolist()) if found else (None, None)
    return Lqr(K=solve_lqr(design).K.tolist(), level=lqr_level(design), F=F, g=g)


def _findings(order: Order, levels: Levels, budget: Budget) -> Findings:
    """The steps that a certificate needs come before those that are for the reader."""
    controller, format, norm, cross_check, designed = order
    if controller.loop.start is not None:
        return _with_starts(order, levels, budget)
    descent, attempts, failure = _prove(Lowering(controller, format, budget), norm, levels, designed)
    error: Bracket | None = distance.unsearched_error(controller.problem, norm)
    statement, second = guarantees(descent, norm, budget) if descent else None, None
    with budget.enforced(Choice.GRACE_SECONDS):
        error = distance.worst_case_error(controller, norm, descent, attempts, budget)
        second = distance.cross_check(controller, norm, descent, error, budget) if cross_check else None
    if second is not None and not second.agrees:
        statement, failure = None, wording.disagreement(levels.largest, second)
    return Findings(statement or refusal(controller.loop, format, levels, attempts), failure, error, second)


def _with_starts(order: Order, levels: Levels, budget: Budget) -> Findings:
    """The region is only where the starts must get to, so a quadratic V, which is quick to prove, is tried first."""
    controller, format, norm, cross_check, designed = order
    loop, visited = controller.loop, visited_states(controller)
    descent, attempts, failure = None, Attempts(), None
    for tried in (Levels.of(InputLimitedCost(levels.cost.design, 0), loop), levels):
        lowering = Lowering(controller, format, budget.share(TimeShare.REGION_FOR_STARTS), visited=visited)
        found = _prove(lowering, norm, tried, designed)
        if descent is None or (found[0] and found[0].contraction):
            descent, attempts, failure = found
        if (descent and descent.contraction) or not (budget.remaining and levels.cost.horizon):
            break
    refused = refusal(loop, format, levels, attempts)
    if descent is None:
        return Findings(refused, failure)
    statement = guarantees(descent, norm, budget.share(TimeShare.REGION_FOR_STARTS))
    if statement.program is None or statement.region.inner_ellipsoid is None:
        return Findings(refused, wording.no_target(levels.largest))
    approach = Approach(statement.program, np.array(statement.region.inner_ellipsoid))
    cells = approach.search(budget.leaving(Reserve.SHARE, TimeShare.START_FAILURE_SECONDS))
    if not cells.is_complete:
        fault = start_failure(approach, cells, designed, budget)
        refused = replace(refused, start=refused_start(controller.problem, fault), conditions=[])
        return Findings(refused, fault.failure, open_starts=loop.x_eq + cells.unproved)
    error = None  # the error route states it; on the direct route it would only be for the reader, and of a small set
    if descent.route == "error":
        error = distance.worst_case_error(controller, norm, descent, attempts, budget)
    second = None
    with budget.enforced(Choice.GRACE_SECONDS):
        second = distance.cross_check(controller, norm, descent, error, budget) if cross_check else None
    if second is not None and not second.agrees:
        return Findings(refused, wording.disagreement(levels.largest, second), second=second)
    return Findings(
        covering(statement, approach, cells), None if descent.contraction else failure, error, second
    )


def _best(
    code: LoweredCode, lowering: Lowering, levels: Levels, norm: Norm, budget: Budget
) -> tuple[Descent | None, Attempts]:
    routing = budget.leaving(Reserve.SHARE, Reserve.SECONDS)
    attempts = attempt_all(
        LoopStep.of(code), levels, lambda domain: LoopStep.of(lowering.on(domain)), norm, routing
    )
    descent = attempts.best()
    if descent is not None and descent.step.loop.joint_set:
        kept = joint_limits(descent, budget)
        descent = replace(descent, claims=[*descent.claims, kept]) if kept else None
    if descent is not None and descent.contraction is None:
        with (share := budget.share(TimeShare.IDEAL_STABILITY)).enforced(Choice.GRACE_SECONDS):
            descent = with_ideal_stability(descent, norm, share)
    return descent, attempts


def _is_whole(descent: Descent | None) -> bool:
    return descent is not None and descent.contraction is not None and descent.level == descent.levels.largest


def _prove(
    lowering: Lowering, norm: Norm, levels: Levels, designed: bool
) -> tuple[Descent | None, Attempts, Failure | None]:
    """Lowers the controller on the largest level set, and tries the routes on that code."""
    (budget, watch), controller, format = lowering.budget.watched(), lowering.controller, lowering.format
    lowering, levels = replace(lowering, budget=budget), within_joint_limits(levels, controller, budget)
    try:
        code = lowering.on(levels.whole)
        descent, attempts = _best(code, lowering, levels, norm, budget)
    except FormatError as error:
        if watch.ran_out:  # a search that was cut short leaves ranges that no format may hold
            return None, Attempts(), wording.out_of_time(levels.largest, None)
        return None, Attempts(), blame_perturbations(lowering, levels, norm, str(error), designed)
    if (
        not (descent and descent.contraction)
        and budget.remaining
        and gives_bits_to_range(code.program.numbers)
    ):
        with suppress(FormatError), budget.enforced(Choice.GRACE_SECONDS):
            narrowly = replace(lowering, widely=False)
            if (finer := narrowly.on(levels.whole)).is_finer_than(code):
                again = _best(finer, narrowly, levels, norm, budget)
                if again[0] is not None and (descent is None or again[0].contraction):
                    descent, attempts = again
    if _is_whole(descent):
        return descent, attempts, None
    if watch.ran_out:
        unsettled = [each for each in attempts.failed if not each.refuted]
        late = wording.out_of_time(levels.largest, unsettled[0] if unsettled else None)
        return descent, replace(attempts, failed=unsettled), late
    if descent is None and attempts.proved:
        return None, attempts, wording.joint_limit_unproved(levels.largest)
    failure, loop = wording.failure_of(main_failure(attempts, descent), designed), controller.loop
    if descent is None and (format != "float64" or loop.unmodelled_step.any() or loop.is_disturbed):
        with budget.enforced(Choice.GRACE_SECONDS):
            failure = blame_perturbations(lowering, levels, norm, None, designed) or failure
    return descent, attempts, failure
