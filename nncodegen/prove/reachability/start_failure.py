"""Why a box of starts is not covered: no controller could, this one fails, or the proof falls short."""

from dataclasses import replace

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.mpc.start_runs import limit_shares
from nncodegen.mpc.viability import is_lost
from nncodegen.prove import wording
from nncodegen.prove.failures import UnprovedError
from nncodegen.prove.outcome import covered_part
from nncodegen.prove.reachability.settings import StartDiagnosis
from nncodegen.prove.reachability.to_region import Approach, code_law
from nncodegen.trusted.formats.certificate import StartCause
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.digits import downward
from nncodegen.verify.query import Budget
from nncodegen.verify.search.recording import PADDING
from nncodegen.verify.search.subdivision import Subdivision, scales_of

SMALLER_BOX = "Make [start] smaller, or widen the limits."


def _broken_limit(program: Program, run: Array) -> tuple[int, str] | None:
    """The first step of a run that breaks a limit, and that limit in words."""
    problem, loop, inputs = program.controller.problem, program.controller.loop, code_law(program)(run)
    states, joint = loop.state_set, loop.joint_limits
    broken = np.argwhere(
        np.hstack([run @ states.F.T > states.g, np.hstack([run, inputs]) @ joint.F.T > joint.g])
    )
    if not len(broken):
        return None
    step, row = broken[0]
    return int(step), wording.broken_limit(problem, row, run[step], inputs[step])


def _of_run(
    cause: StartCause, reason: str, advice: list[str], approach: Approach, run: Array
) -> UnprovedError:
    broken = _broken_limit(approach.program, run)
    return UnprovedError(
        "starts",
        reason,
        advice,
        run[0],
        cause,
        run[: broken[0] + StartDiagnosis.STEPS_PAST_LIMIT if broken else StartDiagnosis.SHOWN_STEPS],
    )


def _simulated_cause(approach: Approach, found: Subdivision, designed: bool, budget: Budget) -> UnprovedError:
    """Premise: some single states could not be followed."""
    loop, problem = approach.loop, approach.program.controller.problem
    starts = np.clip(loop.x_eq + found.stuck, *approach.start)
    runs = approach.runs(starts)
    shares = np.nanmax(limit_shares(loop, runs, code_law(approach.program)), axis=(0, 2))
    last = np.isfinite(runs[..., 0]).sum(axis=0) - 1
    ends = runs[last, np.arange(len(starts))] - loop.x_eq
    arrived = np.einsum("bi,bi->b", ends @ approach.S, ends) <= 1
    failing = [
        i
        for i in np.argsort(-shares, kind="stable")
        if _broken_limit(approach.program, runs[:, i]) or not arrived[i]
    ]
    outermost = sorted(
        failing, key=lambda i: -scales_of(approach.start - loop.x_eq, *[found.stuck[[i]]] * 2)[0]
    )
    for i in dict.fromkeys(
        failing[: StartDiagnosis.TESTED_STARTS] + outermost[: StartDiagnosis.TESTED_STARTS]
    ):
        if budget.remaining and is_lost(loop, starts[i] - loop.x_eq):
            reason = f"no controller can keep the limits from the start {wording.state(problem, starts[i])}"
            return _of_run("infeasible", reason, [SMALLER_BOX], approach, runs[: last[i] + 1, i])
    worst = (failing or [int(shares.argmax())])[0]
    run, start = runs[: last[worst] + 1, worst], f"from the start {wording.state(problem, starts[worst])}"
    redesign = (
        wording.DESIGN_AGAIN_FOR_STARTS
        if designed
        else "Leave out --network: `build` then designs one for these starts."
    )
    if failing:
        broken = _broken_limit(approach.program, run)
        outcome = (
            f"breaks a limit at step {broken[0]}: {broken[1]}"
            if broken
            else "does not reach the certified region"
        )
        return _of_run(
            "network", f"{start}, this network {outcome}", [redesign, "Make [start] smaller."], approach, run
        )
    errors = f"{approach.program.format} rounding{' and the disturbances' if loop.is_disturbed else ''}"
    reason = f"{start}, the loop leaves too little margin to show that {errors} cannot make it fail"
    finer = ["Use a longer word or floating point."] if approach.program.dtype.kind == "i" else []
    return _of_run("margin", reason, [*finer, redesign, SMALLER_BOX], approach, run)


def unfinished(found: Subdivision, *advice: str) -> UnprovedError:
    """For a search over the starts that found no fault, and did not end."""
    limit = "the time limit ran out" if found.is_late else "the search reached its limit of effort"
    reason = f"{limit} before every start was proved; none was found to fail"
    return UnprovedError("starts", reason, [wording.MORE_TIME, *advice], cause="unfinished")


def with_covered_part(
    fault: UnprovedError, problem: Problem, found: Subdivision, box: Array
) -> UnprovedError:
    """With the part of the search's `box` that it did cover, whose scale is rounded down."""
    scale = float(downward(found.covered_scale(box) * (1 - PADDING), StartDiagnosis.SCALE_DIGITS))
    if not scale:
        return fault
    covered = (
        f"The box scaled by {scale:g} is covered: {wording.ranges(problem, covered_part(problem, scale))}."
    )
    return replace(fault, scale=scale, advice=[covered, *fault.advice])


def start_failure(approach: Approach, found: Subdivision, designed: bool, budget: Budget) -> UnprovedError:
    """Premise: the subdivision is not complete."""
    if len(found.stuck):
        fault = _simulated_cause(approach, found, designed, budget)
    else:
        fault = unfinished(found, "Make [start] smaller, or fix some of its states.")
    return with_covered_part(
        fault, approach.program.controller.problem, found, approach.start - approach.loop.x_eq
    )
