"""References that try to break a limit."""

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.start_runs import sample_box

JUMPS, REVERSALS, WAVES, WALKS, BROKEN = KINDS = range(5)
PRESSED, PRESSED_CHANCE = 0.7, 0.3
"""While the loop uses this share of a limit, a reversal has this chance in every step."""
INVALID, INVALID_CHANCE = np.array([np.nan, np.inf, -np.inf, 3.0, -3.0]), 0.2
"""Invalid references, in sizes that are beyond the range, and how often a broken source gives one."""


class Adversary:
    """Each run has one kind of reference between the `ends`, at a pace of its own: from once in `steps` to every step.

    The kinds are jumps, reversals while a limit binds, a sine, a random walk, and jumps among invalid values.
    """

    def __init__(self, ends: Array, count: int, steps: int, rng: np.random.Generator) -> None:
        self.rng, self.ends = rng, ends
        self.kind, self.pace = np.arange(count)[:, None] % len(KINDS), steps ** -rng.random((count, 1))
        self.held, self.phase = self._drawn(), rng.uniform(0, 2 * np.pi, (count, self.ends.shape[1]))

    def _drawn(self) -> Array:
        return np.asarray(self.rng.permutation(sample_box(self.ends, len(self.kind), self.rng)))

    def next(self, step: int, usage: Array) -> Array:
        """`usage` is the largest share of a limit that each run uses now."""
        rng, middle, radius, held = self.rng, self.ends.mean(axis=0), np.ptp(self.ends, axis=0) / 2, self.held
        is_due = rng.random(self.pace.shape) < self.pace
        reverses = is_due | ((usage[:, None] > PRESSED) & (rng.random(self.pace.shape) < PRESSED_CHANCE))
        choices = [
            np.where(reverses, np.where(held > middle, *self.ends), held),
            middle + radius * np.sin(self.phase + step * self.pace),
            np.clip(held + radius * self.pace * rng.normal(size=held.shape), *self.ends),
        ]
        jumped = np.where(is_due, self._drawn(), held)
        self.held = np.clip(
            np.select([self.kind == each for each in (REVERSALS, WAVES, WALKS)], choices, jumped), *self.ends
        )
        faults = INVALID[rng.integers(len(INVALID), size=held.shape)]
        is_faulty = (self.kind == BROKEN) & (rng.random(held.shape) < INVALID_CHANCE)
        return np.asarray(np.where(is_faulty, middle + faults * (radius + np.abs(middle) + 1), self.held))
