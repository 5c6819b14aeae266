"""The error of the code's observer stays bounded."""

from dataclasses import dataclass

from nncodegen.model import Array
from nncodegen.trusted.checker.facts import CodeKnown, Fact, Facts
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.reach_claims import EstimateBounded
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.reachability.estimation import MOST_ESTIMATE_STEPS, Estimation
from nncodegen.trusted.rejection import at_most, require, shaped
from nncodegen.trusted.rigorous.digits import upward


@dataclass(frozen=True)
class Estimated(Fact):
    error: Array

    @property
    def sentence(self) -> str:
        return f"After its warm-up, the observer's prediction stays within {upward(self.error.max())} of the truth."

    def require_stated(self, certificate: Certificate) -> None:
        stated = certificate.tracking and certificate.tracking.estimate_error
        at_most(self.error, shaped(stated, len(self.error)), "tracking.estimate_error")


def replay_estimate_bounded(claim: EstimateBounded, facts: Facts) -> Estimated:
    """The error is in the box at every multiple of N steps. So any step from the warm-up on is between that many and N
    more steps after one of those."""
    loop = facts[CodeKnown].loop
    require(loop.first is not None and loop.starts_fit(), "there is no observer, or it starts clamped")
    require(0 < claim.steps <= MOST_ESTIMATE_STEPS, "its number of steps is out of range")
    estimation, warm_up = Estimation.of(loop), Control(facts.program).memory.warm_up
    box, error = shaped([claim.box, claim.error], 2, len(estimation.first))
    bounds = estimation.bounds(box, warm_up + claim.steps)
    at_most(estimation.first, box, "the first error")
    at_most(bounds[claim.steps], box, "the error when it should be back in its box")
    at_most(bounds[warm_up:].max(axis=0), error, "the error after the warm-up")
    return Estimated(error)
