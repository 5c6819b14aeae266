"""The stage that runs the checker on a new proof, before any code is written."""

import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

from nncodegen.model import Problem
from nncodegen.model.cutoff import CutOff, cut_off_at
from nncodegen.pipeline.folder import write_files
from nncodegen.prove.outcome import stated_start
from nncodegen.prove.proof import Proof
from nncodegen.trusted.check import check
from nncodegen.trusted.formats.certificate import Certificate, Failure, Margin
from nncodegen.trusted.sources.assumptions import assumptions
from nncodegen.verify.query import Budget

LEAST_SECONDS = 1.0
"""The replay gets this long even where the proof has used all the time. Most take less."""
OWED = (
    "The time limit left too little time to replay the proof, so that is still owed. Run `nncodegen check` on the "
    "folder before you ship it."
)
_NO_CLAIM = "name linearised norm drifting lqr shift notes hashes versions seconds"
"""The keys of a certificate that claim nothing."""


@dataclass(frozen=True)
class Replay:
    """`seconds` is None if the time ran out, and `failure` is where the checker refused the proof."""

    seconds: float | None
    failure: str | None = None
    margins: tuple[Margin, ...] = ()


def replay(files: dict[str, bytes], sources: list[str], budget: Budget) -> Replay:
    """Checks these very bytes, in a scratch folder."""
    budget = budget.named("replaying the proof")
    deadline = max(budget.deadline, time.monotonic() + LEAST_SECONDS)
    with tempfile.TemporaryDirectory(prefix="nncodegen-") as scratch:
        write_files(Path(scratch), files, sources)
        try:
            with cut_off_at(deadline):
                checked = check(scratch, progress=lambda _: budget.report())
        except CutOff:
            return Replay(None)
    failure = checked.failures[0].replace(f"{Path(scratch)}/", "") if checked.failures else None
    return Replay(checked.seconds, failure, tuple(checked.margins))


def owing(proof: Proof) -> Proof:
    """The proof, with a first note that it has not been replayed."""
    return replace(
        proof, certificate=proof.certificate.model_copy(update={"notes": [OWED, *proof.certificate.notes]})
    )


def withdrawn(proof: Proof, problem: Problem, cause: str) -> Proof:
    """A proof that the checker refuses certifies nothing."""
    claimed, reason = proof.certificate, f"the checker refused the proof that the search had found ({cause})"
    advice = ["Report this as a bug, with the problem and the network."]
    certificate = Certificate.stating(
        **{key: getattr(claimed, key) for key in _NO_CLAIM.split()},
        verdict="not_certified",
        summary=f"Not certified: {reason}.",
        start=None if problem.start is None else stated_start(problem.start),
        implementation=claimed.implementation.model_copy(
            update={"rounding_error": None, "ultimate_box": None}
        ),
        failure=Failure(
            condition="replay", reason=reason, level=0.0, margin=None, witness=None, advice=advice
        ),
        assumptions=assumptions(problem, None),
    )
    return Proof(certificate, None)
