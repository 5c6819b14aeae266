"""The whole test of a compiled controller."""

import numpy as np

from nncodegen.arithmetic import Program
from nncodegen.harness import stimuli
from nncodegen.harness.audit import SLACK, Audit, Tally, chunk_for, shown
from nncodegen.harness.degradation import cost_degradation
from nncodegen.harness.device import Device
from nncodegen.harness.host import HostDevice
from nncodegen.harness.memory.costs import compared
from nncodegen.harness.memory.guard import guard_runs
from nncodegen.harness.memory.trial import run_memory_trial, sample_calls
from nncodegen.harness.nonlinear_run import run_nonlinear
from nncodegen.harness.record import Check, HostRecord, Spread, Timing, Trial
from nncodegen.harness.region_runs import run_in_region
from nncodegen.harness.simulation import time_constant
from nncodegen.harness.uncertain import PlantRuns
from nncodegen.harness.working_range import working_share
from nncodegen.model import Array
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.mpc.switching import Comparison, Scenario, mpc_law
from nncodegen.prove import region_cost, sample_region
from nncodegen.prove.lyapunov.effort import sampling_share
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.layer import Stored
from nncodegen.verify.query import Budget

TIMED_CALLS, TIMED_SECONDS = 100_000, 2.0
FEWEST_PROBES = 20
"""Under a time limit, probes come in batches that start this small and double."""
TIMED_SOLVES = 100
HURRIED_SECONDS = 10.0
"""With less time than this, the cost is compared from fewer starts, so that their runs can finish."""
STEPS_PER_PROBE, MOST_PROBES = 10, 50_000
FEWEST_COSTS, MOST_COSTS, STEPS_PER_COST = 10, 1000, 100
"""The starts from which the cost is compared, and the evaluations that earn one."""
TRACKING_COSTS = 400
"""The most with a memory, where the MPC's limits bind for long."""
NONLINEAR_SECONDS = 1.0
"""The runs on the equations get this much more, since they alone can fail a linearisation."""
WORKING_SHARE, NONLINEAR_SHARE = 0.3, 0.7
TRIAL_SHARE, PROBE_SHARE, LOOP_SHARE, COST_SHARE = 0.6, 0.2, 0.5, 0.8
"""Of the remaining time. The loops get half, since auditing their last states may take as long again."""


def spread(samples: Array) -> Spread:
    median, tail = np.percentile(samples, [50, 99.9])
    return Spread(median=median, percentile_99_9=tail, maximum=samples.max(), samples=len(samples))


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
    expected = program.in_region(stored)
    tally.add(accepted == expected, lambda i: f"at x = {shown(stored[i])}, where it differs from the model")
    x = stored.astype(np.float64) * program.state_scale
    inside = np.asarray(np.abs(x).max(axis=1) < 1e100) & bool(certificate.region.level)
    if (asked := accepted & inside).any():
        inside[asked] = region_cost(problem, certificate, x[asked]) <= certificate.region.level * (1 + SLACK)
    if problem.start is not None:
        ends = program.admit(program.encode(problem.start))[0]
        values = program.admit(stored)[0]
        inside |= ((ends[0] <= values) & (values <= ends[1])).all(axis=1)
    tally.add(inside | ~accepted, lambda i: f"at x = {shown(x[i])}, which it accepts")
    return tally


def _extremes(
    audit: Audit,
    program: Program,
    certificate: Certificate,
    count: int,
    rng: np.random.Generator,
    budget: Budget,
) -> Stored:
    """Probes the device with about twice `count` extreme states and states near the edge, time permitting."""
    problem, probed = program.controller.problem, list[Stored]()
    done, size = 0, count if budget.deadline == np.inf else min(count, FEWEST_PROBES)
    while size > 0 and (not probed or budget.proceed(done)):
        around_edge = stimuli.states_around_edge(problem, certificate, size, rng)
        probed.append(
            np.vstack([stimuli.extreme_states(program, around_edge, size, rng), program.encode(around_edge)])
        )
        audit.probe(probed[-1])
        done += size
        size = min(done, count - done, chunk_for(program))
    return np.vstack(probed)


def _on_plants(
    audit: Audit,
    device: Device,
    program: Program,
    certificate: Certificate,
    evaluations: int,
    rng: np.random.Generator,
    budget: Budget,
) -> tuple[int, list[Check]]:
    runs = PlantRuns(audit, device, program, certificate, rng)
    runs.run(evaluations, budget)
    return runs.count, runs.checks()


def run_trial(
    device: Device, program: Program, certificate: Certificate, evaluations: int, seed: int, budget: Budget
) -> Trial:
    """Runs at least `evaluations` closed-loop steps, time permitting, and a fifth as many extremes."""
    problem, rng = program.controller.problem, np.random.default_rng(seed)
    if program.memory:
        trial = run_memory_trial(device, Control(program), certificate, evaluations, rng, budget)
        return trial.model_copy(update={"checks": [*trial.checks, _self_test(device)]})
    audit, self_test = Audit(device, program, certificate), _self_test(device)
    probes = min(evaluations // STEPS_PER_PROBE + 1, MOST_PROBES)
    with np.errstate(all="ignore"):  # a faulty controller may drive the plant to infinity
        extremes = _extremes(audit, program, certificate, probes, rng, budget.share(PROBE_SHARE))
        loops = _on_plants if problem.is_uncertain else run_in_region
        trajectories, checks = loops(
            audit, device, program, certificate, evaluations, rng, budget.share(LOOP_SHARE)
        )
        audited, in_region = audit.tallies(), _in_region(device, program, certificate, extremes)
    return Trial(
        evaluations=audit.evaluations,
        extreme_evaluations=len(extremes),
        mismatches=audit.bits.broken,
        trajectories=trajectories,
        largest_rounding_error=audit.largest_rounding_error,
        checks=[
            *(tally.check() for tally in audited),
            *checks[:-1],
            in_region.check(),
            checks[-1],
            self_test,
        ],
    )


def _timing(device: HostDevice, stored: Stored, mpc: ReferenceMpc, states: Array, budget: Budget) -> Timing:
    """Of the code at the first states, and of the MPC at the second."""
    budget, solves = budget.named("timing"), list[float]()
    seconds = np.median(device.nanoseconds(np.resize(stored, (FEWEST_PROBES, stored.shape[1])))) / 1e9
    calls = int(
        np.clip(
            np.clip(budget.remaining, 0.1, TIMED_SECONDS) / (2 * seconds + 1e-12), FEWEST_PROBES, TIMED_CALLS
        )
    )
    controller = spread(device.nanoseconds(np.resize(stored, (calls, stored.shape[1]))))
    for state in states[:TIMED_SOLVES]:
        if (not solves or budget.proceed()) and mpc.solve(state).feasible:
            solves.append(mpc.solve_seconds(state[None])[0] * 1e9)
    return Timing(controller_ns=controller, online_qp_ns=spread(np.array(solves)) if solves else None)


def _with_memory(
    device: HostDevice, control: Control, trial: Trial, rng: np.random.Generator, budget: Budget
) -> HostRecord:
    """The cost on single steps and on references that change in mid-move, and the time."""
    loop, costing = (
        IdealLoop(control.program.controller.problem),
        budget.share(COST_SHARE).named("cost against the MPC"),
    )
    mpc, count = (
        ReferenceMpc(loop.mpc.design()),
        int(np.clip(trial.evaluations // STEPS_PER_COST, FEWEST_COSTS, TRACKING_COSTS)),
    )
    steps, mid_move = Scenario.single_steps(loop, count, rng), None
    with np.errstate(all="ignore"):
        single = Comparison(steps, mpc_law(loop, mpc), costing.proceed)
        degradation = compared(control, device.step, single)
        if loop.tracking.references:
            changing = Comparison(
                steps.with_changes(single.move_steps, rng), mpc_law(loop, mpc), costing.proceed
            )
            mid_move = compared(control, device.step, changing)
    timing = _timing(
        device, sample_calls(control, rng), mpc, steps.first @ (loop.mpc.ahead @ loop.reads).T, budget
    )
    return HostRecord(
        **dict(trial),
        ns_per_evaluation=timing.controller_ns.median,
        timing=timing,
        cost_degradation=degradation,
        mid_move_degradation=mid_move,
        guard=guard_runs(control, device.step, steps, costing) if control.memory.guard else None,
        compiler=device.compiler,
        flags=device.flags,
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
    trial = run_trial(
        device, program, certificate, evaluations, seed, budget.share(TRIAL_SHARE).named("closed loops")
    )
    problem, rng = program.controller.problem, np.random.default_rng(seed + 1)
    if program.memory:
        return _with_memory(device, Control(program), trial, rng, budget)
    mpc = ReferenceMpc(problem.design)
    affordable = int(2 * evaluations / time_constant(problem, certificate))  # a slow loop takes many steps
    count = min(evaluations // STEPS_PER_COST, affordable, int(MOST_COSTS * sampling_share(problem.design)))
    if budget.remaining < HURRIED_SECONDS:
        count = min(
            count, int(MOST_COSTS * budget.remaining / HURRIED_SECONDS * sampling_share(problem.design) ** 2)
        )
    if problem.start is None:
        states = sample_region(problem, certificate, max(FEWEST_COSTS, count), rng)
    else:
        states = rng.uniform(problem.start[0], problem.start[1], (max(FEWEST_COSTS, count), problem.states))

    def law(x: Array) -> Array:
        return program.decode(device.step(program.encode(x))[0])

    with np.errstate(all="ignore"):
        nonlinear = None
        if problem.nonlinear:
            running = budget.share(NONLINEAR_SHARE).less(-NONLINEAR_SECONDS).named("the nonlinear plant")
            nonlinear, checks = run_nonlinear(device, program, certificate, rng, running)
            trial = trial.model_copy(update={"checks": [*trial.checks, *checks]})
        degradation = cost_degradation(
            problem, mpc, law, certificate, states, budget.share(COST_SHARE).named("cost against the MPC")
        )
        share = (
            None
            if certificate.start
            else working_share(
                problem, mpc, certificate, rng, budget.share(WORKING_SHARE).named("the MPC's own range")
            )
        )
    timing = _timing(device, program.encode(states), mpc, states, budget)
    return HostRecord(
        **dict(trial),
        ns_per_evaluation=timing.controller_ns.median,
        timing=timing,
        cost_degradation=degradation,
        on_nonlinear_plant=nonlinear,
        working_share=share,
        compiler=device.compiler,
        flags=device.flags,
    )
