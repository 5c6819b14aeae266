"""The closed loop that a route reasons about, and what a route gives back."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np

from nncodegen.certify.certificate import Condition, Origin, Rung
from nncodegen.certify.levels import Levels
from nncodegen.model import Array, Controller, Problem
from nncodegen.numerics.ball import Ball, inflated
from nncodegen.verify.query import Bracket, Norm
from nncodegen.verify.search import Domain, Evidence
from nncodegen.verify.search.maps import ControlLaw


@dataclass(frozen=True, eq=False)
class Loop:
    """x⁺ = Ax + B(κ(x) + d) + w in deviations, for every |d| ≤ input_error and |w| ≤ state_push."""

    controller: Controller
    norm: Norm
    input_error: Array
    state_push: Array

    @property
    def problem(self) -> Problem:
        return self.controller.problem

    @cached_property
    def law(self) -> ControlLaw:
        return ControlLaw(self.controller)

    def ideal(self) -> "Loop":
        """The same loop in real arithmetic, undisturbed."""
        return replace(self, input_error=0 * self.input_error, state_push=0 * self.state_push)

    @cached_property
    def push(self) -> Array:
        """D such that every Bd + w is Dδ for some δ with entries in [-1, 1]."""
        through = Ball(self.problem.B) * self.input_error
        pushed = (self.state_push > 0) | self.input_error.any()
        spare = inflated(through.radius.sum(axis=1) + self.state_push, self.problem.inputs + 1)
        return np.hstack([through.mid, np.diag(spare * pushed)])


@dataclass(frozen=True)
class Contraction:
    """On the ball x = shape · y, ‖y‖ ≤ 1, each ideal step multiplies ‖y‖ by at most `rate` < 1."""

    domain: Domain
    rate: float
    record: Origin
    condition: Condition
    evidence: Evidence


@dataclass(frozen=True)
class Descent:
    """Proved: V ≤ level is invariant, and every trajectory in it reaches V ≤ floor geometrically and stays.

    With `contraction`, the ideal loop goes on from there to the set point exponentially.
    """

    route: Literal["error", "direct"]
    levels: Levels
    level: float
    floor: float
    rate: float
    spare: float
    """How far below `level` every successor is proved to stay."""
    conditions: list[Condition]
    contraction: Contraction | None = None
    error: Bracket | None = None
    ladder: list[Rung] = field(default_factory=list)
    evidence: Evidence = field(default_factory=Evidence)
    ideal: "Descent | None" = None
    """The ideal loop's way from `floor` to the contraction, where that is a proof of its own."""


@dataclass(frozen=True)
class Setback:
    """A condition that was refuted or, if not `refuted`, that the search could not settle."""

    condition: Condition
    level: float
    refuted: bool
    error: Bracket | None = None


def condition(
    name: str, statement: str, value: float, limit: float, witness: Array | None = None
) -> Condition:
    """The record of the claim value ≤ limit."""
    known = bool(np.isfinite(value))
    return Condition(
        name=name,
        statement=statement,
        value=float(value) if known else None,
        limit=float(limit),
        margin=float(limit - value) if known else None,
        holds=bool(value <= limit),
        witness=None if witness is None else witness.tolist(),
    )


def setback(name: str, statement: str, found: Bracket, limit: float, level: float) -> Setback:
    """A failed claim, with the value at its witness if that refutes it and with the bound otherwise."""
    refuted = found.lower > limit
    record = condition(name, statement, found.lower if refuted else found.upper, limit, found.witness)
    return Setback(record.model_copy(update={"unsettled": not refuted}), level, refuted)
