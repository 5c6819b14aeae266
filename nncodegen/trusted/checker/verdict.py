"""The established facts give the certificate's verdict, and every figure that it states."""

from collections.abc import Callable
from types import UnionType
from typing import NamedTuple

from nncodegen.trusted.checker.facts import Fact, Facts, require_same
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.contraction import Converges
from nncodegen.trusted.checker.lyapunov.descent import Descends, Tolerates
from nncodegen.trusted.checker.lyapunov.final_box import Settles
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.joint_limits import JointLimitsKept
from nncodegen.trusted.checker.lyapunov.membership import RegionTested
from nncodegen.trusted.checker.lyapunov.mpc_cost import SameAsMpc
from nncodegen.trusted.checker.lyapunov.region import EllipsoidInside, LimitsKept
from nncodegen.trusted.checker.reachability.gain_margin import GainTolerated
from nncodegen.trusted.checker.reachability.to_region import Arrives
from nncodegen.trusted.checker.reachability.verdict import (
    require_guard_verdict,
    require_memory_verdict,
    require_uncertain_verdict,
)
from nncodegen.trusted.formats.certificate import Certificate, GainMargin
from nncodegen.trusted.formats.claims import GainFromStarts, RegionClaim
from nncodegen.trusted.formats.guard_claim import GuardHolds
from nncodegen.trusted.formats.reach_claims import MemoryClaim, UncertainClaim
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rejection import require
from nncodegen.trusted.sources.assumptions import assumptions
from nncodegen.trusted.sources.editions import EDITION, edition_hashes

NEEDED: dict[type[Fact], Callable[[Certificate], object]] = {
    **dict.fromkeys(
        (Lyapunov, LimitsKept, CodeBound, RegionTested, Descends, Settles, Tolerates), lambda _: True
    ),
    EllipsoidInside: lambda certificate: certificate.region.inner_ellipsoid is not None,
    SameAsMpc: lambda certificate: certificate.region.function == "mpc_cost",
    Converges: lambda certificate: certificate.origin,
    Arrives: lambda certificate: certificate.start,
}
"""Which certificates need each fact. A fact brings those that its own replay needed."""


def _require_region_verdict(facts: Facts, certificate: Certificate) -> None:
    """Why the facts suffice: `Descends` keeps the code's loop in the region, which `LimitsKept` puts inside the state
    limits, while `CodeBound` keeps the input limits. `Settles` is the final box, and `Converges` the ideal loop's
    exponential stability. `Arrives` brings each start to an ellipsoid that `EllipsoidInside` puts in the region.
    """
    is_stable = certificate.verdict == "exponentially_stable"
    require(certificate.tracking is None, "it states `tracking` of a controller with no memory")
    require(certificate.uncertain is None, "it states `uncertain` of a plant that is exactly A and B")
    require(is_stable == bool(certificate.origin), "the verdict and `origin` disagree")
    require((facts.loop.start is None) == (certificate.start is None), "the problem and `start` disagree")
    drift = facts.controller.problem.drift
    require_same(certificate.drifting, drift.places if drift else [], "drifting")
    error = certificate.worst_case_error
    require(not error or error.lower <= error.upper, "worst_case_error.upper is below its lower bound")
    for kind, is_needed in NEEDED.items():
        require(
            facts.get(kind) is not None or not is_needed(certificate), f"no claim establishes {kind.__name__}"
        )
    require(
        facts.get(JointLimitsKept) is not None or not facts.loop.joint_set,
        "no claim establishes JointLimitsKept",
    )
    is_quadratic = certificate.region.function == "quadratic"
    require(
        is_quadratic or not facts.design.has_feedthrough,
        "region.function names a cost without the feedthrough",
    )
    for fact in facts:
        fact.require_stated(certificate)


class Method(NamedTuple):
    """A way to prove a program: the claims that it may make, and what then gives the verdict."""

    applies: Callable[[Program], object]
    claims: UnionType | type
    require_verdict: Callable[[Facts, Certificate], None]


METHODS = (
    Method(lambda program: program.guard, GuardHolds, require_guard_verdict),
    Method(lambda program: program.memory, MemoryClaim | GainFromStarts, require_memory_verdict),
    Method(
        lambda program: program.controller.problem.is_uncertain,
        UncertainClaim | GainFromStarts,
        require_uncertain_verdict,
    ),
    Method(lambda _: True, RegionClaim | GainFromStarts, _require_region_verdict),
)
"""A program has the first that applies."""


def method_of(program: Program) -> Method:
    return next(method for method in METHODS if method.applies(program))


def require_verdict(facts: Facts, certificate: Certificate) -> None:
    margin = certificate.gain_margin
    require(
        not (margin and margin != GainMargin(share=0.0)) or facts.get(GainTolerated) is not None,
        "no claim establishes gain_margin",
    )
    is_stable = certificate.verdict == "exponentially_stable"
    require(is_stable or certificate.tolerance is None, "it states a tolerance, and no convergence")
    require(
        (certificate.guard is None) == (facts.program.guard is None), "it and the code disagree on a guard"
    )
    method_of(facts.program).require_verdict(facts, certificate)


def require_wording(program: Program, certificate: Certificate, edition: int) -> None:
    """Earlier editions worded their assumptions otherwise, and had no hash of the whole model."""
    hashes = program.hashes()
    is_whole = edition_hashes(hashes, edition).keys() <= certificate.hashes.keys() <= hashes.keys()
    require(is_whole, f"its hashes are not those of the {', '.join(hashes)}")
    if edition == EDITION or "linearised" in certificate.model_fields_set:
        require_same(certificate.linearised, program.controller.problem.is_linearised, "linearised")
    if edition == EDITION:
        wanted = assumptions(program.controller.problem, certificate.tolerance, bool(program.guard))
        require(certificate.assumptions == wanted, "assumptions are not those that the proof makes")
