"""Why a proof failed, or fell short of the largest region."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from nncodegen.model import Norm
from nncodegen.prove.lyapunov import wording
from nncodegen.prove.lyapunov.levels import Levels
from nncodegen.prove.lyapunov.lowering import Lowering
from nncodegen.prove.lyapunov.route import Descent, FailedCondition
from nncodegen.prove.lyapunov.settings import TimeShare
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.prove.lyapunov.strategy import Attempts, StepOn, attempt_all
from nncodegen.trusted.formats.certificate import Failure
from nncodegen.trusted.program.errors import FormatError
from nncodegen.verify.query import Budget
from nncodegen.verify.search.domain import Domain

FINER_FORMATS = ["int32", "float32", "float64"]


def main_failure(attempts: Attempts, descent: Descent | None) -> FailedCondition:
    """A refuted step of the direct route says most, since that route asks least of the network."""
    order = ["direct decrease", "contraction", "worst-case error", "decrease", "state limits inactive"]
    if descent is not None and descent.contraction is None:
        order[:2] = order[1::-1]
    failed = attempts.failed
    if descent is not None and descent.route == "direct":  # the error route did not set this level
        failed = [each for each in failed if each.condition.name in order[:2]] or failed
    return min(
        failed, key=lambda each: (not each.refuted, order.index(each.condition.name) if each.refuted else 0)
    )


def blame_perturbations(
    lowering: Lowering, levels: Levels, norm: Norm, refusal: str | None, designed: bool
) -> Failure | None:
    """If a finer format, or the loop with no disturbance, is certified, says so. An unfinished try blames nothing."""
    loop, format, (budget, watch) = lowering.controller.loop, lowering.format, lowering.budget.watched()

    def is_certified(step_on: StepOn, effort: Budget) -> bool:
        return attempt_all(step_on(levels.whole), levels, step_on, norm, effort).best() is not None

    def in_format(name: str, domain: Domain) -> LoopStep:
        return LoopStep.of(replace(lowering, format=name, budget=budget).on(domain))

    def at_rest(domain: Domain) -> LoopStep:
        return replace(in_format(format, domain), disturbance=np.zeros(loop.states))

    if refusal is None and not is_certified(
        lambda _: LoopStep.ideal(lowering.controller), budget.share(TimeShare.BLAME_IDEAL)
    ):
        return None
    for name in (
        FINER_FORMATS[FINER_FORMATS.index(format) + 1 :] if format in FINER_FORMATS else FINER_FORMATS
    ):
        with suppress(FormatError):
            if budget.remaining and is_certified(
                partial(in_format, name), budget.share(TimeShare.BLAME_FORMAT)
            ):
                return wording.too_coarse(levels.largest, format, refusal, name, designed)
    if refusal is None:
        if watch.ran_out:
            return None
        if loop.is_disturbed:
            return wording.too_disturbed(levels.largest)
        if loop.set_point_residual.any() and is_certified(at_rest, budget):
            return wording.not_at_rest(levels.largest)
    return wording.too_coarse(levels.largest, format, refusal, None, designed)
