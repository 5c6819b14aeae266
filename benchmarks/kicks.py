"""Kicks the plant in mid-move, far past its stated disturbance, and follows the compiled guarded code and the MPC.

A kick adds to each state up to its distance to a limit, or up to the way that it travels if it has none. Only kicks
after which the MPC stays feasible count. The MPC knows the state, so a problem with an observer is left out.

Run: python benchmarks/kicks.py FOLDER ...    (guarded output folders, as `benchmarks/guard.py --keep` leaves them)
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nncodegen.emit import emit_c
from nncodegen.emit.convention import convention_of
from nncodegen.harness import HostDevice
from nncodegen.harness.runs import Runs
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.mpc.switching import Scenario, mpc_law
from nncodegen.trusted.formats.model_file import read_certificate, read_program
from nncodegen.trusted.program.numbers import Status

KICKS, STEPS_BEFORE, MPC_STEPS, STEPS_AFTER = 200, 8, 100, 1500
BACK = 0.01
"""A run is back once its step costs this share of its dearest one, with no fault."""


class Outcome(NamedTuple):
    """For each kick that counts. `usage` is the largest share of a limit that the kick itself did not force."""

    steps_outside: np.ndarray
    is_back: np.ndarray
    usage: np.ndarray


def kicked(folder: Path, seed: int = 0) -> Outcome | None:
    certificate, rng = read_certificate(folder), np.random.default_rng(seed)
    program = read_program(folder, certificate)
    loop = IdealLoop(problem := program.controller.problem)
    if certificate.guard is None or loop.tracking.observer:
        return None
    moves, n = Scenario.single_steps(loop, KICKS, rng), problem.states
    w, reference = moves.first, (loop.w_eq + moves.first)[:, loop.parts.target]
    device = HostDevice(program, emit_c(program, certificate))
    code = convention_of(program)
    plant = Runs(code, device.step, (loop.w_eq + w)[:, :n])
    travel = np.abs(w[:, :n]).max(axis=0)
    for _ in range(STEPS_BEFORE):
        w = loop.step(w, code.inputs(plant.step(reference).results) - loop.u_eq)
        travel = np.maximum(travel, np.abs(w[:, :n]).max(axis=0))
    room = np.abs(np.array(problem.state_set.axis_limits()) - loop.w_eq[:n]).min(axis=0)
    kick = rng.uniform(-1, 1, (KICKS, n)) * rng.random((KICKS, 1)) * np.where(np.isfinite(room), room, travel)
    w[:, :n], plant.deviation = w[:, :n] + kick, plant.deviation + kick
    with np.errstate(invalid="ignore"):
        runs = Scenario(loop, w, moves.signals).run(mpc_law(loop, ReferenceMpc(loop.mpc.design())), MPC_STEPS)
    counts, statuses, own = np.isfinite(runs).all(axis=(0, 2)), [], []
    for _ in range(STEPS_AFTER):
        now = plant.step(reference)
        u, status = code.inputs(now.results), now.status
        own.append(np.hstack([w, u - loop.u_eq]))
        w = loop.step(w, u - loop.u_eq)
        w[:, :n] = plant.states - loop.w_eq[:n]  # an unstable plant would magnify any difference in rounding
        statuses.append(status & Status.OUTSIDE != 0)
    costs, usage = loop.costs(np.array(own)), loop.usage(np.array(own), loop.tracking.delay)
    is_back = (costs[-1] <= BACK * costs.max(axis=0)) & ~statuses[-1]
    return Outcome(np.sum(statuses, axis=0)[counts], is_back[counts], usage[counts])


if __name__ == "__main__":
    print(
        "| Case | Kicks | Outside | Its median steps | Not back | Past a limit | By at most |\n"
        + "|---" * 7
        + "|"
    )
    for path in map(Path, sys.argv[1:]):
        if found := kicked(path):
            steps = found.steps_outside[found.steps_outside > 0]
            figures = len(found.usage), len(steps), np.median(steps) if len(steps) else 0
            figures += (~found.is_back).sum(), (found.usage > 1).sum()
            excess = max(0.0, found.usage[found.is_back].max(initial=0.0) - 1)
            print(
                f"| {path.name} | {' | '.join(f'{each:.0f}' for each in figures)} | {excess:.0%} |",
                flush=True,
            )
