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

    @property
    def ending(self) -> str:
        return f" It ends with {within(self.problem, self.end.joined)}." * bool(self.end.joined.any())

    def require_stated(self, certificate: Certificate) -> None:
        stated, end = certificate.tolerance, self.end.joined
        if end.any() and certificate.verdict == "exponentially_stable":
            allowed = (travel(self.problem, self.region) * (NEGLIGIBLE if stated else UNSTATED)).joined
            for i in np.flatnonzero(~(end <= allowed)):
                name, unit = signals(self.problem)[i]
                found, most = (f"{text} {unit}".rstrip() for text in (upward(end[i]), downward(allowed[i])))
                raise Rejected(
                    f"verdict: it is not exponentially_stable, since {name} may rest {found} from its equilibrium, "
                    f"and only {most} counts as none. Build it again"
                )
        if stated:
            at_most(self.end.states, shaped(stated.states, len(self.end.states)), "tolerance.states")
            at_most(self.end.outputs, shaped(stated.outputs, len(self.end.outputs)), "tolerance.outputs")
