"""Why a box of starts is not covered: no controller could, this one fails, or the proof falls short."""

from typing import NamedTuple

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.start_runs import limit_shares
from nncodegen.mpc.viability import is_lost
from nncodegen.prove import wording
from nncodegen.prove.reachability.to_region import Approach, code_law, stated_start
from nncodegen.trusted.formats.certificate import Failure, Shortfall, Start, StartCause
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.digits import downward
from nncodegen.verify.query import Budget
from nncodegen.verify.search.recording import PADDING
from nncodegen.verify.search.subdivision import Subdivision, part_of, scales_of

TESTED_STARTS = 4
"""The worst failures, for which it is asked whether any inputs would do."""
SHOWN_STEPS, STEPS_PAST_LIMIT = 500, 10
SCALE_DIGITS = 3
SMALLER_BOX = "Make [start] smaller, or widen the limits."


class _Cause(NamedTuple):
    name: StartCause
    reason: str
    advice: list[str]
    run: Array | None = None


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


def _simulated_cause(approach: Approach, found: Subdivision, designed: bool, budget: Budget) -> _Cause:
    """Premise: some single states could not be followed."""
    loop, problem = approach.loop, approach.program.controller.problem
    starts = np.clip(loop.x_eq + found.stuck, *approach.start)
    runs = approach.runs(starts)
    shares, last = (
        np.nanmax(limit_shares(loop, runs, code_law(approach.program)), axis=(0, 2)),
        np.isfinite(runs[..., 0]).sum(axis=0) - 1,
    )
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
    for i in dict.fromkeys(failing[:TESTED_STARTS] + outermost[:TESTED_STARTS]):
        if budget.remaining and is_lost(loop, starts[i] - loop.x_eq):
            reason = f"no controller can keep the limits from the start {wording.state(problem, starts[i])}"
            return _Cause("infeasible", reason, [SMALLER_BOX], runs[: last[i] + 1, i])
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
        return _Cause("network", f"{start}, this network {outcome}", [redesign, "Make [start] smaller."], run)
    errors = f"{approach.program.format} rounding{' and the disturbances' * loop.is_disturbed}"
    reason = f"{start}, the loop leaves too little margin to show that {errors} cannot make it fail"
    finer = ["Use a longer word or floating point."] * (approach.program.dtype.kind == "i")
    return _Cause("margin", reason, [*finer, redesign, SMALLER_BOX], run)


def _cause(approach: Approach, found: Subdivision, designed: bool, budget: Budget) -> _Cause:
    if len(found.stuck):
        return _simulated_cause(approach, found, designed, budget)
    limit = "the time limit ran out" if found.is_late else "the search reached its limit of effort"
    reason = f"{limit} before every start was proved; none was found to fail"
    return _Cause(
        "unfinished", reason, [wording.MORE_TIME, "Make [start] smaller, or fix some of its states."]
    )


def stated_scale(found: Subdivision, box: Array) -> float:
    """Of the part of the box that is covered, rounded down."""
    return float(downward(found.covered_scale(box) * (1 - PADDING), SCALE_DIGITS))


def start_failure(
    approach: Approach, found: Subdivision, designed: bool, budget: Budget
) -> tuple[Start, Failure]:
    """Premise: the subdivision is not complete."""
    problem, box = approach.program.controller.problem, approach.start - approach.loop.x_eq
    cause, scale = _cause(approach, found, designed, budget), stated_scale(found, box)
    part = np.clip(approach.loop.x_eq + part_of(box, scale), *approach.start)
    run = cause.run
    if run is not None:
        broken = _broken_limit(approach.program, run)
        run = run[: broken[0] + STEPS_PAST_LIMIT if broken else SHOWN_STEPS]
    shortfall = Shortfall(
        cause=cause.name,
        scale=scale,
        x_min=part[0].tolist() if scale else None,
        x_max=part[1].tolist() if scale else None,
        trajectory=None if run is None else run.tolist(),
    )
    covered = [f"The box scaled by {scale:g} is covered: {wording.ranges(problem, part)}."] * bool(scale)
    witness = None if run is None else run[0].tolist()
    failure = Failure(
        condition="starts",
        reason=cause.reason,
        level=0.0,
        margin=None,
        witness=witness,
        advice=covered + cause.advice,
    )
    return stated_start(approach.start).model_copy(update={"shortfall": shortfall}), failure
