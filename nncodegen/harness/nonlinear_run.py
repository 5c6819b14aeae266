"""The compiled controller on the problem's nonlinear model."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nncodegen.arithmetic import Program
from nncodegen.harness.audit import SLACK
from nncodegen.harness.device import Device
from nncodegen.harness.record import EQUATIONS, Check, NonlinearRun
from nncodegen.harness.simulation import MOST_STEPS, dwell_steps, final_box, time_constant
from nncodegen.harness.starts import box_states
from nncodegen.model import Array, Problem
from nncodegen.model.named_limits import named_limits
from nncodegen.model.polytope import share_rows
from nncodegen.mpc.true_plants import Parameters
from nncodegen.prove import sample_region, wording
from nncodegen.readers.missing_limits import NO_STATE_LIMIT
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.verify.query import Budget

TRAJECTORIES = 200
SETTLED = 1e-3
"""A share of the starts' size that counts as arrived."""
PATIENCE_STEPS, PATIENCE_CONSTANTS, PROGRESS = 150, 30, 0.1
"""A run is stuck if it comes no nearer by this factor in so many steps and time constants, and twice the proved way.
Its first such span does not count. The factor is small since an integrator creeps where dry friction would hold."""
GOING, ARRIVED, LEFT, STUCK = range(4)


@dataclass
class _Ends:
    """How each run ended, at which state, and the row of any limit that it broke."""

    fate: NDArray[np.int64]
    state: Array
    row: NDArray[np.intp]
    evaluations: int = 0
    mismatches: int = 0


def _limit_rows(problem: Problem) -> Array:
    """On (x, u), in shares. Limits that were supplied for the proof are none of the user's."""
    plant = problem.plant
    states = np.pad(share_rows(plant.state_set, plant.x_eq), ((0, 0), (0, plant.inputs)))
    is_supplied = any(note.startswith(NO_STATE_LIMIT) for note in problem.notes)
    return np.vstack([0 * states if is_supplied else states, share_rows(plant.joint_limits, plant.set_point)])


def _run(
    device: Device,
    program: Program,
    certificate: Certificate,
    plants: Parameters,
    start: Array,
    drawn: Array,
    budget: Budget,
) -> _Ends:
    problem = program.controller.problem
    slowness, limits, x = time_constant(problem, certificate), _limit_rows(problem), start - problem.x_eq
    way = (certificate.start.steps or 0) if certificate.start else 0
    patience = int(PATIENCE_STEPS + PATIENCE_CONSTANTS * slowness) + 2 * way
    near = np.maximum(2 * final_box(problem, certificate), SETTLED * np.abs(x).max(axis=0))
    ends = _Ends(np.full(len(x), GOING), start.copy(), np.zeros(len(x), np.intp))
    going, near_for = np.arange(len(x)), np.zeros(len(x), np.int64)
    farthest, before = np.zeros(len(x)), np.full(len(x), np.inf)
    for step in range(1, MOST_STEPS + 1):
        stored = program.encode(problem.x_eq + x)
        (u, status), (expected, expected_status) = device.step(stored), program.evaluate(stored)
        ends.evaluations += len(x)
        ends.mismatches += int(((u != expected).any(axis=1) | (status != expected_status)).sum())
        acting = program.decode(u) - problem.u_eq
        shares = np.hstack([x, acting]) @ limits.T
        ends.state[going], ends.row[going] = problem.x_eq + x, shares.argmax(axis=1)
        distance = np.abs(x / near).max(axis=1)
        near_for[going] = np.where(distance <= 1, near_for[going] + 1, 0)
        farthest[going] = np.maximum(farthest[going], distance)
        x = plants.step(x, acting, drawn[going])
        is_stuck = ~np.isfinite(x).all(axis=1)
        if step % patience == 0:
            is_stuck |= (farthest > np.maximum(PROGRESS * before, 1))[going]
            before, farthest = farthest if step > patience else before, np.zeros(len(start))
        has_left, has_arrived = shares.max(axis=1) > 1 + SLACK, near_for[going] >= dwell_steps(slowness)
        ends.fate[going] = np.select([has_left, has_arrived, is_stuck], [LEFT, ARRIVED, STUCK], GOING)
        x, going = x[ends.fate[going] == GOING], going[ends.fate[going] == GOING]
        if not len(x) or not budget.proceed(ends.evaluations):
            break
    return ends


def _from_starts(problem: Problem, start: Array, ends: _Ends, failed: NDArray[np.bool_], count: int) -> Check:
    """Of the first `count` runs."""
    unfinished = int((ends.fate[:count] == GOING).sum())
    detail = f"{unfinished} of {count} runs were still on their way" if unfinished else f"{count} runs"
    if failed.any():
        first, left = int(failed.argmax()), int((ends.fate[failed] == LEFT).sum())
        counts = {"break a limit": left, "do not settle": int(failed.sum()) - left}
        detail = "; ".join(
            f"{number} of {count} runs on the equations {fault}" for fault, number in counts.items() if number
        )
        what = (
            f"breaks the limit of {named_limits(problem)[ends.row[first]].name}"
            if ends.fate[first] == LEFT
            else "ends"
        )
        begin, end = (wording.state(problem, states[first]) for states in (start, ends.state))
        detail += f". From the start {begin}, one {what} at {end}"
    return Check(
        name=EQUATIONS,
        statement="On the equations, every run from a start keeps the limits and settles",
        holds=False if failed.any() else None if unfinished else True,
        detail=detail,
    )


def run_nonlinear(
    device: Device, program: Program, certificate: Certificate, rng: np.random.Generator, budget: Budget
) -> tuple[NonlinearRun, list[Check]]:
    """Undisturbed loops from any starts, and from the region. Where no proof covers the starts' runs, a check does."""
    problem, half = program.controller.problem, TRAJECTORIES // 2
    plants, named = Parameters(problem, roughly=False), 0
    start, drawn = np.zeros((TRAJECTORIES, problem.states)), plants.draw(TRAJECTORIES, rng)
    drawn[1::4] = plants.model.parameter_box.mean(axis=0)
    if problem.is_linearised:
        start = rng.permutation(
            np.vstack([sample_region(problem, certificate, half, rng, edge) for edge in (True, False)])
        )
    if problem.start is not None:
        named = half if problem.is_linearised else TRAJECTORIES
        start[:named] = box_states(problem.start, named, rng)[:named]
    ends = _run(device, program, certificate, plants, start, drawn, budget)
    # Other parameters may have another equilibrium, at which a sound loop rests.
    moves = plants.departure(np.zeros((TRAJECTORIES, problem.states + problem.inputs)), drawn)
    is_moved = (np.abs(moves - moves[1]) > SLACK * np.abs(start - problem.x_eq).max(axis=0)).any(axis=1)
    is_stuck = ends.fate == STUCK
    failed = ((ends.fate == LEFT) | (is_stuck & ~is_moved)) & (np.arange(TRAJECTORIES) < named)
    worst = next((runs for runs in (failed, ends.fate == LEFT, is_stuck) if runs.any()), None)
    record = NonlinearRun(
        is_proved=not problem.is_linearised,
        trajectories=TRAJECTORIES,
        settled=int((ends.fate == ARRIVED).sum()),
        left_limits=int((ends.fate == LEFT).sum()),
        unfinished=int((ends.fate == GOING).sum()),
        evaluations=ends.evaluations,
        mismatches=ends.mismatches,
        unsettled_start=None if worst is None else start[worst.argmax()].tolist(),
    )
    return record, [
        _from_starts(problem, start, ends, failed, named)
    ] if named and problem.is_linearised else []
