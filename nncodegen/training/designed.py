"""The result of a design, and its ways to fail."""

from dataclasses import dataclass, replace

from nncodegen.model import Array, Controller, InputError, Problem
from nncodegen.model.errors import TimeLimitError
from nncodegen.mpc.common_norm import spectral_radius
from nncodegen.prove import Proof
from nncodegen.prove.wording import MORE_TIME
from nncodegen.training.record import Stop, Training
from nncodegen.trusted.formats.certificate import Failure

_NOT_THE_NETWORK = ("rounding", "disturbance", "set point", "cross-check")


@dataclass(frozen=True)
class Designed:
    """The chosen network. It has no proof only if that was interrupted."""

    controller: Controller
    proof: Proof | None
    training: Training


def _quicker(problem: Problem) -> list[str]:
    """Most of a design's time goes into solving the MPC."""
    planned = len(problem.design.moves)
    shorter = (
        f"Shorten mpc.horizon, which is {problem.horizon}, or plan fewer inputs with mpc.control_horizon."
    )
    return [MORE_TIME, shorter] if planned > 1 else [MORE_TIME]


def unsampled(problem: Problem) -> TimeLimitError:
    """For a time limit that leaves no network at all."""
    return TimeLimitError(
        "time limit", f"it ran out before the MPC was sampled. {' '.join(_quicker(problem))}"
    )


def blaming_the_cut(proof: Proof, problem: Problem, stop: Stop) -> Proof:
    """The faults of a network whose design was cut short say nothing of the user's problem."""
    certificate = proof.certificate
    if certificate.certified or certificate.failure is None or stop not in ("time_limit", "interrupted"):
        return proof
    if certificate.failure.condition in _NOT_THE_NETWORK or certificate.has_lost_start:
        return proof
    condition = "time limit" if stop == "time_limit" else "interrupt"
    advice = _quicker(problem) if stop == "time_limit" else ["Let the design finish."]
    reason = f"the {condition} ended the design before any network was certified. Nothing was refuted of the problem"
    failure = Failure(condition=condition, reason=reason, level=0.0, margin=None, witness=None, advice=advice)
    update = {"failure": failure, "summary": f"Not certified: {reason}."}
    return replace(proof, certificate=certificate.model_copy(update=update))


def require_stabilising(closed: Array, where: str = "the set point") -> None:
    """Raises `InputError` unless this loop, under the MPC's linear law, is stable."""
    if spectral_radius(closed) >= 1:
        advice = 'set terminal_cost = "lqr", or lengthen the horizon'
        raise InputError("mpc", f"this MPC does not stabilise {where}, so no copy will; {advice}")


def user_states(problem: Problem, states: Array) -> Array:
    """With any states that drift put back in, at their set point."""
    drift = problem.drift
    return drift.widened(states, drift.x_eq[list(drift.places)]) if drift else states
