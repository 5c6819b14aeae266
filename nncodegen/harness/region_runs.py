"""Runs a device from the certified region, and from any starts that lead there."""

import numpy as np

from nncodegen.harness import stimuli
from nncodegen.harness.audit import Audit, Tally, above, shown
from nncodegen.harness.device import Device
from nncodegen.harness.record import Check
from nncodegen.harness.simulation import Outcome, Simulation
from nncodegen.harness.starts import run_from_starts
from nncodegen.model import Array
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.program.program import Program
from nncodegen.verify.query import Budget

STARTS_SHARE = 0.5
"""Of the remaining time."""
QP_TOLERANCE = 1e-6


FEWEST_STARTS, MOST_STARTS, USUAL_STEPS = 4, 4000, 250
"""Of one batch of trajectories, and about how long each is."""


MOST_OVERRUN = 10
"""Past this many times the evaluations asked for, only a few trajectories go on."""


def _convergence(outcome: Outcome) -> Check:
    detail = f"{outcome.settled:,} trajectories settled within {outcome.steps:,} steps"
    if outcome.unfinished:
        detail += f"; {outcome.unfinished:,} were still on their way when the run ended"
    if outcome.stuck_at is not None:
        detail = f"{outcome.stuck:,} trajectories stay outside; first at x = {shown(outcome.stuck_at)}"
    return Check(
        name="convergence",
        statement="Every trajectory ends in the certified box and stays there",
        holds=False if outcome.stuck else True if outcome.settled else None,
        detail=detail,
    )


def _worst_case_error(program: Program, certificate: Certificate, states: Array) -> list[Tally]:
    """The error route's bound, against an MPC that shares no code with the proof."""
    if certificate.route != "error" or certificate.worst_case_error is None:
        return []
    tally = Tally("worst_case_error", "The network is within the proved worst-case error of the MPC")
    optimal = ReferenceMpc(program.controller.problem.design)(states)
    error = np.linalg.norm(program.controller(states) - optimal, float(certificate.norm), axis=1)
    proved = certificate.worst_case_error.upper
    tally.add(
        error <= proved + QP_TOLERANCE * np.nanmax(np.abs(optimal), initial=0.0),
        lambda i: f"at x = {shown(states[i])}: {above(error[i], proved)}",
    )
    return [tally]


def run_in_region(
    audit: Audit,
    device: Device,
    program: Program,
    certificate: Certificate,
    evaluations: int,
    rng: np.random.Generator,
    budget: Budget,
) -> tuple[int, list[Check]]:
    """From any starts, and from the region. Gives the number of runs, and what they show; convergence comes last."""
    problem, first, from_starts = program.controller.problem, None, list[Tally]()

    def observe(states: Array) -> None:
        audit.observe(states)
        budget.report(audit.evaluations)

    loop, count = (
        Simulation(problem, certificate, audit.law, observe, rng),
        min(max(FEWEST_STARTS, evaluations // USUAL_STEPS), MOST_STARTS),
    )
    if certificate.start:
        entered, from_starts = run_from_starts(
            audit, device, program, certificate, evaluations, rng, budget.share(STARTS_SHARE)
        )
        if len(entered):
            loop.run(entered[: count // 2], MOST_OVERRUN * evaluations, budget.share(STARTS_SHARE))
    while first is None or (audit.evaluations < evaluations and budget.remaining):
        starts = stimuli.initial_states(
            problem, certificate, count if budget.remaining else FEWEST_STARTS, rng
        )
        first = starts if first is None else first
        loop.run(starts, MOST_OVERRUN * evaluations, budget)
    outcome, tallies = loop.outcome, [*from_starts, *_worst_case_error(program, certificate, first)]
    return outcome.settled + outcome.stuck + outcome.unfinished, [
        *(tally.check() for tally in tallies),
        _convergence(outcome),
    ]
