"""The stage that runs the checker on a new proof, before any code is written."""

import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

from nncodegen.pipeline.folder import replace_contents
from nncodegen.prove.proof import Proof
from nncodegen.trusted.check import check
from nncodegen.trusted.formats.certificate import Failure
from nncodegen.trusted.rejection import OutOfTime, stopped_at
from nncodegen.verify.query import Budget

LEAST_SECONDS = 1.0
"""The replay gets this long even where the proof has used all the time. Most take less."""
OWED = (
    "The time limit left too little time to replay the proof, so that is still owed. Run `nncodegen check` on the "
    "folder before you ship it."
)


@dataclass(frozen=True)
class Replay:
    """`seconds` is None if the time ran out, and `failure` is where the checker refused the proof."""

    seconds: float | None
    failure: str | None = None


def replay(files: dict[str, bytes], sources: list[str], budget: Budget) -> Replay:
    """Checks these very bytes, in a scratch folder."""
    budget, deadline = (
        budget.named("replaying the proof"),
        max(budget.deadline, time.monotonic() + LEAST_SECONDS),
    )
    with tempfile.TemporaryDirectory(prefix="nncodegen-") as scratch:
        replace_contents(Path(scratch), files, sources)
        try:
            with stopped_at(deadline):
                checked = check(scratch, progress=lambda _: budget.report())
        except OutOfTime:
            return Replay(None)
    failure = checked.failures[0].replace(f"{Path(scratch)}/", "") if checked.failures else None
    return Replay(checked.seconds, failure)


def owing(proof: Proof) -> Proof:
    return replace(
        proof, certificate=proof.certificate.model_copy(update={"notes": [OWED, *proof.certificate.notes]})
    )


def withdrawn(proof: Proof, cause: str) -> Proof:
    """A proof that the checker refuses certifies nothing."""
    certificate, reason = (
        proof.certificate,
        f"the checker refused the proof that the search had found ({cause})",
    )
    advice = ["Report this as a bug, with the problem and the network."]
    nothing = (
        "route",
        "tracking",
        "uncertain",
        "gain_margin",
        "origin",
        "tolerance",
        "disturbance",
        "decrease_rate",
    )
    no_region = {"level": 0.0, "inner_ellipsoid": None, "axis_ranges": None}
    update: dict[str, object] = dict.fromkeys(
        (*nothing, "worst_case_error", "tolerated_error", "cross_check")
    ) | {
        "verdict": "not_certified",
        "summary": f"Not certified: {reason}.",
        "region": certificate.region.model_copy(update=no_region),
        "start": certificate.start
        and certificate.start.model_copy(update=dict.fromkeys(("steps", "cells", "tube"))),
        "implementation": certificate.implementation.model_copy(
            update={"rounding_error": None, "ultimate_box": None}
        ),
        "ladder": [],
        "conditions": [],
        "failure": Failure(
            condition="replay", reason=reason, level=0.0, margin=None, witness=None, advice=advice
        ),
    }
    return replace(proof, certificate=certificate.model_copy(update=update), program=None, claims=[])
