"""The result of a design."""

import time
from dataclasses import dataclass

from nncodegen.model import Controller, Norm
from nncodegen.mpc.lqr import lqr_network
from nncodegen.prove import Proof
from nncodegen.prove.proof import certify
from nncodegen.training.record import Candidate, Goal, Training
from nncodegen.training.sizes import Sizes
from nncodegen.verify.query import Budget

GRACE_SECONDS = 30.0
"""For the proof of the best network after an interrupt."""
LATE_SECONDS = 0.5
"""How long a step that is under way may run past its time."""


@dataclass(frozen=True)
class Designed:
    """The chosen network. It has no proof only if that was interrupted."""

    controller: Controller
    proof: Proof | None
    training: Training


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
