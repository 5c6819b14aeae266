"""The facts about a controller with a memory, or about an uncertain plant, give its verdict.

Call a state *sound* if the held run from it is good and visits the terminal set for ever. `Returns` makes every
state of a good run in that set sound, and `StartsReached` every state after a reset, with the first target. A step
from a sound state leads to one. If the gate then takes a new target, the state lies in the set of
`SwitchesReached`, given `Estimated`, and is sound again. So by induction every run is good, whatever the
references. `Settled` bounds the wait and the final box. With no memory there is no target, and every run is held.
"""

from nncodegen.trusted.checker.control_code import ControlChecked
from nncodegen.trusted.checker.facts import Facts, require_same
from nncodegen.trusted.checker.guard.code import Guarded
from nncodegen.trusted.checker.reachability.settling import Settled
from nncodegen.trusted.checker.reachability.step_code import SetPointContracts
from nncodegen.trusted.checker.reachability.to_terminal_set import (
    Estimated,
    Reached,
    StartsReached,
    SwitchesReached,
)
from nncodegen.trusted.checker.resting import Stable
from nncodegen.trusted.formats.certificate import NO_REGION, Certificate
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.reachability.reach_avoid import step_counts
from nncodegen.trusted.rejection import Rejected, at_most, require

_OF_A_REGION = ("route", "worst_case_error", "tolerated_error", "decrease_rate", "origin", "disturbance")


def require_memory_verdict(facts: Facts, certificate: Certificate) -> None:
    if (stated := certificate.tracking) is None:
        raise Rejected("it does not state what is proved of the controller's memory")
    control, settled, is_stable = (
        facts[ControlChecked].control,
        facts[Settled].claim,
        facts.get(Stable) is not None,
    )
    tracking = control.extension.tracking
    arrivals = [facts[StartsReached].steps, *([facts[SwitchesReached].steps] if tracking.references else [])]
    wait, steps = step_counts(
        max(arrivals), settled.opened, settled.settled, control.memory.warm_up, len(arrivals) > 1
    )
    at_most(wait, stated.most_wait, "tracking.most_wait")
    at_most(steps, stated.settling_steps, "tracking.settling_steps")
    require(
        (stated.estimate_error is None) == (facts.get(Estimated) is None),
        "tracking.estimate_error is not proved",
    )
    _require_tracked(facts, certificate, control, is_stable)


def require_guard_verdict(facts: Facts, certificate: Certificate) -> None:
    """The one fact is all of the argument."""
    _require_tracked(facts, certificate, facts[Guarded].control, facts[Guarded].stable is not None)


def _require_tracked(facts: Facts, certificate: Certificate, control: Control, is_stable: bool) -> None:
    if (stated := certificate.tracking) is None:
        raise Rejected("it does not state what is proved of the controller's memory")
    tracking = control.extension.tracking
    require(stated.warm_up in (None, control.memory.warm_up), "tracking.warm_up is not that of the code")
    require(
        (certificate.verdict == "exponentially_stable") == is_stable,
        "the verdict is not the one that is proved",
    )
    require((stated.contraction is not None) == is_stable, "tracking.contraction and the proof disagree")
    require_same([stated.reference_min, stated.reference_max], tracking.range, "the range of the references")
    require_same(stated.reference_scale, control.reference_scale, "tracking.reference_scale")
    require(certificate.uncertain is None, "it states `uncertain` of a controller with a memory")
    _require_no_region(facts, certificate, stated.cells)


def require_uncertain_verdict(facts: Facts, certificate: Certificate) -> None:
    if (stated := certificate.uncertain) is None or certificate.tracking is not None:
        raise Rejected("it does not state what is proved of the uncertain plant")
    at_most(
        facts[StartsReached].steps + facts[Settled].claim.settled,
        stated.settling_steps,
        "uncertain.settling_steps",
    )
    is_stable = facts.get(SetPointContracts) is not None
    require(
        (certificate.verdict == "exponentially_stable") == is_stable,
        "the verdict is not the one that is proved",
    )
    require((stated.contraction is not None) == is_stable, "uncertain.contraction and the proof disagree")
    _require_no_region(facts, certificate, stated.cells)


def _require_no_region(facts: Facts, certificate: Certificate, cells: int) -> None:
    """And every figure that a fact has."""
    drift = facts.controller.problem.drift
    require_same(
        cells, sum(len(fact.lower) for fact in facts if isinstance(fact, Reached)), "the number of cells"
    )
    require_same(certificate.drifting, drift.places if drift else [], "drifting")
    claims_region = certificate.region != NO_REGION or certificate.ladder
    require(
        not claims_region and all(getattr(certificate, key) is None for key in _OF_A_REGION),
        "it states a region",
    )
    for fact in facts:
        fact.require_stated(certificate)
