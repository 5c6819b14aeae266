"""The result of a design."""

import time
from dataclasses import dataclass, replace

from nncodegen.model import Controller, Norm, Problem
from nncodegen.model.errors import TimeLimitError
from nncodegen.mpc.lqr import lqr_network
from nncodegen.prove import Proof
from nncodegen.prove.proof import certify
from nncodegen.prove.wording import MORE_TIME
from nncodegen.training.record import Candidate, Goal, Stop, Training
from nncodegen.training.sizes import Sizes
from nncodegen.trusted.formats.certificate import Failure
from nncodegen.verify.query import Budget

GRACE_SECONDS = 30.0
"""For the proof of the best network after an interrupt."""
LATE_SECONDS = 0.5
"""How long a step that is under way may run past its time."""
_NOT_THE_NETWORK = ("rounding", "disturbance", "set point", "cross-check")


@dataclass(frozen=True)
class Designed:
    """The chosen network. It has no proof only if that was interrupted."""

    controller: Controller
    proof: Proof | None
    training: Training


def _quicker(problem: Problem) -> list[str]:
    """Most of a design's time goes into solving the MPC."""
    planned = problem.control_horizon or problem.horizon
    shorter = (
        f"Shorten mpc.horizon, which is {problem.horizon}, or plan fewer inputs with mpc.control_horizon."
    )
    return [MORE_TIME, shorter] if planned > 1 else [MORE_TIME]


def unsampled(problem: Problem) -> TimeLimitError:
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
    condition, advice = (
        ("time limit", _quicker(problem))
        if stop == "time_limit"
        else ("interrupt", ["Let the design finish."])
    )
    reason = f"the {condition} ended the design before any network was certified. Nothing was refuted of the problem"
    failure = Failure(condition=condition, reason=reason, level=0.0, margin=None, witness=None, advice=advice)
    update = {"failure": failure, "summary": f"Not certified: {reason}."}
    return replace(proof, certificate=certificate.model_copy(update=update))


def unfitted(sizes: Sizes, norm: Norm, seed: int, budget: Budget, started: float) -> Designed:
    """The LQR law, for when the time ends before anything is fitted."""
    problem = sizes.problem
    controller = Controller(problem, lqr_network(problem.design))
    proof = certify(controller, sizes.format, norm, budget, designed=True)
    hidden, certificate = controller.network.hidden, proof.certificate
    wanted: dict[Goal, bool] = {
        "stability": certificate.verdict != "exponentially_stable",
        "error": sizes.goals.max_error is not None,
        "degradation": sizes.goals.max_degradation is not None,
    }
    missed = [goal for goal, is_open in wanted.items() if is_open]
    chosen = Candidate(
        hidden=hidden,
        flash_bytes=sizes.flash(hidden),
        sampled_error=None,
        degradation=None,
        verdict=certificate.verdict,
        level=certificate.region.level,
    )
    training = Training(
        goals=sizes.goals,
        seed=seed,
        stop="time_limit",
        missed=missed,
        target_level=certificate.region.largest_level,
        chosen=chosen,
        candidates=[chosen],
        seconds=round(time.monotonic() - started, 1),
    )
    return Designed(controller, proof, training)
