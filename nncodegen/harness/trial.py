"""The whole test of a compiled controller."""

import numpy as np

from nncodegen.arithmetic import Program, region_test
from nncodegen.certify import region_cost, sample_region
from nncodegen.certify.certificate import Certificate
from nncodegen.harness import stimuli
from nncodegen.harness.audit import SLACK, Audit, Tally, shown
from nncodegen.harness.closed_loop import ClosedLoop, Outcome, time_constant
from nncodegen.harness.degradation import cost_degradation
from nncodegen.harness.device import Device, Stored
from nncodegen.harness.host import HostDevice
from nncodegen.harness.nonlinear_run import run_nonlinear
from nncodegen.harness.record import Check, HostRecord, Spread, Timing, Trial
from nncodegen.model import Array
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.verify.query import Budget

TIMED_CALLS = 100_000


def spread(samples: Array) -> Spread:
    median, tail = np.percentile(samples, [50, 99.9])
    return Spread(median=median, percentile_99_9=tail, maximum=samples.max(), samples=len(samples))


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


def _self_test(device: Device) -> Check:
    status = device.self_test()
    return Check(
        name="self_test",
        statement="The known-answer test passes",
        holds=status == 0,
        detail=f"status {status}",
    )


def _in_region(device: Device, program: Program, certificate: Certificate, stored: Stored) -> Tally:
    problem = program.controller.problem
    tally = Tally("in_region", "in_region equals its model, and accepts no state outside the region")
    accepted = device.in_region(stored)
    expected = region_test(program, certificate.region.inner_ellipsoid)(stored)
    tally.add(accepted == expected, lambda i: f"at x = {shown(stored[i])}, where it differs from the model")
    x = stored.astype(np.float64) * program.state_scale
    inside = np.asarray(np.abs(x).max(axis=1) < 1e100)
    if (asked := accepted & inside).any():
        inside[asked] = region_cost(problem, certificate, x[asked]) <= certificate.region.level * (1 + SLACK)
    tally.add(inside | ~accepted, lambda i: f"at x = {shown(x[i])}, which it accepts")
    return tally


def _worst_case_error(program: Program, certificate: Certificate, states: Array) -> list[Tally]:
    """The error route's bound, against an MPC that shares no code with the proof."""
    if certificate.route != "error" or certificate.worst_case_error is None:
        return []
    tally = Tally("worst_case_error", "The network is within the proved worst-case error of the MPC")
    optimal = ReferenceMpc(program.controller.problem)(states)
    error = np.linalg.norm(program.controller(states) - optimal, float(certificate.norm), axis=1)
    proved = certificate.worst_case_error.upper
    tally.add(
        error <= proved + 1e-6 * np.nanmax(np.abs(optimal), initial=0.0),  # the QP solver's tolerance
        lambda i: f"at x = {shown(states[i])}: {error[i]:.6g} > {proved:.6g}",
    )
    return [tally]


def run_trial(
    device: Device, program: Program, certificate: Certificate, evaluations: int, seed: int, budget: Budget
) -> Trial:
    """Runs at least `evaluations` closed-loop steps, time permitting, and a fifth as many extremes."""
    problem, rng = program.controller.problem, np.random.default_rng(seed)
    audit, self_test = Audit(device, program, certificate), _self_test(device)

    def observe(states: Array) -> None:
        audit.observe(states)
        budget.report(audit.evaluations)

    loop = ClosedLoop(problem, certificate, audit.law, observe, rng)
    count = min(max(4, evaluations // 250), 4000)
    with np.errstate(all="ignore"):  # a faulty controller may drive the plant to infinity
        first = stimuli.initial_states(problem, certificate, count, rng)
        loop.run(first, 10 * evaluations, budget)
        while audit.evaluations < evaluations and budget.remaining:
            loop.run(stimuli.initial_states(problem, certificate, count, rng), 10 * evaluations, budget)
        probes = min(evaluations // 10 + 1, 50_000)
        around_edge = program.encode(stimuli.states_around_edge(problem, certificate, probes, rng))
        extremes = np.vstack([stimuli.extreme_states(program, first, probes, rng), around_edge])
        audit.probe(extremes)
        tallies = [
            *audit.tallies(),
            *_worst_case_error(program, certificate, first),
            _in_region(device, program, certificate, extremes),
        ]
    outcome = loop.outcome
    return Trial(
        evaluations=audit.evaluations,
        extreme_evaluations=len(extremes),
        mismatches=audit.bits.broken,
        trajectories=outcome.settled + outcome.stuck + outcome.unfinished,
        largest_rounding_error=audit.largest_rounding_error,
        checks=[*(tally.check() for tally in tallies), _convergence(outcome), self_test],
    )


def run_on_host(
    device: HostDevice,
    program: Program,
    certificate: Certificate,
    evaluations: int,
    seed: int,
    budget: Budget,
) -> HostRecord:
    """The trial, and then the cost and the time against the online MPC."""
    trial = run_trial(device, program, certificate, evaluations, seed, budget.named("closed loops"))
    problem, rng = program.controller.problem, np.random.default_rng(seed + 1)
    mpc = ReferenceMpc(problem)
    affordable = int(2 * evaluations / time_constant(problem, certificate))  # a slow loop takes many steps
    states = sample_region(problem, certificate, max(10, min(evaluations // 100, affordable, 1000)), rng)

    def law(x: Array) -> Array:
        return program.decode(device.step(program.encode(x))[0])

    with np.errstate(all="ignore"):
        degradation = cost_degradation(mpc, law, certificate, states, budget.named("cost against the MPC"))
        nonlinear = None
        if problem.nonlinear:
            nonlinear = run_nonlinear(device, program, certificate, rng, budget.named("the nonlinear plant"))
    budget.named("timing")
    controller = spread(device.nanoseconds(np.resize(program.encode(states), (TIMED_CALLS, problem.states))))
    few = states[:100]
    solves = mpc.solve_seconds(few[mpc.solve(few).feasible]) * 1e9
    return HostRecord(
        **dict(trial),
        ns_per_evaluation=controller.median,
        timing=Timing(controller_ns=controller, online_qp_ns=spread(solves) if len(solves) else None),
        cost_degradation=degradation,
        on_nonlinear_plant=nonlinear,
        compiler=device.compiler,
        flags=device.flags,
    )
