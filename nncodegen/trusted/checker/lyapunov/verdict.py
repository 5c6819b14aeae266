"""The facts of the Lyapunov argument give the verdict.

`Descends` keeps the code's loop in the region, which `LimitsKept` puts inside the state limits, while `CodeBound` keeps
the input limits. `Settles` is the final box, and `Converges` the ideal loop's exponential stability. `Arrives` brings
each start to an ellipsoid that `EllipsoidInside` puts in the region.
"""

from nncodegen.trusted.checker.facts import Facts
from nncodegen.trusted.checker.lyapunov.descent import Descends
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import (
    CodeError,
    Convergence,
    FinalBox,
    InnerEllipsoid,
    InRegion,
    JointLimits,
    LyapunovFunction,
    MpcCost,
    StartsArrive,
    ToleratedDisturbance,
    WithinLimits,
)
from nncodegen.trusted.rejection import require


def _needed(facts: Facts, certificate: Certificate) -> dict[type, bool]:
    """Whether this certificate needs each claim. A claim brings the facts that its own replay needed."""
    always = LyapunovFunction, WithinLimits, CodeError, InRegion, FinalBox, ToleratedDisturbance
    return dict.fromkeys(always, True) | {
        InnerEllipsoid: certificate.region.inner_ellipsoid is not None,
        MpcCost: certificate.region.function == "mpc_cost",
        Convergence: certificate.origin is not None,
        StartsArrive: certificate.start is not None,
        JointLimits: bool(facts.loop.joint_set),
    }


def require_verdict(facts: Facts, certificate: Certificate) -> None:
    """Rejects a certificate that says more than those facts."""
    is_stable = certificate.verdict == "exponentially_stable"
    require(certificate.tracking is None, "it states `tracking` of a controller with no memory")
    require(certificate.uncertain is None, "it states `uncertain` of a plant that is exactly A and B")
    require(is_stable == bool(certificate.origin), "the verdict and `origin` disagree")
    require((facts.loop.start is None) == (certificate.start is None), "the problem and `start` disagree")
    error = certificate.worst_case_error
    require(not error or error.lower <= error.upper, "worst_case_error.upper is below its lower bound")
    require(facts.get(Descends) is not None, "no claim establishes that the region is invariant")
    for kind, is_needed in _needed(facts, certificate).items():
        require(kind in facts.replayed or not is_needed, f"no claim establishes {kind.__name__}")
    is_quadratic = certificate.region.function == "quadratic"
    require(
        is_quadratic or not facts.design.has_feedthrough,
        "region.function names a cost without the feedthrough",
    )
    for fact in facts:
        fact.require_stated(certificate)
