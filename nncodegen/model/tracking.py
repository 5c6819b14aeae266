"""What gives a controller a memory: a reference, rate limits, a delay, sensors or an input offset."""

from dataclasses import dataclass, fields

import numpy as np

from nncodegen.model.arrays import Array, digest, frozen
from nncodegen.model.errors import InputError
from nncodegen.model.schema import OBSERVER
from nncodegen.model.system import require_shape

MOST_DELAY = 16


@dataclass(frozen=True, eq=False)
class Observer:
    """Estimates s = (x, d), the state and the offsets, as deviations. y is the measurement, and p the prediction of s.

    Args:
        gain: L in p⁺ = A p + B u + L (y − C p), with the matrices of s.
        correction: M in the estimate p + M (y − C p), which the network reads.
        initial: The same for the first prediction, which corrects the middle of the starts.
    """

    gain: Array
    correction: Array
    initial: Array

    def __post_init__(self) -> None:
        for each in fields(self):
            object.__setattr__(self, each.name, frozen(getattr(self, each.name)))


@dataclass(frozen=True, eq=False)
class Tracking:
    """For a plant of n states and m inputs, with p references and k measurements.

    Args:
        tracked: p rows on (x, u), the outputs that follow the reference.
        range: Two rows, the least and the largest reference.
        steady: p columns, by which the equilibrium (x, u) moves for each unit of a reference.
        rate: Two rows, the least and the largest change of each input in a step, if any is limited.
        change_weight: The MPC's weight on that change.
        delay: The steps between computing an input and its acting.
        offset: For each input, the half-width of an unknown constant that is added to it.
        sensors: k rows on x, the measurements. With no observer, they are the states; a drifting one is a row of zeros.
        noise: For each measurement, the half-width of its error.
    """

    tracked: Array
    range: Array
    steady: Array
    rate: Array | None
    change_weight: Array
    delay: int
    offset: Array
    sensors: Array
    noise: Array
    observer: Observer | None
    reference_names: tuple[str, ...]
    reference_units: tuple[str, ...]
    sensor_names: tuple[str, ...]
    sensor_units: tuple[str, ...]

    def __post_init__(self) -> None:
        m, p, k = len(self.offset), len(self.reference_names), len(self.sensor_names)
        n = np.shape(self.sensors)[-1]
        shapes = {
            "tracked": (p, n + m),
            "range": (2, p),
            "steady": (n + m, p),
            "change_weight": (m, m),
            "offset": (m,),
            "sensors": (k, n),
            "noise": (k,),
        } | ({} if self.rate is None else {"rate": (2, m)})
        for name, shape in shapes.items():
            values = frozen(getattr(self, name))  # JSON keeps no shape for an empty list
            object.__setattr__(self, name, values if values.size or all(shape) else values.reshape(shape))
            require_shape(name, getattr(self, name), *shape)
        for name in ("reference_names", "reference_units", "sensor_names", "sensor_units"):
            object.__setattr__(self, name, tuple(getattr(self, name)))
        self._require_sense(n)

    def _require_sense(self, states: int) -> None:
        if type(self.delay) is not int or not 0 <= self.delay <= MOST_DELAY:
            raise InputError("delay", f"it must be a whole number from 0 to {MOST_DELAY}")
        if (self.noise < 0).any() or (self.offset < 0).any() or (self.range[0] > self.range[1]).any():
            raise InputError("tracking", "a half-width is negative, or a range is empty")
        if self.rate is not None and not ((self.rate[0] < 0) & (self.rate[1] > 0)).all():
            raise InputError("rate", "it must let each input rise and fall")
        if self.observer:
            for name, gain in vars(self.observer).items():
                require_shape(name, gain, states + self.offsets, len(self.sensors))
        elif self.offsets or not self.measures_states:
            raise InputError("observer", "there is none, and the state is not measured")

    @property
    def references(self) -> int:
        """How many outputs are tracked."""
        return len(self.tracked)

    @property
    def offsets(self) -> int:
        """How many inputs have an unknown offset."""
        return int(np.count_nonzero(self.offset))

    @property
    def measures_states(self) -> bool:
        """Whether the measurements are the states themselves, in order."""
        return np.array_equal(self.sensors[self.sensors.any(axis=1)], np.eye(self.sensors.shape[1]))

    @property
    def has_change(self) -> bool:
        """Whether the input's change has a weight or a limit."""
        return self.rate is not None or bool(self.change_weight.any())

    def digest(self) -> str:
        """SHA-256 of its numbers. The labels have no part in it."""
        arrays = [self.tracked, self.range, self.steady, self.change_weight, self.offset, self.sensors]
        gains = [getattr(self.observer, key) for key in OBSERVER.keys] if self.observer else []
        return digest(*arrays, self.noise, self.delay, "none" if self.rate is None else self.rate, *gains)
