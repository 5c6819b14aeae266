"""What the guard of a compiled controller does: how often it acts, and when it arrives."""

import numpy as np
from numpy.typing import NDArray

from nncodegen.harness.memory.plant import Plant, Step
from nncodegen.harness.record import GuardRuns
from nncodegen.mpc.switching import Scenario
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.program.numbers import Status
from nncodegen.verify.query import Budget

BEYOND_PATIENCE = 3000
"""Runs are followed for so many steps after the network is last asked."""


def has_arrived(control: Control, memory: Stored) -> NDArray[np.bool_]:
    """Whether each memory holds the plain plan, and will not ask the network again."""
    places, target = control.guard_words, memory[:, control.words.target]
    plain = np.pad(target, ((0, 0), (0, control.guard.rests - target.shape[1])))
    is_old = np.ascontiguousarray(memory).view(control.unsigned)[:, -2] == control.guard.patience
    return np.asarray(
        is_old & ~memory[:, places.terms].any(axis=1) & (memory[:, places.rests] == plain).all(axis=1)
    )


def guard_runs(control: Control, step: Step, moves: Scenario, budget: Budget) -> GuardRuns:
    """On these single moves, with no disturbance."""
    parts, first = moves.loop.parts, moves.loop.w_eq + moves.first
    plant, changed, under_way = (
        Plant(control, step, first[:, parts.state], first[:, parts.offset], None),
        0,
        0,
    )
    is_moving = np.ones(len(first), np.bool_)
    while is_moving.any() and plant.steps < control.guard.patience + BEYOND_PATIENCE and budget.remaining:
        status = plant.step(first[:, parts.target])[1]
        changed, under_way = (
            changed + int(np.count_nonzero(status & Status.GUARDED)),
            under_way + int(is_moving.sum()),
        )
        is_moving = ~has_arrived(control, plant.memory)
    return GuardRuns(
        changed_share=changed / max(under_way, 1), slowest_arrival=None if is_moving.any() else plant.steps
    )
