"""Designs the memory that a problem asks for: its equilibria, its observer, and any missing starts and limits."""

from dataclasses import replace
from typing import Any

import numpy as np

from nncodegen.completion.equilibria import require_reachable, steady_map
from nncodegen.completion.limits import BEYOND, NO_INPUT_LIMIT, ranges_in_words, require_box_or_bounded
from nncodegen.completion.observer import DECAYING, design_observer
from nncodegen.completion.regulator import check_regulator
from nncodegen.completion.starts import free_run, supplied_start
from nncodegen.model import Array, InputError, Polytope, Problem
from nncodegen.model.tracking import Tracking
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.mpc.tracking import TrackingMpc
from nncodegen.readers.memory import MemoryKeys
from nncodegen.readers.sizes import MOST_STATES, check_size
from nncodegen.readers.values import describe
from nncodegen.trusted.rigorous.digits import upward

MOST_WHOLE_STATE = 3 * MOST_STATES
"""Room for the plant, its estimate, and as many past inputs and references."""


def _kept(problem: Problem) -> Array:
    """The columns that take the kept states to the user's."""
    return np.eye(len(problem.user_states.x_eq))[:, problem.user_states.kept]


def _with_state_feedback(problem: Problem, keys: MemoryKeys) -> Problem:
    """A draft with no observer and no rate limit, and with a start at the set point if there is none."""
    reference, kept = keys.reference, _kept(problem)
    rows = np.hstack([reference.rows[:, : len(kept)] @ kept, reference.rows[:, len(kept) :]])
    tracking = replace(
        problem.extension.tracking,
        tracked=rows,
        range=reference.range,
        steady=steady_map(problem, rows, reference.range, reference.names),
        change_weight=keys.change_weight,
        delay=keys.delay,
        reference_names=reference.names,
        reference_units=reference.units,
    )
    start = np.array([problem.x_eq] * 2) if problem.start is None else problem.start
    return replace(problem, tracking=tracking, start=start)


def _free_run(draft: Problem) -> Array:
    """Under the LQR law. Refuses a plant that has none."""
    design, n = TrackingMpc(draft).regulator, draft.states
    try:
        K = solve_lqr(design).K
        is_stable = np.abs(np.linalg.eigvals(design.A + design.B @ K)).max() < DECAYING
    except InputError:
        is_stable = False
    if not is_stable:
        check_regulator(replace(draft, R=design.R, tracking=None))
        raise InputError(
            "mpc", "the Riccati equation has no stabilising solution; check the weights and the units"
        )
    return free_run(design, K, n)


def _supplied_inputs(draft: Problem, run: Array, travel: Array, offset: Array) -> tuple[Polytope, str]:
    """Far beyond what the linear law needs, for each input that lacks a limit."""
    extension, n = draft.extension, draft.states
    steps = np.abs(extension.tracking.range - extension.reference_eq).max(axis=0)
    sizes = np.abs(draft.required_start - draft.x_eq).max(axis=0) + 2 * travel
    needed = (np.abs(run[:, n:]) @ sizes).max(axis=0) + np.abs(extension.tracking.steady[n:]) @ steps + offset
    reach = [float(upward(each, 2)) for each in BEYOND * np.where(needed > 0, needed, needed.max() or 1.0)]
    ends = np.array(draft.input_set.axis_limits())
    box = np.where(np.isfinite(ends), ends, draft.u_eq + np.outer([-1.0, 1.0], reach))
    ranges = ranges_in_words(draft.input_names, box, np.isinf(ends[0]) | np.isinf(ends[1]))
    note = f"{NO_INPUT_LIMIT}, so it keeps {ranges}. Set u_min and u_max to change that."
    return Polytope.box(*box), note


def _with_observer(draft: Problem, keys: MemoryKeys, travel: Array) -> tuple[Tracking, list[str]]:
    """An offset needs an observer even where the state is measured."""
    tracking, given = draft.extension.tracking, keys.sensors.gain if keys.sensors else None
    seen: dict[str, Any] = {"sensors": tracking.sensors, "noise": tracking.noise}
    if own := keys.sensors:
        seen = {
            "sensors": own.rows @ _kept(draft),
            "noise": own.noise,
            "sensor_names": own.names,
            "sensor_units": own.units,
        }
    if given is not None and len(given) != (rows := draft.states + np.count_nonzero(keys.offset)):
        each = "state and then for each input with an offset" if keys.offset.any() else "state"
        raise InputError("sensors.L", f"expected one row for each {each} ({rows}), found {describe(given)}")
    observer, notes = design_observer(draft, seen["sensors"], seen["noise"], keys.offset, travel, given)
    return replace(tracking, offset=keys.offset, observer=observer, **seen), notes


def finite_rate(rate: Array, inputs: Polytope) -> Array:
    """No change of an input is as large as twice its range."""
    spans = np.ptp(inputs.bounds, axis=0)
    return np.asarray(np.clip(rate, -2 * spans, 2 * spans))


def with_tracking(problem: Problem, keys: MemoryKeys) -> Problem:
    """The problem with its memory. Its notes name any starts and input limits that were supplied."""
    require_box_or_bounded(problem)
    draft, notes = _with_state_feedback(problem, keys), list(problem.notes)
    require_reachable(draft)
    run, tracking = _free_run(draft), draft.extension.tracking
    travel = np.abs(tracking.steady[: draft.states]) @ np.abs(
        tracking.range - draft.extension.reference_eq
    ).max(axis=0)
    if problem.start is None:
        start, note = supplied_start(draft, run, keys.rate)
        draft, notes = replace(draft, start=start), [*notes, note]
    if np.isinf(draft.input_set.bounds).any():
        inputs, note = _supplied_inputs(draft, run, travel, keys.offset)
        draft, notes = replace(draft, input_set=inputs), [*notes, note]
    if keys.sensors is not None or keys.offset.any():
        tracking, more = _with_observer(draft, keys, travel)
        notes += more
    if np.isfinite(keys.rate).any():
        tracking = replace(tracking, rate=finite_rate(keys.rate, draft.input_set))
    finished = replace(draft, tracking=tracking, notes=tuple(notes))
    check_size("plant", finished.extension.parts.size, MOST_WHOLE_STATE, "states of the plant and the memory")
    require_reachable(finished)
    return finished
