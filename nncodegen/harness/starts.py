"""Runs a device from the box of starts, its corners and faces among them, until each run is in the region."""

from collections.abc import Callable
from itertools import islice, product

import numpy as np

from nncodegen.harness.audit import Audit, Tally, shown
from nncodegen.harness.device import Device
from nncodegen.harness.simulation import Disturbances
from nncodegen.model import Array
from nncodegen.mpc.start_runs import sample_box
from nncodegen.prove.lyapunov.region import region_cost
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.program.program import Program
from nncodegen.verify.query import Budget

EVALUATIONS_SHARE, FEWEST_RUNS = 0.3, 3


def box_states(box: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` states. Up to half are the box's corners, and the others are drawn from its inside, faces and corners."""
    corners = np.array(list(islice(product(*map(np.unique, box.T)), count // 2 + 1)))
    return np.vstack([corners, sample_box(box, max(0, count - len(corners)), rng)])


def run_from_starts(
    audit: Audit,
    device: Device,
    program: Program,
    certificate: Certificate,
    evaluations: int,
    rng: np.random.Generator,
    budget: Budget,
) -> tuple[Array, list[Tally]]:
    """The states at which the runs enter the region, and what was found on the way. Premise: the starts are covered."""
    problem, start = program.controller.problem, certificate.start
    assert start is not None and start.tube is not None and start.steps is not None
    accepted = Tally("starts_accepted", "in_region accepts every start")
    in_tube = Tally("tube", "Every run from a start stays in the proved tube until it is in the region")
    arrives = Tally("arrival", "Every run from a start reaches the region within the proved number of steps")
    count = max(FEWEST_RUNS, int(EVALUATIONS_SHARE * evaluations / (start.steps + 1)))
    starts = x = box_states(np.array([start.x_min, start.x_max]), count, rng)
    accepted.add(device.in_region(program.encode(starts)), lambda i: f"at x = {shown(starts[i])}")
    disturbed, entered, signals = (
        Disturbances(problem, len(x), rng),
        [x[:0]],
        np.vstack([np.eye(problem.states), problem.output_rows]),
    )

    def where(states: Array, step: int) -> Callable[[int], str]:
        return lambda i: f"at x = {shown(states[i])}, step {step}"

    for step, (lower, upper) in enumerate(zip(start.tube.lower, start.tube.upper, strict=True)):
        finite = np.asarray(np.isfinite(x).all(axis=1))
        inside = finite.copy()
        inside[finite] = region_cost(problem, certificate, x[finite]) <= certificate.region.level
        entered.append(x[inside])
        x = x[~inside]
        disturbed.keep(~inside)
        in_tube.add(((x @ signals.T >= lower) & (x @ signals.T <= upper)).all(axis=1), where(x, step))
        if step == start.steps:
            arrives.add(np.zeros(len(x)), where(x, step))
        if step == start.steps or not len(x) or not budget.proceed(audit.evaluations):
            break
        audit.observe(x, on_the_way=True)
        x = problem.x_eq + disturbed.step(audit.law, x - problem.x_eq)
    arrives.cases += sum(map(len, entered))
    return np.vstack(entered), [accepted, in_tube, arrives]
