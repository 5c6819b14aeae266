"""Step responses of a controller with a memory beside the MPC's, with the limits."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nncodegen.harness.memory.costs import code_runs
from nncodegen.model import Array, Controller
from nncodegen.model.controller import Law
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.mpc.switching import Comparison, Scenario, mpc_law
from nncodegen.report import drawing
from nncodegen.report.trajectory_figure import draw_limits
from nncodegen.report.wording import labels
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.program.numbers import Status
from nncodegen.trusted.program.program import Program

MOST_PANELS = 15
MOVES_PER_STEP, LONGEST_STEP = 3.5, 400
"""A reference is held for that many usual moves, up to this many steps."""


@dataclass(frozen=True, eq=False)
class _Panel:
    """It shows row · (w, u) + offset, and for a tracked output the reference of this place."""

    label: str
    row: Array
    offset: float
    limits: Array
    is_held: bool = False
    reference: int | None = None


def _limits_of(row: Array, F: Array, g: Array) -> Array:
    return np.concatenate([g[(row == F).all(axis=1)], -g[(-row == F).all(axis=1)]])


def _panels(loop: IdealLoop) -> list[_Panel]:
    """The tracked outputs, all else that has a limit, the inputs and their limited changes. Then the other states."""
    problem, tracking, (n, m) = loop.problem, loop.tracking, loop.problem.B.shape
    felt, center, joint = (
        loop.extension.felt(loop.parts),
        np.append(loop.w_eq, loop.u_eq),
        problem.plant.joint_limits,
    )
    F, g = (
        np.vstack([np.pad(problem.state_set.F, ((0, 0), (0, m))), joint.F]),
        np.append(problem.state_set.g, joint.g),
    )
    names = labels(tracking.reference_names, tracking.reference_units) + labels(
        problem.output_names, problem.output_units
    )
    names += labels(problem.state_names, problem.state_units) + list(problem.joint_names)
    rows = np.vstack(
        [tracking.tracked, np.pad(problem.output_rows, ((0, 0), (0, m))), np.eye(n, n + m), joint.F]
    )
    plant = [
        _Panel(
            name,
            row @ felt,
            row @ felt @ center,
            _limits_of(row, F, g),
            reference=i if i < tracking.references else None,
        )
        for i, (name, row) in enumerate(zip(names, rows, strict=True))
        if not (np.abs(rows[:i]) == np.abs(row)).all(axis=1).any()
    ]
    inputs, ends = [], np.array(problem.input_set.axis_limits())
    for i, name in enumerate(labels(problem.input_names, problem.input_units)):
        row = np.eye(len(center))[i - m]
        inputs.append(_Panel(name, row, loop.u_eq[i], ends[:, i], is_held=True))
        if tracking.rate is not None:
            inputs.append(
                _Panel(
                    f"change of {name}",
                    row - np.pad(loop.previous[i], (0, m)),
                    0.0,
                    tracking.rate[:, i],
                    True,
                )
            )
    matters = [each for each in plant if len(each.limits) or each.reference is not None]
    return [*matters, *inputs, *(each for each in plant if each not in matters)][:MOST_PANELS]


def _scenario(loop: IdealLoop, mpc: Law) -> tuple[Scenario, int]:
    """From a start, to the largest reference, to the least, and back with a change of mind in mid-move."""
    problem, count = loop.problem, loop.tracking.offsets
    assert problem.start is not None
    low, high = loop.constant_range[:, count:]
    start = problem.start.mean(axis=0) if len(low) else problem.start[1]
    first = loop.starting(start[None], loop.constant_range[1:])
    move = Comparison(Scenario(loop, first, high[None, None]), mpc, lambda: True).move_steps
    held = min(LONGEST_STEP, max(15, int(MOVES_PER_STEP * move)))
    references = np.repeat(
        [high, low, high, (3 * low + high) / 4], [held, held + held // 2, max(2, move), held], axis=0
    )
    return Scenario(loop, first, references[:, None]), len(references) if len(low) else 2 * held


def step_figure(controller: Controller, program: Program | None) -> tuple[str, bool]:
    """The figure, and whether the MPC stays feasible in it. With no program, the network runs in real arithmetic."""
    loop, problem = IdealLoop(controller.problem), controller.problem
    mpc = mpc_law(loop, ReferenceMpc(loop.mpc.design()))
    scenario, steps = _scenario(loop, mpc)
    optimal, time, panels = (
        scenario.run(mpc, steps)[:, 0],
        np.arange(steps, dtype=np.float64) * (problem.dt or 1),
        _panels(loop),
    )
    statuses = list[int]()
    if program:

        def step(calls: Stored) -> tuple[Stored, NDArray[np.int32]]:
            results, status = Control(program).evaluate(calls)
            statuses.append(int(status[0]))
            return results, status

        ours = code_runs(Control(program), step, scenario, steps)[:, 0]
    else:
        ours = scenario.run(loop.law_of(controller), steps)[:, 0]
    columns = 2 if len(panels) in (2, 4) else 3
    with drawing.style():
        figure, grid = drawing.grid(len(panels), columns, 2.1 if len(panels) <= 3 else 1.7)
        for place, (axes, panel) in enumerate(zip(grid, panels, strict=True)):
            style = "steps-post" if panel.is_held else "default"
            axes.plot(
                time,
                ours @ panel.row + panel.offset,
                color=drawing.CODE,
                drawstyle=style,
                label="guarded network" if program and program.guard else "network",
            )
            if (acts := np.flatnonzero(np.array(statuses, np.int32) & Status.GUARDED)).size:
                values = ours[acts] @ panel.row + panel.offset
                axes.plot(time[acts], values, ".", ms=3, color=drawing.LIMIT, label="the guard acts")
            axes.plot(
                time,
                optimal @ panel.row + panel.offset,
                color=drawing.MPC,
                lw=4,
                drawstyle=style,
                label="MPC",
                zorder=1.5,
            )
            if panel.reference is not None:
                asked = (loop.w_eq + ours[:, : loop.parts.size])[:, loop.parts.target][:, panel.reference]
                axes.plot(time, asked, ":", color=drawing.LQR, drawstyle="steps-post", label="reference")
            draw_limits(axes, time, panel.limits)
            axes.set_title(panel.label, fontsize=9, loc="center")
            if place >= len(panels) - columns:
                axes.set_xlabel("time [s]" if problem.dt else "step")
        return drawing.embedded(figure), bool(np.isfinite(optimal).all())
