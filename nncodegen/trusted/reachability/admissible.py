"""What a set of states must keep to on its way from a start, in deviations from the set point."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.exact import rational
from nncodegen.trusted.rigorous.limits import clearance


@dataclass(frozen=True, eq=False)
class Corridor:
    """lower ≤ rows · x ≤ upper. The first `shown` rows are the states and the outputs, which the tube reports.

    A start may lie on a limit, which its enclosure then passes by rounding. So `starts_fit` settles step 0, exactly.
    """

    rows: Array
    lower: Array
    upper: Array
    shown: int
    starts_fit: bool

    @staticmethod
    def of(loop: ClosedLoop, accepted: Array, outputs: Array, root: Array) -> "Corridor":
        """Inside it, a state keeps its limits, and every measurement of it lies between the rows of `accepted`.

        `root` has two rows of deviations around the starts.
        """
        limits, noise, n = loop.state_set, loop.measurement_noise, loop.states
        (least, most), slanted = limits.axis_limits(), ~limits.axis_rows
        lower = np.maximum(least, (Ball(accepted[0]) + noise).upper)
        upper = np.minimum(most, (Ball(accepted[1]) - noise).lower)
        free = np.full(len(outputs), np.inf)
        return Corridor(
            np.vstack([np.eye(n), outputs, limits.F[slanted]]),
            np.concatenate([(Ball(lower) - loop.x_eq).upper, -free, np.full(slanted.sum(), -np.inf)]),
            np.concatenate(
                [(Ball(upper) - loop.x_eq).lower, free, clearance(limits, loop.x_eq).lower[slanted]]
            ),
            n + len(outputs),
            _starts_fit(loop, accepted, root),
        )

    def holds(self, span: Array, step: int) -> NDArray[np.bool_]:
        """For each set and row, given its `span`. A NaN does not hold."""
        return np.asarray((self.lower <= span[0]) & (span[1] <= self.upper) | (self.starts_fit and not step))


def _starts_fit(loop: ClosedLoop, accepted: Array, root: Array) -> bool:
    """Whether every start keeps the limits, and every measurement is accepted of the states of `root` that do."""
    assert loop.start is not None
    F, (least, most) = rational(loop.state_set.F), loop.state_set.axis_limits()
    start, ends, noise = (
        rational(loop.start),
        rational(root) + rational(loop.x_eq),
        rational(loop.measurement_noise),
    )
    largest = np.maximum(F * start[0], F * start[1]).sum(axis=1)
    lower, upper = (
        np.array(
            [
                pick(end, Fraction(limit)) if np.isfinite(limit) else end
                for end, limit in zip(side, limits, strict=True)
            ]
        )
        for pick, side, limits in ((max, ends[0], least), (min, ends[1], most))
    )
    is_accepted = (rational(accepted[0]) <= lower - noise) & (upper + noise <= rational(accepted[1]))
    return bool((largest <= rational(loop.state_set.g)).all() and is_accepted.all())


def halves(lower: Array, upper: Array, axes: NDArray[np.intp]) -> tuple[Array, Array]:
    """The two halves of each box along its axis, next to each other. Together they cover it."""
    along = np.arange(lower.shape[1]) == axes[:, None]
    middle, shape = (lower + upper) / 2, (-1, lower.shape[1])
    return (
        np.stack([lower, np.where(along, middle, lower)], axis=1).reshape(shape),
        np.stack([np.where(along, middle, upper), upper], axis=1).reshape(shape),
    )


def empty_tube(steps: int, rows: int) -> Array:
    """Lower and upper bounds on each row at steps 0 to `steps`, of no states yet."""
    return np.full((2, steps + 1, rows), np.array([np.inf, -np.inf])[:, None, None])
