"""ReLUs and optimality conditions as mixed-integer constraints.

For a gain, each quantity carries its derivative along a direction, and the point one small step along that
direction must have the same binaries. So every derivative is a true difference quotient: a pattern or an active
set with no interior cannot add a gain, and no constraint qualification is needed.
"""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, Controller, Polytope
from nncodegen.verify.milp.mixed_integer import MixedIntegerProgram, Rows


@dataclass(frozen=True)
class Signal:
    """A quantity and, for gains, its derivative along the direction."""

    value: Rows
    slope: Rows | None = None

    def mapped(self, matrix: Array, constant: Array | float = 0.0) -> "Signal":
        """matrix · self + constant. The constant has no slope."""
        return Signal(matrix @ self.value + constant, None if self.slope is None else matrix @ self.slope)

    def shifted(self, constant: Array) -> "Signal":
        """With a constant added, which leaves the slope."""
        return Signal(self.value + constant, self.slope)

    def __add__(self, other: "Signal") -> "Signal":
        slope = None if self.slope is None or other.slope is None else self.slope + other.slope
        return Signal(self.value + other.value, slope)

    def __sub__(self, other: "Signal") -> "Signal":
        return self + other.mapped(-np.eye(len(other.value)))

    @staticmethod
    def stack(parts: "list[Signal]") -> "Signal":
        """The rows of all, in turn."""
        slopes = [part.slope for part in parts if part.slope is not None]
        return Signal(Rows.stack([part.value for part in parts]), Rows.stack(slopes) if slopes else None)


@dataclass(frozen=True)
class Encoder:
    """Adds constraints to a program. `step` is the length of the step for gains, and zero for values alone."""

    program: MixedIntegerProgram
    step: float

    def free(self, count: int) -> Signal:
        """New variables with no bounds, and for gains their slopes."""
        return Signal(self.program.variables(count), self.program.variables(count) if self.step else None)

    def zero(self, signal: Signal) -> None:
        """Constrains it and its slope to vanish."""
        for rows in (signal.value, signal.slope):
            if rows is not None:
                self.program.zero(rows)

    def at_most_zero(self, signal: Signal) -> None:
        """Constrains it so at the point, and one step along the direction."""
        self.program.at_most_zero(signal.value)
        if signal.slope is not None:
            self.program.at_most_zero(signal.value + signal.slope * self.step)

    def within(self, signal: Signal, limits: Polytope) -> Signal:
        """Keeps the signal in a polytope that holds zero inside, and gives the share of each limit that is left."""
        excess = signal.mapped(limits.F / limits.g[:, None], -1.0)
        self.at_most_zero(excess)
        return excess.mapped(-np.eye(len(limits.g)))

    def zero_when(self, rows: Rows, switch: Rows, value: bool, lower: Array, upper: Array) -> None:
        """Rows with these bounds vanish where `switch` has the value: by big-M if bounded, else by indicators."""
        off = -switch + 1.0 if value else switch
        for side, most in ((rows, upper), (-rows, -lower)):
            bounded, endless = np.isfinite(most) & (most > 0), ~np.isfinite(most)
            self.program.at_most_zero(side[bounded] - off[bounded] * most[bounded])
            self.program.indicators.append((side[endless], switch[endless], value))

    def complementary(self, first: Signal, second: Signal, most: tuple[Array, Array], slopes: Array) -> Rows:
        """In each row one of two non-negative signals vanishes. `slopes` bounds the size of both derivatives."""
        switch = self.program.binaries(len(first.value))
        for signal, value, upper in zip((first, second), (False, True), most, strict=True):
            self.zero_when(signal.value, switch, value, np.zeros(len(upper)), upper)
            if signal.slope is not None:
                self.zero_when(signal.slope, switch, value, -slopes, slopes)
        return switch

    def relu(self, z: Signal) -> Signal:
        """max(z, 0). Units that linear programs prove always on or always off get no binary."""
        program = self.program
        lower, upper = program.ranges(z.value)
        undecided = np.flatnonzero((lower < 0) & (upper > 0))
        pick = np.eye(len(lower))[undecided]
        inputs, slopes = z.mapped(pick), np.zeros(len(undecided))
        if inputs.slope is not None:
            slopes = np.abs(program.ranges(inputs.slope)).max(axis=0, initial=0.0)
        count = len(undecided)
        outputs = Signal(
            program.variables(count, 0.0, upper[undecided]),
            program.variables(count, -slopes, slopes) if self.step else None,
        )
        self.at_most_zero(inputs - outputs)
        self.at_most_zero(outputs.mapped(-np.eye(count)))
        limits = upper[undecided], -lower[undecided]
        program.stages.append(self.complementary(outputs, outputs - inputs, limits, slopes))
        if outputs.slope is not None and inputs.slope is not None:
            program.at_most_zero(
                *(side - slopes for side in ((outputs.slope - inputs.slope) * s for s in (1, -1)))
            )
        return z.mapped(np.diag(lower >= 0).astype(float)) + outputs.mapped(pick.T)

    def multipliers(self, slack: Signal, most: Array | None = None) -> Signal:
        """Multipliers of limits with this slack, at most `most`. Limits that are never tight get none."""
        least, largest = self.program.ranges(slack.value)
        tight = np.flatnonzero(least <= 0)
        pick = np.eye(len(least))[tight]
        upper = np.full(len(tight), np.inf) if most is None else most[tight]
        found = Signal(
            self.program.variables(len(tight), 0.0, upper), self.free(len(tight)).slope if self.step else None
        )
        self.at_most_zero(found.mapped(-np.eye(len(tight))))
        self.complementary(found, slack.mapped(pick), (upper, largest[tight]), np.full(len(tight), np.inf))
        return found.mapped(pick.T)

    def projection(self, z: Signal, limits: Polytope) -> Signal:
        """The projection onto a polytope that holds zero inside."""
        if limits.is_box:
            low, high = limits.axis_limits()
            m = len(low)
            excess = self.relu(Signal.stack([z.shifted(-low), z.shifted(-high)]))
            return excess.mapped(np.hstack([np.eye(m), -np.eye(m)]), low)
        u = self.free(limits.dimension)
        if u.slope is not None and z.slope is not None:  # a projection does not stretch
            longest = np.linalg.norm(np.abs(self.program.ranges(z.slope)).max(axis=0))
            self.program.at_most_zero(u.slope - longest, -u.slope - longest)
        # The multipliers of the rows F/g sum to (z − u)ᵀu, which is at most ‖z‖²/4.
        most = (np.abs(self.program.ranges(z.value)).max(axis=0) ** 2).sum() / 4
        weights = self.multipliers(self.within(u, limits), np.full(len(limits.g), most))
        self.zero(u - z + weights.mapped(limits.F.T / limits.g))
        return u

    def law(self, controller: Controller, x: Signal, raw: bool) -> Signal:
        """From x − x_eq to u − u_eq."""
        loop, (*hidden, last) = controller.loop, controller.network.layers
        value = x.shifted(loop.x_eq)
        for layer in hidden:
            value = self.relu(value.mapped(layer.weight, layer.bias))
        value = value.mapped(last.weight, last.bias - loop.u_eq)
        return (
            value
            if raw
            else self.projection(value.shifted(-controller.shift), centred(loop.input_set, loop.u_eq))
        )


def centred(limits: Polytope, center: Array) -> Polytope:
    """The limits on the deviation from `center`."""
    return Polytope(limits.F, limits.g - limits.F @ center)
