"""Says where the code clamps although the state is inside its limits."""

import numpy as np

from nncodegen.arithmetic import Program
from nncodegen.arithmetic.accepted import limited_box
from nncodegen.arithmetic.headroom import ClampTrial
from nncodegen.arithmetic.pruning import Pruned
from nncodegen.arithmetic.readings import possible_readings
from nncodegen.prove.real_loop import real_loop
from nncodegen.trusted.rigorous.digits import downward, range_ends, upward


def reading_notes(program: Program) -> list[str]:
    """For reachability or a guard, which show that no covered run is clamped."""
    loop = real_loop(program)
    names, accepted = loop.extension.tracking.sensor_names, loop.measured
    possible = possible_readings(loop.plant, loop.sensors, loop.noise)
    short = np.array([accepted[0] > possible[0], accepted[1] < possible[1]]) & np.isfinite(possible)
    ranges = [
        f"{names[i]} outside {' to '.join(range_ends(accepted[0, i], accepted[1, i], inward=True))}"
        for i in np.flatnonzero(short.any(axis=0))
    ]
    note = (
        f"The {program.format} code reports some readings inside the limits as out of range: {', '.join(ranges)}. "
        "No covered run gives those. A longer word reaches farther."
    )
    return [note] if ranges else []


def clamp_notes(program: Program) -> list[str]:
    """For the Lyapunov argument, whose region may be far smaller than the limits."""
    problem, fixed = program.controller.problem, program.dtype.kind == "i"
    endless = np.full(problem.loop.states, np.inf)
    limits = np.array(limited_box(problem.loop, -endless, endless))
    accepted = np.array([program.state_lower, program.state_upper]) * program.state_scale
    short = np.array([accepted[0] > limits[0], accepted[1] < limits[1]])
    if not fixed:  # no float is infinite, and a state with no limit is accepted as far as any sum allows
        short &= np.isfinite(limits)
    wider = "A longer word or floating point reaches farther." if fixed else "A sum could overflow there."
    ranges = [
        f"{problem.state_names[i]} outside {upward(accepted[0, i], 6)} to {downward(accepted[1, i], 6)}"
        for i in np.flatnonzero(short.any(axis=0))
    ]
    notes = []
    if ranges:
        notes.append(
            f"The {program.format} code clamps states that are inside their limits, and reports them as out of "
            f"range: {', '.join(ranges)}. {wider}"
        )
    if fixed and ClampTrial(Pruned(program.controller, program.live_units), program.accepted).notices(
        [layer.upper * layer.scale for layer in program.layers[:-1]]
    ):
        notes.append(
            f"Outside the certified region, the {program.format} code clamps hidden units, so its inputs "
            f"differ from the network's there while its status is zero. {wider}"
        )
    return notes
