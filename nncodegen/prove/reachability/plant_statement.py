"""The certificate for vertices or equations, in words."""

from typing import Any

from nncodegen.model import Problem
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.prove import wording
from nncodegen.prove.reachability.plant_prover import ProvedUncertain
from nncodegen.prove.reachability.statement import equilibrium_moves
from nncodegen.trusted.formats.certificate import Lqr
from nncodegen.trusted.rigorous.digits import range_text, upward


def _plants(problem: Problem) -> str:
    if (model := problem.equations) is None:
        return "for any plant in the hull of the vertices, even one that changes at every step"
    ranges = ", ".join(f"{name} {range_text(low, high, inward=True)}" for name, low, high in model.ranges)
    return "on the equations themselves" + f" with any {ranges}" * bool(ranges)


def _summary(problem: Problem, proved: ProvedUncertain) -> str:
    assert problem.start is not None
    instants = " at every sampling instant" * bool(problem.equations and problem.equations.continuous)
    sentences = [
        f"From every start with {wording.ranges(problem, problem.start)}, and {_plants(problem)}, the "
        f"{proved.program.format} code keeps every limit{instants}.",
        f"Every state ends within {upward(proved.box.max(), 2)} of the set point.",
    ]
    if proved.uncertain.contraction is not None:
        sentences.append("There the loop in real arithmetic converges exponentially.")
    elif equilibrium_moves(problem):
        sentences.append(
            "The equilibrium moves with the plant, so the loop does not converge to the set point itself."
        )
    else:
        sentences.append(
            "The loop is not shown to contract on all of that box, so no convergence is proved beyond it."
        )
    if problem.drift:
        sentences.append(f"Nothing is proved of {', '.join(problem.drift.names)}, which may drift.")
    return " ".join(sentences)


def regulator(problem: Problem) -> Lqr:
    return Lqr(K=solve_lqr(problem.design).K.tolist(), level=0.0, F=None, g=None)


def certified_keys(proved: ProvedUncertain) -> dict[str, Any]:
    return {
        "verdict": "ultimately_bounded" if proved.uncertain.contraction is None else "exponentially_stable",
        "summary": _summary(proved.program.controller.problem, proved),
        "uncertain": proved.uncertain,
    }
