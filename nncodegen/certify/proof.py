"""From a controller to its certificate."""

import platform
import time
from dataclasses import dataclass, replace
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from nncodegen.arithmetic import FORMATS, FormatError, Program
from nncodegen.certify import wording
from nncodegen.certify.certificate import (
    Certificate,
    CrossCheck,
    Disturbance,
    ErrorBracket,
    Failure,
    Implementation,
    Lqr,
    Region,
    Verdict,
)
from nncodegen.certify.decrease import state_steepness
from nncodegen.certify.error_route import GAP, same_as_mpc
from nncodegen.certify.final_box import final_box
from nncodegen.certify.levels import Levels, ellipsoid_level, limit_rows, lqr_level, mpc_levels
from nncodegen.certify.loop import Descent, Loop, Setback, condition
from nncodegen.certify.region import inner_ellipsoid
from nncodegen.certify.shipped import Lowering
from nncodegen.certify.strategy import Attempts, attempt_all, with_ideal_stability
from nncodegen.model import Controller, Problem
from nncodegen.mpc.lqr import invariant_set, solve_lqr
from nncodegen.numerics.ball import Ball
from nncodegen.verify import search
from nncodegen.verify.query import Bracket, Budget, Norm, Query, StateSet

UNLIMITED = Budget()
CROSS_CHECK_SECONDS = 60.0
COMPARISON_SECONDS = 20.0


@dataclass(frozen=True)
class Proof:
    """A certificate, and the program that it covers. There is no program unless it is certified."""

    certificate: Certificate
    program: Program | None


def certify(
    controller: Controller,
    format: str = "float32",
    norm: Norm = "inf",
    budget: Budget = UNLIMITED,
    cross_check: bool = False,
) -> Proof:
    """Proves what it can of the controller's loop in this number format.

    Args:
        controller: The problem and the network.
        format: One of `arithmetic.FORMATS`.
        norm: The norm of the error and of its Lipschitz constant.
        budget: The time limit. Whatever is unsettled when it ends counts as not proved.
        cross_check: Also bracket the worst-case error with SCIP, and refuse if the two engines disagree.
    """
    started, problem = time.monotonic(), controller.problem
    levels, lowering = mpc_levels(problem), Lowering(controller, format, norm, budget)
    descent, attempts, failure = _prove(lowering, levels, budget)
    error = _worst_case_error(controller, norm, descent, attempts, budget)
    second = None
    if cross_check:
        over = descent.levels if descent and error else levels
        second = _cross_check(
            controller, norm, over, descent.level if descent and error else levels.largest, error, budget
        )
        if not second.agrees:
            descent, failure = None, wording.disagreement(levels.largest, second)

    if descent is None:
        fields = _refusal(problem, format, levels, attempts)
        verdict: Verdict = "not_certified"
    else:
        fields = _guarantees(lowering, descent, budget)
        verdict = "exponentially_stable" if descent.contraction else "ultimately_bounded"
    program = lowering[descent.levels].program if descent else None
    lqr, invariant = solve_lqr(problem), invariant_set(problem)
    hashes = {"problem": problem.digest(), "network": controller.network.digest()}
    certificate = Certificate(
        name=problem.name,
        verdict=verdict,
        summary=wording.summary(verdict, fields["region"], format, problem.is_disturbed, failure),
        norm=norm,
        worst_case_error=_record(error),
        lqr=Lqr(K=lqr.K.tolist(), level=lqr_level(problem), F=invariant.F.tolist(), g=invariant.g.tolist()),
        shift=controller.shift.tolist(),
        failure=failure,
        cross_check=second,
        assumptions=wording.assumptions(problem),
        hashes=hashes | ({"program": program.digest()} if program else {}),
        versions=_versions(),
        seconds=round(time.monotonic() - started, 2),
        **fields,
    )
    return Proof(certificate, program)


def _prove(
    lowering: Lowering, levels: Levels, budget: Budget
) -> tuple[Descent | None, Attempts, Failure | None]:
    """The best that holds for the shipped code, and why nothing better does."""
    try:
        attempts = attempt_all(lambda each: lowering[each].loop, levels, budget.share(0.95))
    except FormatError as error:
        return None, Attempts(), _blame_perturbations(lowering, levels, budget, str(error))
    descent = attempts.best()
    if descent is not None and descent.contraction is None:
        descent = with_ideal_stability(lowering[descent.levels].loop, descent, budget.share(0.7))
    if descent is not None and descent.contraction and descent.level == descent.levels.largest:
        return descent, attempts, None
    failure = wording.failure_of(_main_setback(attempts, descent), budget.deadline < np.inf)
    if (
        descent is None
        and budget.remaining
        and (lowering.format != "float64" or levels.cost.problem.is_disturbed)
    ):
        failure = _blame_perturbations(lowering, levels, budget, None) or failure
    return descent, attempts, failure


def _main_setback(attempts: Attempts, descent: Descent | None) -> Setback:
    """A refuted step of the direct route says most, since that route asks least of the network."""
    order = ["direct decrease", "contraction", "worst-case error", "decrease", "state limits inactive"]
    if descent is not None and descent.contraction is None:
        order[:2] = order[1::-1]
    setbacks = attempts.setbacks
    return min(setbacks, key=lambda s: (not s.refuted, order.index(s.condition.name) if s.refuted else 0))


def _blame_perturbations(
    lowering: Lowering, levels: Levels, budget: Budget, refusal: str | None
) -> Failure | None:
    """If a finer format, or the loop with no disturbance, is certified, says so."""
    controller, problem = lowering.controller, lowering.controller.problem
    finer = [name for name in ("int32", "float32", "float64") if name in FORMATS]
    finer = finer[finer.index(lowering.format) + 1 :] if lowering.format in finer else finer
    ideal = Loop(controller, lowering.norm, np.zeros(problem.inputs), np.zeros(problem.states))
    if refusal is None and attempt_all(lambda _: ideal, levels, budget.share(0.4)).best() is None:
        return None
    for name in finer:
        other = replace(lowering, format=name, done={})
        try:
            if attempt_all(lambda each, other=other: other[each].loop, levels, budget.share(0.6)).best():  # type: ignore[misc]
                return wording.too_coarse(levels.largest, lowering.format, refusal, name)
        except FormatError:
            continue
    if problem.is_disturbed and refusal is None:
        return wording.too_disturbed(levels.largest)
    return wording.too_coarse(levels.largest, lowering.format, refusal, None)


def _worst_case_error(
    controller: Controller, norm: Norm, descent: Descent | None, attempts: Attempts, budget: Budget
) -> Bracket | None:
    """The error over the certified region or, with none, over the largest level.

    The direct route does not need it, so there it gets a short time and is reported as far as it got.
    """
    known = [(d.levels, d.level, d.error) for d in attempts.proved if d.error]
    top = mpc_levels(controller.problem)
    known += [(top, s.level, s.error) for s in attempts.setbacks if s.error]
    levels, level = (descent.levels, descent.level) if descent else (top, top.largest)
    error = next((error for where, at, error in known if where is levels and at == level), None)
    if error is None and descent is not None and levels.cost.P is solve_lqr(controller.problem).P:
        effort = budget.named("distance from the MPC").share(0.4)
        effort = replace(
            effort, nodes=30_000, deadline=min(effort.deadline, time.monotonic() + COMPARISON_SECONDS)
        )
        over = StateSet(level=level, horizon=levels.cost.horizon)
        error = search.bound(
            Query("error", controller.problem, controller.network, over, norm, False, GAP, effort)
        )
    return error


def _record(error: Bracket | None) -> ErrorBracket | None:
    if error is None or not np.isfinite([error.lower, error.upper]).all():
        return None
    return ErrorBracket(lower=error.lower, upper=error.upper, witness=error.witness.tolist())


def _cross_check(
    controller: Controller, norm: Norm, levels: Levels, level: float, error: Bracket | None, budget: Budget
) -> CrossCheck:
    from nncodegen.verify import milp  # SCIP is slow to load

    effort = budget.named("cross-check with SCIP").share(0.8)
    if budget.deadline == np.inf:
        effort = replace(effort, deadline=time.monotonic() + CROSS_CHECK_SECONDS)
    over = StateSet(level=level, horizon=levels.cost.horizon)
    query = Query("error", controller.problem, controller.network, over, norm, False, GAP, effort)
    ours = error or search.bound(replace(query, budget=effort.share(0.3)))
    theirs = milp.bound(query)
    tolerance = 1e-5 * max(ours.lower, float(np.abs(controller.problem.input_set.g).min()))  # SCIP's own
    agrees = theirs.lower <= ours.upper + tolerance and ours.lower <= theirs.upper + tolerance
    return CrossCheck(
        engine="scip",
        bracket=_record(replace(theirs, upper=min(theirs.upper, 1e300), lower=max(theirs.lower, 0.0))),
        agrees=agrees,
    )


def _region(levels: Levels, level: float, function: str) -> Region:
    cost, problem = levels.cost, levels.cost.problem
    inner = inner_ellipsoid(cost, level) if level else None
    return Region(
        level=level,
        function=function,  # type: ignore[arg-type]
        horizon=cost.horizon,
        P=cost.P.tolist(),
        largest_level=levels.largest,
        ellipsoid_level=ellipsoid_level(problem, cost.P, limit_rows(problem)),
        inner_ellipsoid=None if inner is None else inner.tolist(),
    )


def _refusal(problem: Problem, format: str, levels: Levels, attempts: Attempts) -> dict[str, Any]:
    first = {s.condition.name: s.condition for s in reversed(attempts.setbacks)}
    tolerated = first.get("worst-case error")
    return {
        "route": None,
        "region": _region(levels, 0.0, "input_limited_cost"),
        "tolerated_error": tolerated and tolerated.limit,
        "conditions": list(reversed(first.values())),
        "implementation": Implementation(
            format=format, rounding_error=None, ultimate_box=None, state_scale=[], input_scale=[]
        ),
    }


def _guarantees(lowering: Lowering, descent: Descent, budget: Budget) -> dict[str, Any]:
    levels, shipped = descent.levels, lowering[descent.levels]
    problem, near = levels.cost.problem, descent.contraction
    function = "mpc_cost"
    if not np.array_equal(levels.cost.P, solve_lqr(problem).P):
        function = "quadratic"
    elif descent.route == "direct":
        usage = same_as_mpc(levels, descent.level, budget.share(0.2))
        function = "mpc_cost" if usage is not None and usage.upper <= 1 else "input_limited_cost"
    box = final_box(shipped.loop, descent, lambda domain: lowering.local_error(levels, domain), budget)
    inside = "The region lies inside the state limits: its level is at most the largest that fits."
    conditions = [condition("state limits", inside, descent.level, levels.largest), *descent.conditions]
    rounding = (
        Ball(shipped.rounding_error).sum().upper if lowering.norm == "1" else shipped.rounding_error.max()
    )
    return {
        "route": descent.route,
        "region": _region(levels, descent.level, function),
        "tolerated_error": descent.ladder[0].tolerated_error if descent.ladder else None,
        "decrease_rate": descent.rate,
        "ladder": descent.ladder,
        "origin": near and near.record,
        "conditions": conditions + ([near.condition] if near else []),
        "disturbance": _disturbance(descent, budget),
        "implementation": Implementation(
            format=lowering.format,
            rounding_error=float(rounding),
            ultimate_box=box.tolist(),
            state_scale=shipped.program.state_scale.tolist(),
            input_scale=shipped.program.input_scale.tolist(),
        ),
    }


def _disturbance(descent: Descent, budget: Budget) -> Disturbance:
    """Successors stay `spare` below the level, so a further push that raises V by less keeps them inside."""
    problem, domain = descent.levels.cost.problem, descent.levels.domain(descent.level)
    process = problem.process_disturbance
    shape = process if process.any() else (domain.upper - domain.lower) / 2
    steepness = state_steepness(descent.levels.cost, domain, shape, budget)
    extra = Ball(shape) * (0.999 * descent.spare / steepness)
    return Disturbance(
        process=process.tolist(),
        measurement=problem.measurement_noise.tolist(),
        tolerated_process=np.fmax(process, (extra + process).lower).tolist(),
    )


def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in ("nncodegen", "numpy", "scipy"):
        try:
            found[name] = version(name)
        except PackageNotFoundError:
            found[name] = "unknown"
    return found
