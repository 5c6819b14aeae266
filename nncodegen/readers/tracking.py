"""The keys that give a controller a memory. The user never augments the plant."""

from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Array, InputError, Polytope, Problem
from nncodegen.model.tracking import Tracking
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.mpc.tracking import TrackingMpc
from nncodegen.readers import schema
from nncodegen.readers.design import check_regulator, check_weight
from nncodegen.readers.limits import read_ends
from nncodegen.readers.missing_limits import BEYOND, NO_INPUT_LIMIT, ranges_in_words, require_box_or_bounded
from nncodegen.readers.missing_start import free_run, supplied_start
from nncodegen.readers.observer import DECAYING, design_observer
from nncodegen.readers.outputs import Outputs, read_matrix
from nncodegen.readers.reference import Reference, read_reference, require_reachable, steady_map
from nncodegen.readers.sizes import MOST_STATES, check_size
from nncodegen.readers.values import Values, describe, half_widths, labels
from nncodegen.trusted.rigorous.digits import upward

MOST_WHOLE_STATE = 3 * MOST_STATES


@dataclass(frozen=True, eq=False)
class MemoryKeys:
    """As the file has them, for all the user's states. `sensors` is None if the state is measured."""

    file: schema.ProblemFile
    reference: Reference
    rate: Array
    change_weight: Array
    offset: Array
    sensors: Array | None

    @staticmethod
    def read(
        file: schema.ProblemFile, outputs: Outputs | None, n: int, m: int, values: Values
    ) -> "MemoryKeys":
        rate = np.array(read_ends(file.constraints, "du", "input", m, values))
        if not ((rate[0] < 0) & (rate[1] > 0)).all():
            raise InputError(
                "constraints.du_min and du_max", "du_min must be below zero, and du_max above it"
            )
        weight = values.weight("mpc.Rdu", 0.0 if file.mpc.Rdu is None else file.mpc.Rdu, m)
        return MemoryKeys(
            file,
            read_reference(file, outputs, n + m, values),
            rate,
            check_weight("mpc.Rdu", weight, definite=False),
            half_widths("disturbance.input_offset", file.disturbance.input_offset, m, "input", values),
            read_matrix("sensors.C", file.sensors.C, n, values) if file.sensors else None,
        )

    @property
    def first_used(self) -> str | None:
        """A key that needs a memory, if the file has any."""
        used = {
            "reference": self.reference.names,
            "constraints.du_min and du_max": np.isfinite(self.rate).any(),
            "mpc.Rdu": self.change_weight.any(),
            "plant.delay": self.file.plant.delay,
            "sensors": self.file.sensors,
            "disturbance.input_offset": self.offset.any(),
        }
        return next((key for key, is_used in used.items() if is_used), None)

    def state_rows(self, states: int) -> Array:
        return np.vstack([self.reference.rows[:, :states], *([] if self.sensors is None else [self.sensors])])


def _refuse_what_does_not_combine(problem: Problem, keys: MemoryKeys) -> None:
    causes = {
        "needs a linear plant. Give the linearisation as plant.A and B": problem.nonlinear,
        'does not combine with mpc.terminal_set = "lqr". The proof needs no terminal set': problem.terminal_set
        != "none",
    }
    for cause, applies in causes.items():
        if applies:
            raise InputError(keys.first_used or "", f"it gives the controller a memory, which {cause}")
    if keys.sensors is not None and problem.measurement_noise.any():
        raise InputError("disturbance.measurement", "with [sensors], give the noise as sensors.noise")


def _kept(problem: Problem) -> Array:
    """The columns that take the kept states to the user's."""
    return np.eye(len(problem.drift.x_eq))[:, problem.drift.kept] if problem.drift else np.eye(problem.states)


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
        delay=keys.file.plant.delay,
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
    assert draft.start is not None
    extension, n = draft.extension, draft.states
    steps = np.abs(extension.tracking.range - extension.reference_eq).max(axis=0)
    sizes = np.abs(draft.start - draft.x_eq).max(axis=0) + 2 * travel
    needed = (np.abs(run[:, n:]) @ sizes).max(axis=0) + np.abs(extension.tracking.steady[n:]) @ steps + offset
    reach = [float(upward(each, 2)) for each in BEYOND * np.where(needed > 0, needed, needed.max() or 1.0)]
    ends = np.array(draft.input_set.axis_limits())
    box = np.where(np.isfinite(ends), ends, draft.u_eq + np.outer([-1.0, 1.0], reach))
    ranges = ranges_in_words(draft.input_names, box, np.isinf(ends[0]) | np.isinf(ends[1]))
    note = f"{NO_INPUT_LIMIT}, so it keeps {ranges}. Set u_min and u_max to change that."
    return Polytope.box(*box), note


def _with_sensors(
    draft: Problem, keys: MemoryKeys, travel: Array, values: Values
) -> tuple[Tracking, list[str]]:
    """An offset needs an observer even where the state is measured."""
    tracking, table, given = draft.extension.tracking, keys.file.sensors, None
    sensors, noise, names, units = (
        tracking.sensors,
        tracking.noise,
        tracking.sensor_names,
        tracking.sensor_units,
    )
    if table and keys.sensors is not None:
        sensors, count = keys.sensors @ _kept(draft), len(keys.sensors)
        check_size("sensors.C", count, MOST_STATES, "sensors")
        for i in np.flatnonzero(~sensors.any(axis=1)):
            raise InputError(f"sensors.C[{i}]", "the row is all zeros, so this sensor measures nothing")
        noise = half_widths("sensors.noise", table.noise, count, "sensor", values)
        names = labels("sensors.names", table.names, count) or tuple(f"sensor {i}" for i in range(count))
        units = labels("sensors.units", table.units, count) or ("",) * count
        if table.L is not None:
            given, rows = (
                read_matrix("sensors.L", table.L, count, values),
                draft.states + np.count_nonzero(keys.offset),
            )
            if len(given) != rows:
                each = "state" + " and then for each input with an offset" * bool(keys.offset.any())
                raise InputError(
                    "sensors.L", f"expected one row for each {each} ({rows}), found {describe(given)}"
                )
    observer, notes = design_observer(draft, sensors, noise, keys.offset, travel, given)
    seen = replace(
        tracking,
        offset=keys.offset,
        sensors=sensors,
        noise=noise,
        observer=observer,
        sensor_names=names,
        sensor_units=units,
    )
    return seen, notes


def finite_rate(rate: Array, inputs: Polytope) -> Array:
    """No change of an input is as large as twice its range."""
    spans = np.ptp(inputs.bounds, axis=0)
    return np.asarray(np.clip(rate, -2 * spans, 2 * spans))


def with_tracking(problem: Problem, keys: MemoryKeys, values: Values) -> Problem:
    """The problem with its memory. Its notes name any starts and input limits that were supplied."""
    _refuse_what_does_not_combine(problem, keys)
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
        tracking, more = _with_sensors(draft, keys, travel, values)
        notes += more
    if np.isfinite(keys.rate).any():
        tracking = replace(tracking, rate=finite_rate(keys.rate, draft.input_set))
    finished = replace(draft, tracking=tracking, notes=tuple(notes))
    check_size("plant", finished.extension.parts.size, MOST_WHOLE_STATE, "states of the plant and the memory")
    require_reachable(finished)
    return finished
