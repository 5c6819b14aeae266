"""V falls along the loop itself.

Let V(x⁺) ≤ ρV(x) + η on V ≤ level, with ρ < 1 and η < (1 − ρ) · floor ≤ (1 − ρ) · level. Then V(x⁺) is below the
level by (1 − ρ) · level − η, so the set is invariant. V − η / (1 − ρ) shrinks by the factor ρ at each step, so V gets
below the floor and stays.
"""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.checker.facts import Fact, Facts
from nncodegen.trusted.checker.lyapunov.batch import Batch, Form, plus, within
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.descent import Descends
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.objectives import quadratic
from nncodegen.trusted.checker.lyapunov.step import LoopStep
from nncodegen.trusted.checker.lyapunov.tree import maximum
from nncodegen.trusted.formats.claims import Decrease, DecreaseByCells
from nncodegen.trusted.rejection import at_most, require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.digits import downward, upward


@dataclass(frozen=True)
class IdeallyDescends(Fact):
    """The ideal loop goes from V ≤ level to V ≤ floor geometrically."""

    level: float
    floor: float

    @property
    def sentence(self) -> str:
        return f"In the ideal loop, V falls on from {downward(self.level)} to {upward(self.floor)}."


def loop_of(claim: Decrease, facts: Facts) -> LoopStep:
    """The loop that the claim is about, once its figures are found to bring V below the floor."""
    require(0 <= claim.rate < 1 and 0 < claim.floor <= claim.level, "the rate or the floor is out of range")
    require(claim.slack < ((1 - Ball(claim.rate)) * claim.floor).lower, "the slack keeps V above the floor")
    return LoopStep.ideal(facts.controller) if claim.ideal else facts[CodeBound].step_on(claim.level)


def conclusion(claim: Decrease) -> Fact:
    """What a proved decrease establishes, of the ideal loop or of the code."""
    if claim.ideal:
        return IdeallyDescends(claim.level, claim.floor)
    margin = (1 - Ball(claim.rate)) * claim.level - claim.slack
    preface = (
        f"Under the code, each step takes V to at most {upward(claim.rate, 6)} V + {upward(claim.slack)}. "
    )
    return Descends("direct", claim.level, claim.floor, claim.rate, margin, preface=preface)


def replay_decrease_by_cells(claim: DecreaseByCells, facts: Facts) -> Fact:
    """Bounds V(x⁺) from above and V(x) from below. Each generator of the disturbance adds an error term."""
    lyapunov, step = facts[Lyapunov], loop_of(claim, facts)
    minor = shaped(claim.minor, step.generators.shape[1]) != 0
    rest = within(Ball(np.abs(step.generators[:, minor])).sum().upper)

    def objective(batch: Batch, x: Form) -> Array:
        now, M = lyapunov.bounded(batch, x, above=False)
        then = plus(step.successor(batch, x), rest)
        then = batch.with_errors(then, np.tile(step.generators[:, ~minor], (batch.count, 1, 1)))
        return quadratic(batch, (now, M * -claim.rate), lyapunov.bounded(batch, then, above=True))

    domain = lyapunov.cost.level_set(claim.level, claim.tree)
    at_most(maximum(claim.tree, domain, objective, 1), claim.slack, "V(x⁺) − ρV(x)")
    return conclusion(claim)
