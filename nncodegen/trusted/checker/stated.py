"""What the verdicts of reachability and of a guard both require of a certificate."""

from nncodegen.trusted.checker.facts import Facts, require_same
from nncodegen.trusted.formats.certificate import Certificate, Tracked
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.rejection import Rejected, require


def require_tracked(certificate: Certificate, control: Control) -> Tracked:
    """The part that is about the memory, once its references and its warm-up are those of the code."""
    if (stated := certificate.tracking) is None:
        raise Rejected("it does not state what is proved of the controller's memory")
    require(certificate.uncertain is None, "it states `uncertain` of a controller with a memory")
    require(stated.warm_up in (None, control.memory.warm_up), "tracking.warm_up is not that of the code")
    references = control.extension.tracking.range
    require_same([stated.reference_min, stated.reference_max], references, "the range of the references")
    require_same(stated.reference_scale, control.reference_scale, "tracking.reference_scale")
    return stated


def require_settling(facts: Facts, certificate: Certificate, is_stable: bool, cells: int) -> None:
    """The verdict and the count of cells are as proved, no region is stated, and so is every figure of a fact."""
    key, stated = certificate.settling
    require(
        (certificate.verdict == "exponentially_stable") == is_stable,
        "the verdict is not the one that is proved",
    )
    require((stated.contraction is not None) == is_stable, f"{key}.contraction and the proof disagree")
    require_same(stated.cells, cells, "the number of cells")
    require(not certificate.has_lyapunov_part, "it states a region")
    for fact in facts:
        fact.require_stated(certificate)
