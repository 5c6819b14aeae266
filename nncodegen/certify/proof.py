"""From a controller to its certificate."""

import platform
import time
from dataclasses import dataclass, field

import numpy as np
import scipy

from nncodegen import __version__
from nncodegen.arithmetic import FormatError, Program
from nncodegen.certify import distance, statement, wording
from nncodegen.certify.certificate import (
    Certificate,
    Failure,
    Lqr,
    Verdict,
)
from nncodegen.certify.diagnosis import blame_perturbations, main_setback
from nncodegen.certify.levels import Levels, lqr_level, mpc_levels
from nncodegen.certify.loop import Descent
from nncodegen.certify.shipped import Lowering
from nncodegen.certify.strategy import Attempts, attempt_all, with_ideal_stability
from nncodegen.model import Controller
from nncodegen.mpc.lqr import invariant_set, solve_lqr
from nncodegen.verify.query import Budget, Norm
from nncodegen.verify.search import Evidence

UNLIMITED = Budget()


@dataclass(frozen=True)
class Proof:
    """A certificate, the program that it covers and the evidence to replay. Both need it to be certified."""

    certificate: Certificate
    program: Program | None
    evidence: Evidence = field(default_factory=Evidence)


def certify(
    controller: Controller,
    format: str = "float32",
    norm: Norm = "inf",
    budget: Budget = UNLIMITED,
    cross_check: bool = False,
) -> Proof:
    """Proves what it can of the controller's loop in this number format.

    Args:
        controller: The problem and the network.
        format: One of `arithmetic.FORMATS`.
        norm: The norm of the error and of its Lipschitz constant.
        budget: The time limit. Whatever is unsettled when it ends counts as not proved.
        cross_check: Also bracket the worst-case error with SCIP, and refuse if the two engines disagree.
    """
    started, problem = time.monotonic(), controller.problem
    levels, lowering = mpc_levels(problem), Lowering(controller, format, norm, budget)
    descent, attempts, failure = _prove(lowering, levels, budget)
    error = distance.worst_case_error(controller, norm, descent, attempts, budget)
    second = distance.cross_check(controller, norm, descent, error, budget) if cross_check else None
    if second is not None and not second.agrees:
        descent, failure = None, wording.disagreement(levels.largest, second)

    evidence = Evidence()
    if descent is None:
        fields = statement.refusal(problem, format, levels, attempts)
        verdict: Verdict = "not_certified"
    else:
        fields = statement.guarantees(lowering, descent, budget, evidence)
        verdict = "exponentially_stable" if descent.contraction else "ultimately_bounded"
    program = lowering[descent.levels].program if descent else None
    lqr, invariant = solve_lqr(problem), invariant_set(problem)
    hashes = {"problem": problem.digest(), "network": controller.network.digest()}
    certificate = Certificate(
        name=problem.name,
        verdict=verdict,
        summary=wording.summary(verdict, fields["region"], format, problem, failure),
        norm=norm,
        worst_case_error=distance.error_record(error),
        lqr=Lqr(K=lqr.K.tolist(), level=lqr_level(problem), F=invariant.F.tolist(), g=invariant.g.tolist()),
        shift=controller.shift.tolist(),
        failure=failure,
        cross_check=second,
        assumptions=wording.assumptions(problem),
        hashes=hashes | ({"program": program.digest()} if program else {}),
        versions=_versions(),
        seconds=round(time.monotonic() - started, 2),
        **fields,
    )
    return Proof(certificate, program, evidence)


def _prove(
    lowering: Lowering, levels: Levels, budget: Budget
) -> tuple[Descent | None, Attempts, Failure | None]:
    """The best that holds for the shipped code, and why nothing better does."""
    try:
        attempts = attempt_all(lambda each: lowering[each].loop, levels, budget.share(0.95))
    except FormatError as error:
        return None, Attempts(), blame_perturbations(lowering, levels, budget, str(error))
    descent = attempts.best()
    if descent is not None and descent.contraction is None:
        descent = with_ideal_stability(lowering[descent.levels].loop, descent, budget.share(0.7))
    if descent is not None and descent.contraction and descent.level == descent.levels.largest:
        return descent, attempts, None
    failure = wording.failure_of(main_setback(attempts, descent), budget.deadline < np.inf)
    if (
        descent is None
        and budget.remaining
        and (lowering.format != "float64" or levels.cost.problem.is_disturbed)
    ):
        failure = blame_perturbations(lowering, levels, budget, None) or failure
    return descent, attempts, failure


def _versions() -> dict[str, str]:
    libraries = {"numpy": np.__version__, "scipy": scipy.__version__}
    return {"python": platform.python_version(), "nncodegen": __version__} | libraries
