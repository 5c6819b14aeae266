"""The ranges of guarded code. They follow from the problem alone, and the proof takes each as one more limit."""

from dataclasses import dataclass

import numpy as np

from nncodegen.arithmetic.sampled import around
from nncodegen.model import Array, Problem
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.numbers import Numbers
from nncodegen.trusted.tolerance import travel

LEAST_STRETCH, MOST_STRETCH, TIGHT_BITS = 1.25, 12.0, 16
"""A range is so many times as wide as a state travels. Up to that length, a word has no bits to spare."""
PAST_LIMITS = 2.0
"""It ends at no more than so many times the distance to a limit, for each such stretch. Beyond the limit, it lets the
code see how far a kick went."""
OFFSET_SHARE = 0.25
"""An offset's estimate ranges over at least this share of its reading. In fixed point, a far finer scale would cost
the observer's other weights their bits."""
OBSERVER_STEPS, OBSERVER_MARGIN = 2000, 1.5
"""The observer's start-up error is followed for so many steps, and gets this many times its room."""


@dataclass(frozen=True, eq=False)
class Ranges:
    """Each has two rows of real values.

    Args:
        estimates: Of the states and the offsets.
        targets: What the scale of the targets must hold. A plan may aim beyond the references.
    """

    measured: Array
    estimates: Array
    targets: Array


def stretch_of(numbers: Numbers) -> float:
    """How many times wider than needed the ranges are made. A longer word affords more."""
    spare = numbers.bits - TIGHT_BITS if isinstance(numbers, Integers) else np.inf
    return float(np.clip(LEAST_STRETCH * 2.0 ** (spare / 2), LEAST_STRETCH, MOST_STRETCH))


def _first_errors(problem: Problem) -> Array:
    """About the most by which the observer misses each state and each offset."""
    extension = problem.extension
    tracking, (A, _, C) = extension.tracking, extension.observed
    if (observer := tracking.observer) is None:
        return np.zeros(len(A))
    spreads = np.append(np.ptp(problem.required_start, axis=0) / 2, tracking.offset_widths)
    first = np.hstack([(np.eye(len(A)) - observer.initial @ C) * spreads, observer.initial * tracking.noise])
    forced = np.hstack(
        [observer.gain * tracking.noise, np.eye(len(A), problem.states) * problem.process_disturbance]
    )
    largest, summed = np.zeros((2, len(A)))
    for _ in range(OBSERVER_STEPS):
        largest, summed = np.maximum(largest, np.abs(first).sum(axis=1)), summed + np.abs(forced).sum(axis=1)
        first, forced = ((A - observer.gain @ C) @ each for each in (first, forced))
    return np.asarray(largest + summed)


def guard_ranges(problem: Problem, stretch: float) -> Ranges:
    """The ranges of what guarded code measures and remembers, for this stretch."""
    extension, n = problem.extension, problem.states
    tracking, center = extension.tracking, problem.loop.x_eq[extension.reads.estimated]
    limits = np.abs(np.array(problem.loop.state_set.axis_limits())[:, :n] - center[:n]).max(axis=0)
    moves = np.maximum(travel(problem).states, 2 * np.abs(problem.required_start - center[:n]).max(axis=0))
    reach = np.minimum(stretch * moves, PAST_LIMITS * np.sqrt(stretch / LEAST_STRETCH) * limits)
    reach = np.append(reach, np.sqrt(stretch) * tracking.offset_widths)
    reach[extension.measured] = (
        LEAST_STRETCH * np.ptp(extension.signal_range, axis=0)[tracking.references :] / 2
    )
    sensed = np.abs(extension.observed[2]) @ reach + tracking.noise
    resting = tracking.sensors @ center[:n] + tracking.reading_bias
    measured = around(resting, (resting + sensed)[None], 1.0)
    on_readings = np.abs(extension.observed[2][:, n:]).T @ np.abs(measured).max(axis=0)
    reach[n:] = np.maximum(reach[n:], OFFSET_SHARE * on_readings)
    estimates = around(center, (center + reach + OBSERVER_MARGIN * _first_errors(problem))[None], 1.0)
    middle = tracking.range.mean(axis=0)
    starts = (problem.required_start - center[:n])[:, None] * tracking.tracked[:, :n]
    aimed = np.maximum(np.abs(starts).max(axis=0).sum(axis=1), np.ptp(tracking.range, axis=0) / 2)
    return Ranges(measured, estimates, around(middle, (middle + aimed)[None], min(stretch, 3.0)))
