"""Why a proof failed, or fell short of the largest region."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from nncodegen.arithmetic import FORMATS, FormatError
from nncodegen.certify import wording
from nncodegen.certify.certificate import (
    Failure,
)
from nncodegen.certify.levels import Levels
from nncodegen.certify.loop import Descent, Loop, Setback
from nncodegen.certify.shipped import Lowering
from nncodegen.certify.strategy import Attempts, attempt_all
from nncodegen.verify.query import Budget


def main_setback(attempts: Attempts, descent: Descent | None) -> Setback:
    """A refuted step of the direct route says most, since that route asks least of the network."""
    order = ["direct decrease", "contraction", "worst-case error", "decrease", "state limits inactive"]
    if descent is not None and descent.contraction is None:
        order[:2] = order[1::-1]
    setbacks = attempts.setbacks
    if (
        descent is not None and descent.route == "direct"
    ):  # what stopped the error route did not set this level
        setbacks = [s for s in setbacks if s.condition.name in order[:2]] or setbacks
    return min(setbacks, key=lambda s: (not s.refuted, order.index(s.condition.name) if s.refuted else 0))


def blame_perturbations(
    lowering: Lowering, levels: Levels, budget: Budget, refusal: str | None, designed: bool
) -> Failure | None:
    """If a finer format, or the loop with no disturbance, is certified, says so. An unfinished try blames nothing."""
    controller, problem = lowering.controller, lowering.controller.problem
    finer = [name for name in ("int32", "float32", "float64") if name in FORMATS]
    finer = finer[finer.index(lowering.format) + 1 :] if lowering.format in finer else finer
    budget, watch = budget.watched()
    ideal = Loop(controller, lowering.norm, np.zeros(problem.inputs), np.zeros(problem.states))
    if refusal is None and attempt_all(lambda _: ideal, levels, budget.share(0.4)).best() is None:
        return None
    for name in finer:
        other = replace(lowering, format=name, budget=budget, done={})
        with suppress(FormatError):
            if budget.remaining and attempt_all(other.loop, levels, budget.share(0.6)).best():
                return wording.too_coarse(levels.largest, lowering.format, refusal, name, designed)
    if refusal is None:
        if watch.ran_out:
            return None
        if problem.is_disturbed:
            return wording.too_disturbed(levels.largest)
        if problem.set_point_residual.any() and _is_blamed_on_residual(lowering, levels, budget):
            return wording.not_at_rest(levels.largest)
    return wording.too_coarse(levels.largest, lowering.format, refusal, None, designed)


def _is_blamed_on_residual(lowering: Lowering, levels: Levels, budget: Budget) -> bool:
    def at_rest(each: Levels) -> Loop:
        return replace(lowering.loop(each), state_push=np.zeros(levels.cost.problem.states))

    return attempt_all(at_rest, levels, budget).best() is not None
