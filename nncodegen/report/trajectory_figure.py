"""One closed loop of the controller beside the MPC's."""

import numpy as np
from matplotlib.axes import Axes

from nncodegen.harness.degradation import trace
from nncodegen.harness.simulation import time_constant
from nncodegen.model import Array, Problem
from nncodegen.model.controller import Law
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.report import drawing
from nncodegen.report.wording import labels
from nncodegen.trusted.formats.certificate import Certificate

MOST_STATES, MOST_INPUTS = 16, 8


def _steps_worth_showing(deviations: Array) -> int:
    """Until the loop has come to rest, or has grown so far that the start would vanish from the plot."""
    start = np.abs(deviations[:5]).max(axis=0)
    size = (np.abs(deviations) / np.where(start > 0, start, np.inf)).max(axis=1)
    if not (size < 100).all():
        return max(5, int(np.argmin(size < 100)))
    moving = np.flatnonzero(
        (np.abs(deviations - deviations[-1]) > 0.01 * np.abs(deviations).max(axis=0)).any(1)
    )
    return max(15, int(1.15 * moving.max(initial=0)))


def draw_limits(axes: Axes, time: Array, limits: Array) -> None:
    """Those that are near enough to the view to matter."""
    low, high = axes.get_ylim()
    for limit in limits[np.abs(limits - (low + high) / 2) <= high - low]:
        axes.plot(time[[0, -1]], [limit] * 2, "--", color=drawing.LIMIT, lw=0.8, label="limit", zorder=1)
        axes.set_ylim(
            min(axes.get_ylim()[0], limit - (high - low) / 20),
            max(axes.get_ylim()[1], limit + (high - low) / 20),
        )


def trajectory_figure(problem: Problem, certificate: Certificate, law: Law, start: Array) -> tuple[str, bool]:
    """The figure, and whether the MPC stays feasible in it."""
    longest = int(min(100 + 12 * time_constant(problem, certificate), 3000))
    ours = trace(problem, law, start[None], longest)
    steps = min(_steps_worth_showing(ours.states[:, 0] - problem.x_eq), longest)
    optimal = trace(problem, ReferenceMpc(problem.design), start[None], steps)
    time = np.arange(steps, dtype=np.float64) * (problem.dt or 1)
    groups = [
        (ours.states, optimal.states, problem.state_set, problem.state_names, problem.state_units),
        (ours.inputs, optimal.inputs, problem.input_set, problem.input_names, problem.input_units),
    ]
    channels = [(0, i) for i in range(min(problem.states, MOST_STATES))]
    channels += [(1, i) for i in range(min(problem.inputs, MOST_INPUTS))]
    columns = 2 if len(channels) in (2, 4) else 3 if len(channels) <= 9 else 4
    with drawing.style():
        figure, panels = drawing.grid(len(channels), columns, 2.1 if len(channels) <= 3 else 1.6)
        for place, (axes, (group, i)) in enumerate(zip(panels, channels, strict=True)):
            network, mpc, limits, names, units = groups[group]
            held = "steps-post" if group else "default"
            axes.plot(time, network[:steps, 0, i], color=drawing.CODE, drawstyle=held, label="network")
            axes.plot(time, mpc[:, 0, i], color=drawing.MPC, lw=4, drawstyle=held, label="MPC", zorder=1.5)
            draw_limits(axes, time, np.array(limits.axis_limits())[:, i])
            axes.set_title(labels(names, units)[i], fontsize=9, loc="center")
            if place >= len(channels) - columns:
                axes.set_xlabel("time [s]" if problem.dt else "step")
        return drawing.embedded(figure), bool(np.isfinite(optimal.inputs).all())
