"""Follows the terminal set on, until its enclosures stop shrinking. That gives the final box and the wait."""

from dataclasses import replace

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from nncodegen.model import Array
from nncodegen.mpc.modes import Modes
from nncodegen.prove.reachability.settings import Shrinking
from nncodegen.prove.reachability.terminal import Followed
from nncodegen.trusted.formats.reach_claims import Settling
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.gate import Gate
from nncodegen.trusted.reachability.polyhedron import finer
from nncodegen.trusted.reachability.reach_avoid import (
    MOST_SETTLING_STEPS,
)
from nncodegen.trusted.reachability.sets import watched
from nncodegen.trusted.reachability.stepper import Stepper
from nncodegen.verify.query import Budget
from nncodegen.verify.search.recording import padded


def _widths(
    loop: Loop, returning: Followed, claim: Settling, patience: int, budget: Budget
) -> tuple[Array, Array]:
    """By step: the size of each watched row, and whether the gate takes any reference or has done for good."""
    task, rows, gate = returning.follower.task, watched(loop), loop.gate and Gate.of(loop)
    sets = task.source.enclosures(*finer(returning.leaves[:2], claim.halvings))
    widths, opened, best, idle = [], list[bool](), np.full(len(rows), np.inf), 0
    period, has_opened = returning.steps, gate is None
    most = min(MOST_SETTLING_STEPS, max(patience, Shrinking.MOST_WORK / len(sets)))
    for step, each in enumerate(Stepper(loop, task.goal.rows, claim.memory).followed(sets)):
        widths.append(np.abs(each.span(rows)).max(axis=(0, 1)))
        has_opened = has_opened or (len(opened) >= period and all(opened[-period:]))
        opened.append(has_opened or bool(gate and gate.takes_any_reference(each).all()))
        idle = 0 if (widths[-1] < Shrinking.PROGRESS * best).any() else idle + 1
        best = np.where(widths[-1] < Shrinking.PROGRESS * best, widths[-1], best)
        if idle > patience or step >= most or not (np.isfinite(widths[-1]).all() and budget.proceed(step)):
            break
    return np.array(widths), np.array(opened)


def settling(
    returning: Followed, modes: Modes, is_linear: bool, loop: Loop, budget: Budget
) -> Settling | None:
    """None if the gate is not found to open for good, or the box has no bound."""
    lower, period = returning.leaves[0], returning.steps
    varying = [i for i, width in enumerate(np.ptp(loop.constants[1:], axis=0)) if width > 1e-100]
    count = 0 if is_linear or not varying else max(0, int(np.log2(Shrinking.MOST_CELLS / len(lower))))
    per_step = returning.follower.task.stepper.new_generators + np.count_nonzero(
        loop.plant.process_disturbance
    )
    memory = np.clip(
        Shrinking.GENERATORS / per_step / np.sqrt(len(lower) << count),
        Shrinking.LEAST_MEMORY,
        Shrinking.MOST_MEMORY,
    )
    halvings = [varying[-1 - i % len(varying)] for i in range(count)]
    claim = Settling(box=np.zeros(0), settled=0, opened=0, memory=int(memory), halvings=halvings)
    widths, opened = _widths(loop, returning, claim, period + int(modes.slow_steps) + 10, budget)
    if (
        len(widths) < period
        or not (is_open := np.asarray(sliding_window_view(opened, period).all(axis=1))).any()
    ):
        return None
    boxes = np.nan_to_num(
        scipy.ndimage.maximum_filter1d(widths, period, axis=0, origin=-(period // 2))[: len(is_open)],
        nan=np.inf,
    )
    if not np.isfinite(boxes).all(axis=1).any():
        return None
    excess = (boxes / boxes.min(axis=0)).max(axis=1)
    settled = int(np.argmax(excess <= Shrinking.NEARLY_BEST * excess.min()))
    return replace(
        claim,
        box=padded(boxes[settled] * (1 + Shrinking.REPLAY_MARGIN)),
        settled=settled,
        opened=int(is_open.argmax()),
    )
