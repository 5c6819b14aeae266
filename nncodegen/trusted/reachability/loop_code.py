"""The code in real units with the plant that it controls, and the sets of whole states w that a proof follows.

Sets are in deviations of w from the set point. The layers act on the user's own coordinates.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.reachability.held_loop import HeldLoop
from nncodegen.trusted.reachability.polyhedron import Band, Slabs, joined
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.trusted.rigorous.exact import rational
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.trusted.rigorous.real_layer import RealLayer, Rounding, rounding_on


def real_starts(start: Array | None, sensors: Array, tested: Array | None, conversion: Rounding) -> Array:
    """A box that holds the starts, and every state that is stored between the two rows of `tested`.

    A real number is less than twice its stored value in size, unless that is zero.
    """
    assert start is not None
    if tested is None:
        return start
    ends = (Ball(tested) + rounding_on(conversion, Ball(2 * np.abs(tested).max(axis=0))))[
        :, sensors.any(axis=1)
    ]
    return np.array([np.minimum(ends.lower[0], start[0]), np.maximum(ends.upper[1], start[1])])


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopCode(ABC):
    """w begins with the state of `plant`. Ranges have two rows.

    Args:
        whole: The limits, the disturbances and the set point of w.
        vertices: As in `Problem`.
        sensors, noise: The measurements are sensors · x, to within the noise.
        measured: Their range, outside which the code clamps.
        conversion: Turns a measurement into a stored number.
        starts: Holds every start, and every state that the test of the starts accepts.
        gain: Each input acts times a factor within this of one, which may change at every step.
    """

    plant: ClosedLoop
    whole: ClosedLoop
    vertices: Array | None
    sensors: Array
    noise: Array
    measured: Array
    conversion: Rounding
    layers: tuple[RealLayer, ...]
    starts: Array
    gain: float = 0.0

    @abstractmethod
    def loop(self, metric: Array, memory: int) -> HeldLoop: ...

    @property
    @abstractmethod
    def constants(self) -> Band:
        """The entries of w that no step changes, as rows of the identity."""

    @abstractmethod
    def start_set(self) -> Slabs: ...

    @property
    @abstractmethod
    def watched(self) -> Array:
        """The rows on w that a final box bounds. The first give ξ, the distance from the equilibrium."""

    @abstractmethod
    def final_errors(self, box: Array) -> tuple[Array, Array]:
        """Given that box: how far each state is from its equilibrium, and each tracked output from its reference."""

    @property
    def has_gate(self) -> bool:
        return False

    def takes_any_reference(self, sets: Enclosures) -> NDArray[np.bool_]:
        """Whether the code takes every new reference, at every state of each set."""
        return np.ones(len(sets), np.bool_)

    @property
    def moving(self) -> Array:
        """One for each entry of w that is no constant."""
        return np.asarray(1 - self.constants[0].mid.sum(axis=0))

    @property
    def errors(self) -> Array:
        """The rows on w that give ξ."""
        return self.watched[: int(self.moving.sum())]

    @cached_property
    def _identity(self) -> Array:
        return np.eye(self.whole.states)

    @cached_property
    def _sensors(self) -> Array:
        return np.asarray(self.sensors @ self._identity[: self.plant.states])

    def _band(self, rows: Ball | Array, ends: Ball | Array) -> Band:
        """A band that holds the w whose rows lie between these ends, in the user's coordinates."""
        moved = Ball.of(ends) - Ball.of(rows) @ self.whole.x_eq
        return Ball.of(rows), moved.lower[0], moved.upper[1]

    def _slabs(self, *bands: Band) -> Slabs:
        return Slabs(*joined(self.constants, *bands), constants=len(self.constants[1]))

    def corridor(self, inward: bool = True) -> Band:
        """Inside it, the state keeps its limits and no measurement is clamped. Otherwise, a band around that set."""
        loop, noise, used = self.whole, self.noise, self._sensors.any(axis=1)
        left = clearance(loop.state_set, loop.x_eq)
        ends = (Ball(self.measured) + np.array([noise, -noise]) - Ball(self._sensors) @ loop.x_eq)[:, used]
        lower, upper = (ends.upper[0], ends.lower[1]) if inward else (ends.lower[0], ends.upper[1])
        limits = Ball(loop.state_set.F), np.full(left.shape, -np.inf), left.lower if inward else left.upper
        return joined(limits, (Ball(self._sensors[used]), lower, upper))

    def terminal_set(self, rows: Array) -> Slabs:
        """|rows · w| ≤ 1, with any constants."""
        return self._slabs((Ball(rows), -np.ones(len(rows)), np.ones(len(rows))))

    def starts_fit(self) -> bool:
        """Whether every start keeps the limits, and no clamp acts on its measurement.

        A start may lie on a limit, so that is settled in exact rationals.
        """
        plant = self.plant
        assert plant.start is not None
        rows = np.vstack([plant.state_set.F, self.sensors, -self.sensors])
        room = rational(np.append(self.measured[1], -self.measured[0])) - rational(np.tile(self.noise, 2))
        largest = (rational(rows) * rational(plant.start)[:, None]).max(axis=0).sum(axis=1)
        return bool((largest <= np.append(rational(plant.state_set.g), room)).all())
