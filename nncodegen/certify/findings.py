"""The best verdict that holds for the shipped code, and why no better one does."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from nncodegen.arithmetic import FormatError, Program
from nncodegen.certify import distance, statement, wording
from nncodegen.certify.certificate import (
    CrossCheck,
    Failure,
    Verdict,
)
from nncodegen.certify.diagnosis import blame_perturbations, main_setback
from nncodegen.certify.levels import Levels
from nncodegen.certify.loop import Descent
from nncodegen.certify.shipped import Lowering
from nncodegen.certify.strategy import Attempts, attempt_all, with_ideal_stability
from nncodegen.model import Controller
from nncodegen.verify.query import Bracket, Budget, Norm
from nncodegen.verify.search import Evidence

GRACE_SECONDS = 0.2
"""Past the time limit, for steps that a certificate can do without. Most take far less."""
MOST_RESERVE_SECONDS = 30.0
"""The routes leave a tenth of the time, up to this, to the steps after them."""


@dataclass(frozen=True)
class Findings:
    """`fields` are those of the certificate that follow from the verdict. `second` is the cross-check."""

    verdict: Verdict
    fields: dict[str, Any]
    failure: Failure | None
    error: Bracket | None = None
    second: CrossCheck | None = None
    program: Program | None = None
    evidence: Evidence = field(default_factory=Evidence)


def findings(
    controller: Controller,
    format: str,
    norm: Norm,
    levels: Levels,
    budget: Budget,
    cross_check: bool,
    designed: bool,
) -> Findings:
    """The steps that a certificate needs come before those that are for the reader."""
    lowering, descent, attempts, failure = _prove(controller, format, norm, levels, budget, designed)
    evidence, second = Evidence(), None
    error: Bracket | None = distance.unsearched_error(controller.problem, norm)
    fields = statement.guarantees(lowering, descent, budget, evidence) if descent else {}
    with budget.enforced(GRACE_SECONDS):
        error = distance.worst_case_error(controller, norm, descent, attempts, budget)
        second = distance.cross_check(controller, norm, descent, error, budget) if cross_check else None
    if second is not None and not second.agrees:
        descent, failure = None, wording.disagreement(levels.largest, second)
    if descent is None:
        fields = statement.refusal(controller.problem, format, levels, attempts)
        return Findings("not_certified", fields, failure, error, second)
    verdict: Verdict = "exponentially_stable" if descent.contraction else "ultimately_bounded"
    return Findings(verdict, fields, failure, error, second, lowering[descent.levels].program, evidence)


def _best(lowering: Lowering, levels: Levels, budget: Budget) -> tuple[Descent | None, Attempts]:
    attempts = attempt_all(
        lowering.loop, levels, budget.less(min(0.1 * budget.remaining, MOST_RESERVE_SECONDS))
    )
    descent = attempts.best()
    if descent is not None and descent.contraction is None:
        with (share := budget.share(0.7)).enforced(GRACE_SECONDS):
            descent = with_ideal_stability(lowering.loop(descent.levels), descent, share)
    return descent, attempts


def _is_whole(descent: Descent | None) -> bool:
    return descent is not None and descent.contraction is not None and descent.level == descent.levels.largest


def _prove(
    controller: Controller, format: str, norm: Norm, levels: Levels, budget: Budget, designed: bool
) -> tuple[Lowering, Descent | None, Attempts, Failure | None]:
    """The best that holds for the shipped code, and why nothing better does."""
    budget, watch = budget.watched()
    lowering = Lowering(controller, format, norm, budget)
    try:
        descent, attempts = _best(lowering, levels, budget)
    except FormatError as error:
        if watch.ran_out:  # a search that was cut short leaves ranges that no format may hold
            return lowering, None, Attempts(), wording.out_of_time(levels.largest, None)
        return lowering, None, Attempts(), blame_perturbations(lowering, levels, budget, str(error), designed)
    if not (descent and descent.contraction) and budget.remaining:
        with suppress(FormatError), budget.enforced(GRACE_SECONDS):
            if finer := lowering.finer(levels):
                again = _best(finer, levels, budget)
                if again[0] is not None and (descent is None or again[0].contraction):
                    lowering, (descent, attempts) = finer, again
    if _is_whole(descent):
        return lowering, descent, attempts, None
    if watch.ran_out:
        unsettled = [each for each in attempts.setbacks if not each.refuted]
        late = wording.out_of_time(levels.largest, unsettled[0] if unsettled else None)
        return lowering, descent, replace(attempts, setbacks=unsettled), late
    failure = wording.failure_of(main_setback(attempts, descent), designed)
    if descent is None and (
        format != "float64" or lowering.loop(levels).state_push.any() or controller.problem.is_disturbed
    ):
        with budget.enforced(GRACE_SECONDS):
            failure = blame_perturbations(lowering, levels, budget, None, designed) or failure
    return lowering, descent, attempts, failure
