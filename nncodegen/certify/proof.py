"""From a controller to its certificate."""

import math
import platform
import time
from dataclasses import dataclass, field

import numpy as np
import scipy

from nncodegen import __version__
from nncodegen.arithmetic import Program
from nncodegen.certify import distance, statement, wording
from nncodegen.certify.certificate import (
    Certificate,
    Lqr,
)
from nncodegen.certify.clamps import clamp_notes
from nncodegen.certify.findings import GRACE_SECONDS, Findings, findings
from nncodegen.certify.levels import Levels, lqr_level, mpc_levels
from nncodegen.certify.strategy import Attempts
from nncodegen.model import Controller, Polytope, Problem
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import find_invariant_set, invariant_set, solve_lqr
from nncodegen.numerics.cutoff import cut_off_at
from nncodegen.verify.query import UNLIMITED, Budget, Norm
from nncodegen.verify.search import Evidence

FINISHING_SECONDS = 0.8
"""Past the time limit, for the final box of a region that is proved."""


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
    designed: bool = False,
) -> Proof:
    """Proves what it can of the controller's loop in this number format.

    Args:
        controller: The problem and the network.
        format: One of `arithmetic.FORMATS`.
        norm: The norm of the error and of its Lipschitz constant.
        budget: The time limit. Whatever is unsettled when it ends counts as not proved.
        cross_check: Also bracket the worst-case error with SCIP, and refuse if the two engines disagree.
        designed: The network is our own, so a failure's advice must not doubt its units or its samples.
    """
    started, problem = time.monotonic(), controller.problem
    levels, found = None, None
    with budget.named("the largest level").enforced(FINISHING_SECONDS):
        levels = mpc_levels(problem)
        found = findings(controller, format, norm, levels, budget, cross_check, designed)
    if found is None:
        with cut_off_at(math.inf):
            levels = levels or Levels.of(InputLimitedCost(problem, 0))
        nothing = statement.refusal(problem, format, levels, Attempts())
        late, error = wording.out_of_time(levels.largest, None), distance.unsearched_error(problem, norm)
        found = Findings("not_certified", nothing, late, error)
    verdict, fields, failure, program = found.verdict, found.fields, found.failure, found.program
    unchecked = ["The time limit ran out before the cross-check."] * (cross_check and found.second is None)
    hashes = {"problem": problem.digest(), "network": controller.network.digest()}
    certificate = Certificate(
        name=problem.name,
        verdict=verdict,
        summary=wording.summary(verdict, fields["region"], format, problem, failure),
        norm=norm,
        worst_case_error=distance.error_record(found.error),
        lqr=_regulator(problem, budget),
        shift=controller.shift.tolist(),
        failure=failure,
        cross_check=found.second,
        notes=[*problem.notes, *(clamp_notes(program) if program else []), *unchecked],
        assumptions=wording.assumptions(problem),
        hashes=hashes | ({"program": program.digest()} if program else {}),
        versions=_versions(),
        seconds=round(time.monotonic() - started, 2),
        **fields,
    )
    return Proof(certificate, program, found.evidence)


def _regulator(problem: Problem, budget: Budget) -> Lqr:
    """The invariant set is for the reader, unless it is the terminal set."""
    if problem.terminal_set == "lqr":
        found: Polytope | None = invariant_set(problem)
    else:
        found = find_invariant_set(
            problem, budget.less(-GRACE_SECONDS).named("the LQR invariant set").proceed
        )
    F, g = (found.F.tolist(), found.g.tolist()) if found else (None, None)
    return Lqr(K=solve_lqr(problem).K.tolist(), level=lqr_level(problem), F=F, g=g)


def _versions() -> dict[str, str]:
    libraries = {"numpy": np.__version__, "scipy": scipy.__version__}
    return {"python": platform.python_version(), "nncodegen": __version__} | libraries
