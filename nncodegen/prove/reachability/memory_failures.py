"""Why a controller with a memory is not certified, and what to try."""

from collections.abc import Iterable

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.viability import is_lost
from nncodegen.prove import wording
from nncodegen.prove.failures import CHECK_NETWORK, DESIGN, UnprovedError, limit_name, out_of_time
from nncodegen.prove.reachability.memory_runs import MemoryRuns
from nncodegen.prove.reachability.settings import MemoryDiagnosis, MemorySamples
from nncodegen.prove.reachability.terminal import Followed
from nncodegen.trusted.formats.certificate import StartCause


def _numbers(names: Iterable[str], values: Array) -> str:
    return (
        "("
        + ", ".join(f"{name} = {value + 0.0:.10g}" for name, value in zip(names, values, strict=True))
        + ")"
    )


def _situation(loop: IdealLoop, w: Array, is_start: bool) -> tuple[str, Array]:
    """In words, and the plant's state."""
    point, parts = loop.w_eq + w, loop.parts
    extras = (
        [f"the reference {_numbers(loop.tracking.reference_names, point[parts.target])}"]
        if loop.tracking.references
        else []
    )
    extras += (
        [f"the offset {_numbers(loop.problem.offset_names, point[parts.offset])}"]
        if loop.tracking.offsets
        else []
    )
    where = (
        f"from {'the start' if is_start else 'rest at'} {wording.state(loop.problem, point[parts.state])},"
    )
    if loop.problem.internal_states:
        measured, where = loop.extension.measured, "from rest,"
        extras += (
            [_numbers(loop.problem.state_names[measured], point[measured])] if loop.tracking.measured else []
        )
    return f"{where} with {' and '.join(extras)}," if extras else where, point[parts.state]


def _remedies(loop: IdealLoop, designed: bool) -> list[str]:
    smaller = (
        "Make the box of starts"
        + (" or the range of references" if loop.tracking.references else "")
        + " smaller."
    )
    if designed:
        return [smaller, "Design again with another --seed, or allow more --max-neurons."]
    return [DESIGN, CHECK_NETWORK.format(", ".join(loop.problem.network_inputs))]


def lost_start(loop: IdealLoop, starts: Array) -> UnprovedError | None:
    """If no inputs keep the limits from one of these, which are the worst first."""
    design = loop.mpc.design(periods=1)
    for w in starts[: MemoryDiagnosis.SUSPECTS]:
        early = loop.run(lambda z: np.zeros((len(z), len(loop.low))), w[None], loop.tracking.delay + 1)
        true_reads = np.vstack([np.eye(len(w))[loop.parts.estimated], loop.extension.remembered])
        if (early[..., : len(w)] @ loop.state_rows.T > 1 + 1e-9).any() or is_lost(
            design, loop.mpc.ahead @ true_reads @ w
        ):
            where, state = _situation(loop, w, is_start=True)
            smaller = "disturbances" if loop.problem.internal_states else "box of starts"
            advice = [f"Make the {smaller} smaller, or widen the limits."]
            return UnprovedError(
                "starts", f"{where} no sequence of inputs keeps the limits", advice, state, "infeasible"
            )
    return None


def require_good_runs(sampled: MemoryRuns, designed: bool) -> None:
    """Raises the fault that the sampled runs show, if any."""
    loop, remedies = sampled.loop, _remedies(sampled.loop, designed)
    if sampled.modes is None:
        raise UnprovedError(
            "contraction", "the network's slope at the equilibria does not stabilise the loop", remedies
        )
    firsts = sampled.runs[0, :, : sampled.size]
    shares = np.nan_to_num(sampled.runs @ loop.limits.T, nan=np.inf)
    is_broken = np.asarray((shares > 1 + 1e-12).any(axis=2))
    if not is_broken.any() and sampled.is_still.all():
        return
    soonest = (
        np.where(is_broken.any(axis=0), is_broken.argmax(axis=0), len(shares)) - sampled.usage.clip(0, 9) / 10
    )
    # A fault from a start is the plainer one.
    soonest[MemorySamples.RUNS :] += len(shares) * is_broken[:, : MemorySamples.RUNS].any()
    worst = np.argsort(soonest, kind="stable") if is_broken.any() else np.flatnonzero(~sampled.is_still)
    if is_broken.any() and (lost := lost_start(loop, firsts[worst[worst < MemorySamples.RUNS]])):
        raise lost
    run, step = int(worst[0]), int(is_broken[:, worst[0]].argmax())
    (where, state), fault = _situation(loop, firsts[run], run < MemorySamples.RUNS), "does not come to rest"
    if is_broken.any():
        fault = f"breaks {limit_name(loop.problem, int(shares[step, run].argmax()))} at step {step}"
    fault = (
        f"{loop.plants.described(sampled.drawn[run] * [1, 0])[1:]} {fault}"
        if loop.problem.is_uncertain
        else fault
    )
    states = (
        loop.w_eq
        + sampled.runs[: step + 2 if is_broken.any() else MemoryDiagnosis.SHOWN_STEPS, run, : sampled.size]
    )[:, loop.parts.state]
    if run < MemorySamples.RUNS:
        raise UnprovedError("starts", f"{where} the loop {fault}", remedies, state, "network", states)
    raise UnprovedError("reference", f"{where} the loop {fault}", remedies, state)


def no_rest(format: str, designed: bool) -> UnprovedError:
    """For a loop with no terminal set."""
    reason = (
        f"no set about the equilibria was found to hold the {format} code with any disturbances and vertices"
    )
    advice = [
        "Use a longer word, or floating point.",
        "Make the noise, the disturbances, the hull of the vertices or the range of references smaller.",
    ]
    return UnprovedError("final box", reason, advice + ([] if designed else [DESIGN]))


def closed_gate() -> UnprovedError:
    """For a loop that ends where its gate may stay shut."""
    reason = "the loop at rest is not shown to pass the test for a new reference, so no wait could be bounded"
    return UnprovedError(
        "reference",
        reason,
        ["Use a longer word, or floating point.", "Make the noise or the disturbances smaller."],
    )


def not_followed(sampled: MemoryRuns, followed: Followed, is_start: bool, designed: bool) -> UnprovedError:
    """For a search that is not complete."""
    loop, found, condition = sampled.loop, followed.found, "starts" if is_start else "reference"
    if not len(found.stuck):
        if found.is_late:
            return out_of_time()
        what = "the starts" if is_start else "the changes of the reference"
        reason = f"the search over {what} reached its limit of effort. Nothing was refuted"
        advice = ["Give a long --time-limit, which lifts that limit.", *_remedies(loop, designed)[:1]]
        return UnprovedError(condition, reason, advice, cause="unfinished" if is_start else None)
    w = followed.states(found.stuck[0]) + loop.extension.whole.x_eq - loop.w_eq
    (where, state) = _situation(loop, w, is_start)
    usage = loop.usage(loop.run(sampled.law, w[None], len(sampled.runs)))[0]
    fault = (
        "the loop breaks a limit"
        if usage > 1
        else "the code's rounding or the disturbances could break a limit"
    )
    finer = "Use a longer word, or floating point."
    if loop.problem.is_uncertain and usage <= 1:
        fault = "the loop leaves too little margin for a proof over every plant"
        finer = "Narrow the vertices."
    advice = ([finer] if usage <= 1 else []) + _remedies(loop, designed)
    cause: StartCause = "network" if usage > 1 else "margin"
    return UnprovedError(condition, f"{where} {fault}", advice, state, cause if is_start else None)
