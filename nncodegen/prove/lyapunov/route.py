"""What every route offers, and what it gives back."""

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from nncodegen.model import Array
from nncodegen.prove.lyapunov.levels import Levels
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.trusted.formats.certificate import Condition, Origin, RouteName, Rung
from nncodegen.trusted.formats.claims import (
    Claim,
    ContractionByLipschitz,
    ContractionBySlopes,
    ContractionBySteps,
)
from nncodegen.verify.query import Bracket, Budget


@dataclass(frozen=True)
class NearOrigin:
    """The ideal loop contracts. `origin` and `condition` say so in the certificate."""

    claim: ContractionBySteps | ContractionBySlopes | ContractionByLipschitz
    origin: Origin
    condition: Condition


@dataclass(frozen=True)
class Descent:
    """Proved of `step`: V ≤ level is invariant, and every trajectory in it reaches V ≤ floor geometrically and stays.

    Args:
        margin: How far below `level` every successor is proved to stay.
        claims: What the checker needs of this route, in order.
        contraction: With this, the ideal loop goes on to the set point exponentially.
        error: The distance from the MPC on this level, if the route has bracketed it.
    """

    route: RouteName
    step: LoopStep
    levels: Levels
    level: float
    floor: float
    rate: float
    margin: float
    conditions: list[Condition]
    claims: list[Claim]
    contraction: NearOrigin | None = None
    error: Bracket | None = None
    ladder: list[Rung] = field(default_factory=list)


@dataclass(frozen=True)
class FailedCondition:
    """A condition that was refuted on this level, or that the search could not settle."""

    condition: Condition
    level: float
    error: Bracket | None = None

    @property
    def refuted(self) -> bool:
        """Whether a witness shows it to be false."""
        return not self.condition.unsettled


class RouteResult(NamedTuple):
    """What a route proved, and what stands between that and exponential stability on all that was asked."""

    descent: Descent | None = None
    failed: FailedCondition | None = None


class Route(Protocol):
    """A way to prove a `Descent` of one loop and one Lyapunov function."""

    def prove(self, level: float, budget: Budget) -> RouteResult:
        """A descent from this level or, if the route can lower it, from a smaller one."""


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


def failed_condition(
    name: str, statement: str, found: Bracket, limit: float, level: float
) -> FailedCondition:
    """With the value at its witness if that refutes the claim, and with the bound otherwise."""
    refuted = found.lower > limit
    record = condition(name, statement, found.lower if refuted else found.upper, limit, found.witness)
    return FailedCondition(record.model_copy(update={"unsettled": not refuted}), level)
