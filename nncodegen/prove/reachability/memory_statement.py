"""The certificate of a controller with a memory."""

from typing import Any

from nncodegen.model import Array, Problem
from nncodegen.mpc.tracking import TrackingMpc
from nncodegen.prove.reachability.prover import Proved
from nncodegen.prove.reachability.statement import equilibrium_moves
from nncodegen.trusted.formats.certificate import Lqr, Tracked
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.digits import upward


def summary(program: Program, tracked: Tracked, box: Array) -> str:
    problem = program.controller.problem
    tracking, code = problem.extension.tracking, f"{'guarded ' if program.guard else ''}{program.format} code"
    whatever = " and whatever the reference does" * bool(tracking.references)
    whatever += ", for any plant in the hull of the vertices" * problem.is_uncertain
    sentences = [f"From every start{whatever}, the {code} keeps every limit for all time."]
    if tracking.references:
        ends = zip(tracking.reference_names, tracked.error, tracking.reference_units, strict=True)
        within = ", ".join(f"{name} within {upward(error, 2)} {unit}".rstrip() for name, error, unit in ends)
        sentences.append(f"Once the reference is constant, the outputs reach it and stay there: {within}.")
        if not program.guard:
            sentences.append(
                f"A new reference is held back while it would be unsafe, for at most {tracked.most_wait:,} steps."
            )
        if (warm_up := tracked.warm_up or 1) > 1:
            sentences.append(
                f"After a reset the observer warms up, so no reference but the first is taken until step {warm_up:,}."
            )
    else:
        sentences.append(f"Every state ends within {upward(box.max(), 2)} of the set point.")
    if tracking.offsets:
        sentences.append("That holds for any constant offset on the inputs within its stated size.")
    if tracked.contraction is None and equilibrium_moves(problem):
        sentences.append("The equilibria move with the plant, so no convergence is proved beyond that.")
    elif tracked.contraction is None and program.guard:
        sentences.append(
            "No norm was found in which the loop contracts, so no convergence is proved beyond that."
        )
    elif tracked.contraction is None:
        sentences.append(
            "The law is not shown to be linear and exact at the equilibria, so no convergence is proved beyond that."
        )
    else:
        sentences.append("In real arithmetic, every equilibrium is exponentially stable.")
    if problem.drift:
        sentences.append(f"Nothing is proved of {', '.join(problem.drift.names)}, which may drift.")
    if program.guard:
        sentences.append("Nothing is proved of the network without its guard.")
    return " ".join(sentences)


def regulator(problem: Problem) -> Lqr:
    mpc = TrackingMpc(problem)
    return Lqr(K=(mpc.lqr.K @ mpc.ahead).tolist(), level=0.0, F=None, g=None)


def certified_keys(proved: Proved) -> dict[str, Any]:
    return {
        "verdict": "ultimately_bounded" if proved.tracked.contraction is None else "exponentially_stable",
        "summary": summary(proved.program, proved.tracked, proved.box),
        "tracking": proved.tracked,
    }
