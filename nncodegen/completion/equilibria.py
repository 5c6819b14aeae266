"""Chooses the equilibrium of each reference, and refuses a range that the limits do not hold."""

from functools import partial

import numpy as np

from nncodegen.model import Array, InputError, Problem
from nncodegen.model.named_limits import named_limits
from nncodegen.model.polytope import share_rows
from nncodegen.model.words import counted_noun
from nncodegen.readers.plant import equilibrated
from nncodegen.trusted.rigorous.digits import exactly, range_ends

SOLVED = 1e-9
"""The residual of an equilibrium, as a share of its terms."""
SUGGESTED_USAGE = 0.9
"""The equilibria of a suggested range use this share of each limit, which leaves the loop room to get there."""


def steady_map(problem: Problem, rows: Array, ends: Array, names: tuple[str, ...]) -> Array:
    """How the equilibrium (x, u) moves with each reference. Of many, it takes the one with the least inputs.

    A reference that never leaves the set point's value only has to stay there.
    """
    n, m = problem.B.shape
    system, by_row, by_column = equilibrated(np.vstack([np.hstack([problem.A - np.eye(n), problem.B]), rows]))
    wanted = np.eye(n + len(rows))[:, n:] / by_row[:, None]
    wanted[:, (ends == rows @ problem.plant.set_point).all(axis=0)] = 0.0
    steady = np.linalg.lstsq(system, wanted, rcond=1e-12)[0]
    _, sizes, directions = np.linalg.svd(system)
    free = directions[np.count_nonzero(sizes > 1e-12 * sizes[0]) :].T
    spans = np.nan_to_num(np.ptp(problem.input_set.axis_limits(), axis=0), posinf=1.0) * by_column[n:]
    effort = np.append(np.full(n, 1e-6 / spans.max()), 1 / spans)[:, None]
    steady -= free @ np.linalg.lstsq(effort * free, effort * steady)[0]
    steady += np.linalg.lstsq(system, wanted - system @ steady, rcond=1e-12)[0]
    for i in np.flatnonzero(
        np.abs(system @ steady - wanted).max(axis=0) > SOLVED * np.abs(wanted).max(axis=0)
    ):
        cause = f"no equilibrium moves {names[i]}{' alone' if len(rows) > 1 else ''}, so it cannot rest at a reference"
        count = (
            f" The plant has {counted_noun(m, 'input')} for {len(rows)} tracked outputs."
            if m < len(rows)
            else ""
        )
        raise InputError("reference.outputs", f"{cause}.{count}")
    steady *= np.abs(steady) > 1e-13 * np.abs(steady).max(axis=0, initial=0.0)
    return np.asarray(steady / by_column[:, None])


def _fitting(shares: Array, room: Array, ends: Array) -> Array:
    """A part of the range `ends` on which shares · r ≤ room, or else one nearer to the set point. In deviations."""
    with np.errstate(divide="ignore"):
        reach = room[:, None] / shares
    alone = np.array(
        [np.where(shares < 0, reach, -np.inf).max(axis=0), np.where(shares > 0, reach, np.inf).min(axis=0)]
    )
    ends = np.clip(ends, *alone)
    used = np.maximum(shares * ends[0], shares * ends[1]).sum(axis=1)
    return np.asarray(ends / max(1.0, (used / room).max()))


def require_reachable(problem: Problem) -> None:
    """Every equilibrium must lie strictly inside every limit, whatever the offsets."""
    extension, loop, m = problem.extension, problem.extension.whole, problem.inputs
    size, count = loop.states, extension.tracking.offsets
    rows = np.vstack(
        [
            np.pad(share_rows(loop.state_set, loop.x_eq), ((0, 0), (0, m))),
            np.pad(share_rows(problem.input_set, problem.u_eq), ((0, 0), (size, 0))),
            share_rows(loop.joint_limits, loop.set_point)[:, : size + m],
        ]
    )
    by_offset, by_reference = np.hsplit(rows @ extension.equilibria(extension.parts), [count])
    room = 1 - np.abs(by_offset) @ extension.constant_range[1, :count]
    if (room <= SOLVED).any():
        raise InputError("disturbance.input_offset", "the inputs cannot cancel it within their limits")
    ends = extension.tracking.range - extension.reference_eq
    used = np.maximum(by_reference * ends[0], by_reference * ends[1]).sum(axis=1) / room
    if used.max(initial=0.0) >= 1 - SOLVED:
        worst, first_input = int(used.argmax()), len(loop.state_set.g)
        limited = [limit.name for limit in named_limits(problem)]
        inputs = np.abs(problem.input_set.F).argmax(axis=1)
        kind = [*limited[:first_input], *(problem.input_names[i] for i in inputs), *limited[first_input:]][
            worst
        ]
        where = extension.tracking.range[1 * (by_reference[worst] > 0), np.arange(ends.shape[1])]
        asked = ", ".join(
            f"{name} = {exactly(end)}"
            for name, end in zip(extension.tracking.reference_names, where, strict=True)
        )
        low, high = _fitting(by_reference, SUGGESTED_USAGE * room, ends) + extension.reference_eq
        least, most = zip(*map(partial(range_ends, inward=True), low, high), strict=True)
        fits = f"min = [{', '.join(least)}] and max = [{', '.join(most)}]"
        raise InputError(
            "reference.min and max",
            f"the equilibrium of the reference {asked} takes {used.max():.0%} of the limit of {kind}, and "
            f"must lie strictly inside it. {fits} would fit, with a tenth of each limit to spare",
        )
