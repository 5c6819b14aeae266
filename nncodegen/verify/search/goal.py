"""What a search aims at, and what it has found."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.verify.query import Bracket


@dataclass(frozen=True)
class Goal:
    """When to stop.

    Args:
        gap: Stop at upper ≤ lower · (1 + gap).
        enough: Stop at upper ≤ enough.
        too_much: Stop at lower > too_much.
        each: Bracket each row's own maximum, and not just the largest.
    """

    gap: float = 0.0
    enough: float | Array = -np.inf
    too_much: float = np.inf
    each: bool = False

    @staticmethod
    def at_most(limit: float) -> "Goal":
        """Prove the limit or refute it."""
        return Goal(enough=limit, too_much=limit)

    def threshold(self, lower: Array) -> Array:
        """The bound at which each row of a cell needs no more work."""
        best = np.maximum(lower if self.each else np.full_like(lower, lower.max()), -1e300)
        return np.asarray(np.maximum(self.enough, best + self.gap * np.abs(best)))


@dataclass
class Maxima:
    """For each row: a value attained, the state that attains it, and a proved bound."""

    lower: Array
    witness: Array
    upper: Array
    nodes: int = 0
    finished: bool = True

    def offer(self, values: Array, states: Array) -> None:
        """Takes the rows' values at these states, and keeps each that is the best so far."""
        if not len(values):
            return
        values = np.where(np.isnan(values), -np.inf, values)
        better = values.max(axis=0) > self.lower
        self.lower = np.where(better, values.max(axis=0), self.lower)
        self.witness = np.where(better[:, None], states[values.argmax(axis=0)], self.witness)

    def overall(self) -> Bracket:
        """The bracket of the largest row."""
        best = int(self.lower.argmax())
        return Bracket(
            float(self.lower[best]), float(self.upper.max()), self.witness[best], self.nodes, self.finished
        )
