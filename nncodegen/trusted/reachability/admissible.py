"""The admissible set: the states that keep their limits, and of which the code clamps no measurement."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.bands import Band, joined
from nncodegen.trusted.rigorous.exact import rational
from nncodegen.trusted.rigorous.limits import clearance


def admissible_band(loop: Loop, inward: bool = True) -> Band:
    """A band inside that set, or else around it. Its first rows are the limits of the states."""
    whole, noise, sensors = loop.whole, loop.noise, loop.sensors_on_whole
    left, used = clearance(whole.state_set, whole.x_eq), sensors.any(axis=1)
    ends = (Ball(loop.measured) + np.array([noise, -noise]) - Ball(sensors) @ whole.x_eq)[:, used]
    lower, upper = (ends.upper[0], ends.lower[1]) if inward else (ends.lower[0], ends.upper[1])
    limits = Ball(whole.state_set.F), np.full(left.shape, -np.inf), left.lower if inward else left.upper
    return joined(limits, (Ball(sensors[used]), lower, upper))


@dataclass(frozen=True, eq=False)
class Admissible:
    """lower ≤ rows · w ≤ upper, in deviations from the set point.

    Args:
        known: The state at steps 0 to this one is inside for another reason. With −1, none is.
        shown: So many of the first rows are the states and the outputs, which a tube reports.
    """

    rows: Array
    lower: Array
    upper: Array
    known: int
    shown: int = 0

    @staticmethod
    def of(loop: Loop, known: int) -> "Admissible":
        """With the rows of `admissible_band`."""
        rows, lower, upper = admissible_band(loop)
        return Admissible(rows.mid, lower, upper, known)

    @staticmethod
    def for_tube(loop: Loop, root: Array) -> "Admissible":
        """With rows for a tube. Premise: the state is measured. `root` has two rows of deviations around the starts.

        A start may lie on a limit, which its enclosure then passes by rounding. So step 0 is settled exactly.
        """
        plant, outputs = loop.plant, loop.problem.output_rows
        limits, free = plant.state_set, np.full(len(outputs), np.inf)
        (least, most), slanted = limits.axis_limits(), ~limits.axis_rows
        lower = np.maximum(least, (Ball(loop.measured[0]) + loop.noise).upper)
        upper = np.minimum(most, (Ball(loop.measured[1]) - loop.noise).lower)
        room = clearance(limits, plant.x_eq).lower[slanted]
        return Admissible(
            np.vstack([np.eye(plant.states), outputs, limits.F[slanted]]),
            np.concatenate([(Ball(lower) - plant.x_eq).upper, -free, np.full(len(room), -np.inf)]),
            np.concatenate([(Ball(upper) - plant.x_eq).lower, free, room]),
            known=0 if _starts_fit(plant, loop.problem.required_start, loop.measured, root) else -1,
            shown=plant.states + len(outputs),
        )

    def holds(self, span: Array, step: int) -> NDArray[np.bool_]:
        """For each set and row, given its `span`. A NaN does not hold."""
        return np.asarray((self.lower <= span[0]) & (span[1] <= self.upper) | (step <= self.known))

    def empty_tube(self, steps: int) -> Array:
        """Lower and upper bounds on each shown row at steps 0 to `steps`, of no states yet."""
        return np.full((2, steps + 1, self.shown), np.array([np.inf, -np.inf])[:, None, None])


def _starts_fit(plant: ClosedLoop, start: Array, accepted: Array, root: Array) -> bool:
    """Whether every start keeps the limits, and every measurement is accepted of the states of `root` that do."""
    F, (least, most) = rational(plant.state_set.F), plant.state_set.axis_limits()
    start = rational(start)
    ends = rational(root) + rational(plant.x_eq)
    noise = rational(plant.measurement_noise)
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
    return bool((largest <= rational(plant.state_set.g)).all() and is_accepted.all())
