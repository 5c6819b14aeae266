"""The loop in real arithmetic ends so near its equilibrium that it may be called exponentially stable."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.trusted.checker.facts import Fact
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.rejection import Rejected, at_most, shaped
from nncodegen.trusted.rigorous.digits import downward, upward
from nncodegen.trusted.sources.assumptions import signals, within
from nncodegen.trusted.tolerance import NEGLIGIBLE, UNSTATED, Distances, travel


@dataclass(frozen=True)
class Rests(Fact):
    """The loop tends exponentially to within `end` of its equilibrium. `region` is as for `travel`."""

    problem: Problem
    end: Distances
    region: Array | None

    def __post_init__(self) -> None:
        self._require_within(UNSTATED)

    def _require_within(self, share: float) -> None:
        if not (end := self.end.joined).any():
            return
        allowed = (travel(self.problem, self.region) * share).joined
        for i in np.flatnonzero(~(end <= allowed)):
            name, unit = signals(self.problem)[i]
            found, most = (f"{text} {unit}".rstrip() for text in (upward(end[i]), downward(allowed[i])))
            raise Rejected(
                f"it does not end at the {'equilibrium' if self.problem.tracking else 'set point'}, so it is not "
                f"exponentially_stable: {name} may rest {found} off, and only {most} counts as none. Build it again"
            )

    @property
    def ending(self) -> str:
        """A sentence on how near it ends, unless that is exactly at the equilibrium."""
        return f" It ends with {within(self.problem, self.end.joined)}." if self.end.joined.any() else ""

    def require_stated(self, certificate: Certificate) -> None:
        if stated := certificate.tolerance:
            self._require_within(NEGLIGIBLE)
            at_most(self.end.states, shaped(stated.states, len(self.end.states)), "tolerance.states")
            at_most(self.end.outputs, shaped(stated.outputs, len(self.end.outputs)), "tolerance.outputs")


@dataclass(frozen=True)
class Stable(Rests):
    rate: float

    @property
    def sentence(self) -> str:
        rate = upward(self.rate, 6)
        linear = (
            f"On the final box, the loop in real arithmetic is linear, and contracts by {rate} in a step."
        )
        return linear + self.ending

    def require_stated(self, certificate: Certificate) -> None:
        key, stated = certificate.settling
        at_most(self.rate, shaped(stated.contraction), f"{key}.contraction")
        super().require_stated(certificate)
