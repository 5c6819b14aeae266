"""From a controller to its certificate."""

import math
import platform
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy

from nncodegen import __version__
from nncodegen.arithmetic import Program
from nncodegen.model import Array, Controller, InputError, MpcDesign, Norm, Polytope, Problem
from nncodegen.model.cutoff import cut_off_at
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import find_invariant_set, invariant_set, solve_lqr
from nncodegen.numerics.threads import one_thread
from nncodegen.prove.clamps import clamp_notes, reading_notes
from nncodegen.prove.failures import UnprovedError, out_of_time
from nncodegen.prove.guard.claim import Confirmed
from nncodegen.prove.guard.prover import guarded
from nncodegen.prove.guard.statement import guarded_keys
from nncodegen.prove.lyapunov import distance, wording
from nncodegen.prove.lyapunov.findings import Findings, findings
from nncodegen.prove.lyapunov.levels import Levels, lqr_level, mpc_levels
from nncodegen.prove.lyapunov.statement import refusal
from nncodegen.prove.lyapunov.strategy import GRACE_SECONDS, Attempts
from nncodegen.prove.methods import Choice, Policy, chosen
from nncodegen.prove.reachability import memory_statement as tracking_statement
from nncodegen.prove.reachability import plant_statement as uncertain_statement
from nncodegen.prove.reachability.gate.mid_move import slow_gate
from nncodegen.prove.reachability.plant_prover import UncertainProver
from nncodegen.prove.reachability.prover import Proved, Prover
from nncodegen.prove.reachability.statement import reached_keys, refused_keys
from nncodegen.readers.missing_start import with_starts
from nncodegen.trusted.formats.certificate import NO_REGION, Certificate, Lqr
from nncodegen.trusted.formats.claims import Claim
from nncodegen.trusted.sources.assumptions import assumptions
from nncodegen.verify.query import UNLIMITED, Budget

FINISHING_SECONDS = 0.8
"""Past the time limit, for the final box of a region that is proved."""


@dataclass(frozen=True)
class Proof:
    """A certificate, the program that it covers and the claims to replay. Both need it to be certified.

    `open_starts` are some that were not proved, for a design to learn from.
    """

    certificate: Certificate
    program: Program | None
    claims: list[Claim] = field(default_factory=list)
    open_starts: Array | None = None


@one_thread()
def certify(
    controller: Controller,
    format: str = "float32",
    norm: Norm = "inf",
    budget: Budget = UNLIMITED,
    cross_check: bool = False,
    designed: bool = False,
    guard: Policy = "never",
) -> Proof:
    """Proves what it can of the controller's loop in this number format.

    Args:
        controller: The problem and the network.
        format: One of `arithmetic.FORMATS`.
        norm: The norm of the error and of its Lipschitz constant.
        budget: The time limit. Whatever is unsettled when it ends counts as not proved.
        cross_check: Also bracket the worst-case error with SCIP, and refuse if the two engines disagree.
        designed: The network is our own, so a failure's advice must not doubt its units or its samples.
        guard: When the code gets a guard.
    """
    if cross_check and (guard == "always" or _bare_method(controller.problem) is not _by_region):
        cause = (
            "SCIP bounds the distance from the MPC, which no proof with a memory, vertices or equations uses"
        )
        raise InputError("cross check", cause)
    order = _Order(controller, format, norm, cross_check, designed)

    def with_guard(allowed: Budget, reason: str) -> Proof:
        whole = Controller(with_starts(controller.problem), controller.network)
        return certify_guarded(whole, format, norm, allowed, reason, lambda: guarded(whole, format, allowed))

    bare = partial(_bare_method(controller.problem), order)
    choice = Choice(
        bare, with_guard, lambda proof: proof.certificate, lambda proof: slow_gate(proof.program, budget)
    )
    return chosen(choice, "never" if cross_check else guard, controller.problem, controller.network, budget)


class _Order(NamedTuple):
    controller: Controller
    format: str
    norm: Norm
    cross_check: bool
    designed: bool


def _by_passages(kind: type[Prover | UncertainProver], order: _Order, budget: Budget) -> Proof:
    controller, format, norm, _, designed = order
    return certify_by_passages(
        controller, format, norm, budget, lambda: kind(controller, format, budget, designed)
    )


def _by_region(order: _Order, budget: Budget) -> Proof:
    controller, format, norm, cross_check, designed = order
    started, problem = time.monotonic(), controller.problem
    levels, found = None, None
    with budget.named("the largest level").enforced(FINISHING_SECONDS):
        levels = mpc_levels(problem)
        found = findings(controller, format, norm, levels, budget, cross_check, designed)
    if found is None:
        with cut_off_at(math.inf):
            levels = levels or Levels.of(InputLimitedCost(problem.design, 0), problem.loop)
        late, error = wording.out_of_time(levels.largest, None), distance.unsearched_error(problem, norm)
        found = Findings(refusal(problem.loop, format, levels, Attempts()), late, error)
    stated, descent, program = found.statement, found.statement.descent, found.statement.program
    failure = found.failure
    if descent and descent.contraction and not stated.origin:
        failure = wording.off_the_set_point(descent.level)
    unchecked = ["The time limit ran out before the cross-check."] * (cross_check and found.second is None)
    certificate = Certificate(
        name=problem.name,
        verdict=stated.verdict,
        summary=wording.summary(stated.verdict, stated.region, format, problem, failure),
        linearised=problem.is_linearised,
        route=descent.route if descent else None,
        norm=norm,
        region=stated.region,
        start=stated.start,
        drifting=list(problem.drift.places) if problem.drift else [],
        worst_case_error=distance.error_record(found.error),
        tolerated_error=stated.tolerated_error,
        decrease_rate=descent.rate if descent else None,
        ladder=descent.ladder if descent else [],
        origin=stated.origin,
        tolerance=stated.tolerance,
        lqr=_regulator(problem.design, budget),
        shift=controller.shift.tolist(),
        implementation=stated.implementation,
        conditions=stated.conditions,
        disturbance=stated.disturbance,
        failure=failure,
        cross_check=found.second,
        notes=[*problem.notes, *(clamp_notes(program) if program else []), *unchecked],
        assumptions=assumptions(problem, stated.tolerance),
        hashes=program.hashes()
        if program
        else {"problem": problem.digest(), "network": controller.network.digest()},
        versions=_versions(),
        seconds=round(time.monotonic() - started, 2),
    )
    return Proof(certificate, program, stated.claims, found.open_starts)


@one_thread()
def certify_by_passages(
    controller: Controller,
    format: str,
    norm: Norm,
    budget: Budget,
    prover: Callable[[], Prover | UncertainProver],
) -> Proof:
    """As `certify`, with a memory or an uncertain plant. A design passes the prover that it has begun with."""
    started, problem = time.monotonic(), controller.problem
    proved, unproved = None, out_of_time()
    with budget.named("sampling the loop").enforced(FINISHING_SECONDS), np.errstate(all="ignore"):
        try:
            proved = prover().prove(budget)
        except UnprovedError as error:
            unproved = error
    with cut_off_at(math.inf):
        lqr = (tracking_statement if problem.tracking else uncertain_statement).regulator(problem)
        if proved is None:
            stated = refused_keys(problem, format, unproved)
        elif isinstance(proved, Proved):
            stated = reached_keys(proved, norm) | tracking_statement.certified_keys(proved)
        else:
            stated = reached_keys(proved, norm) | uncertain_statement.certified_keys(proved)
    program, stated["lqr"] = proved.program if proved else None, lqr
    certificate = _without_region(controller, program, norm, started, stated)
    return (
        Proof(certificate, program, proved.claims)
        if proved
        else Proof(certificate, None, open_starts=unproved.open_starts)
    )


@one_thread()
def certify_guarded(
    controller: Controller,
    format: str,
    norm: Norm,
    budget: Budget,
    reason: str,
    prove: Callable[[], Confirmed],
) -> Proof:
    """As `certify`, behind a guard. A design passes its own way to `prove`, which may put in another network."""
    started, problem, proved, unproved = time.monotonic(), controller.problem, None, out_of_time()
    with budget.enforced(FINISHING_SECONDS), np.errstate(all="ignore"):
        try:
            proved = prove()
        except UnprovedError as error:
            unproved = error
    with cut_off_at(math.inf):
        stated = guarded_keys(proved, norm, reason) if proved else refused_keys(problem, format, unproved)
        stated["lqr"], program = tracking_statement.regulator(problem), proved.program if proved else None
        certificate = _without_region(
            program.controller if program else controller, program, norm, started, stated
        )
    return Proof(certificate, program, [proved.claim] if proved else [])


def _without_region(
    controller: Controller, program: Program | None, norm: Norm, started: float, stated: dict[str, Any]
) -> Certificate:
    problem = controller.problem
    return Certificate(
        name=problem.name,
        route=None,
        norm=norm,
        region=NO_REGION,
        drifting=list(problem.drift.places) if problem.drift else [],
        shift=controller.shift.tolist(),
        conditions=[],
        assumptions=assumptions(problem, stated.get("tolerance"), "guard" in stated),
        notes=[*problem.notes, *(reading_notes(program) if program else [])],
        hashes=program.hashes()
        if program
        else {"problem": problem.digest(), "network": controller.network.digest()},
        versions=_versions(),
        seconds=round(time.monotonic() - started, 2),
        **stated,
    )


BARE_METHODS: tuple[tuple[Callable[[Problem], object], Callable[[_Order, Budget], Proof]], ...] = (
    (lambda problem: problem.tracking, partial(_by_passages, Prover)),
    (lambda problem: problem.is_uncertain, partial(_by_passages, UncertainProver)),
    (lambda _: True, _by_region),
)
"""A bare network gets the first that applies."""


def _bare_method(problem: Problem) -> Callable[[_Order, Budget], Proof]:
    return next(method for applies, method in BARE_METHODS if applies(problem))


def _regulator(design: MpcDesign, budget: Budget) -> Lqr:
    """The invariant set is for the reader, unless it is the terminal set."""
    if design.terminal_set == "lqr":
        found: Polytope | None = invariant_set(design)
    else:
        found = find_invariant_set(design, budget.less(-GRACE_SECONDS).named("the LQR invariant set").proceed)
    F, g = (found.F.tolist(), found.g.tolist()) if found else (None, None)
    return Lqr(K=solve_lqr(design).K.tolist(), level=lqr_level(design), F=F, g=g)


def _versions() -> dict[str, str]:
    libraries = {"numpy": np.__version__, "scipy": scipy.__version__}
    return {"python": platform.python_version(), "nncodegen": __version__} | libraries
