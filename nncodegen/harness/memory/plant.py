"""The user's plant around a device, with its delay, offsets and noise. It does not use the proof's whole loop."""

from collections import deque
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nncodegen.harness.simulation import FLIP_CHANCES
from nncodegen.model import Array
from nncodegen.model.polytope import share_rows
from nncodegen.mpc.true_plants import true_plants
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.layer import Stored

Step = Callable[[Stored], tuple[Stored, NDArray[np.int32]]]


class Plant:
    """One run for each of these starts and offsets. Given `rng`, the disturbances jump between their corners,
    and the plant between its vertices.
    """

    def __init__(
        self, control: Control, step: Step, starts: Array, offsets: Array, rng: np.random.Generator | None
    ) -> None:
        self.control, self._step, self._rng = control, step, rng
        self.plant, self.tracking, count = control.extension.plant, control.extension.tracking, len(starts)
        self.deviation, self.offsets = starts - self.plant.x_eq, offsets @ control.extension.offset_columns.T
        resting = control.program.decode(control.resting_words[control.words.past][: self.plant.inputs])
        self._on_the_way = deque([np.tile(resting, (count, 1))] * self.tracking.delay)
        self.memory, self.steps = np.zeros((count, control.size + 2), control.program.dtype), 0
        self._signs = np.zeros((count, len(self.tracking.noise) + self.plant.states))
        if rng:
            self._signs, self._flip_chance = (
                rng.choice([-1.0, 1.0], self._signs.shape),
                rng.choice(FLIP_CHANCES, (count, 1)),
            )
        self._plants = true_plants(control.program.controller.problem)
        self._drawn = self._plants.draw(count, rng) if rng else None
        states = np.pad(share_rows(self.plant.state_set, self.plant.x_eq), ((0, 0), (0, self.plant.inputs)))
        self._limits = np.vstack([states, share_rows(self.plant.joint_limits, self.plant.set_point)])
        self.felt = np.pad(self.deviation, ((0, 0), (0, self.plant.inputs)))
        """The deviations of the state and of the acting input, offset included, in the last step."""

    @property
    def usage(self) -> Array:
        """The largest share of a limit in the last step."""
        return np.asarray((self.felt @ self._limits.T).max(axis=1, initial=0.0))

    def step(self, reference: Array) -> tuple[Array, NDArray[np.int32]]:
        """The inputs that the device computes, and its status."""
        control, plant, tracking = self.control, self.plant, self.tracking
        if self._rng:
            self._signs = np.where(
                self._rng.random(self._signs.shape) < self._flip_chance, -self._signs, self._signs
            )
        noise, process = np.hsplit(self._signs, [len(tracking.noise)])
        measured = (plant.x_eq + self.deviation) @ tracking.sensors.T + noise * tracking.noise
        measured[:, ~tracking.sensors.any(axis=1)] = (
            self.steps % 201 - 100
        )  # a drifting state, which must be ignored
        flag = np.full((len(measured), 1), not self.steps, self.memory.dtype)
        self.call = np.hstack(
            [flag, control.encode_measured(measured), control.encode_reference(reference), self.memory]
        )
        results, status = self._step(self.call)
        u, self.memory = control.program.decode(results[:, : plant.inputs]), results[:, plant.inputs :]
        self._on_the_way.append(u)
        acting = self._on_the_way.popleft() + self.offsets - plant.u_eq
        self.felt, self.steps = np.hstack([self.deviation, acting]), self.steps + 1
        self.deviation = plant.next_deviation(self.deviation, acting) + process * plant.process_disturbance
        if self._rng and self._drawn is not None:
            self.deviation += self._plants.departure(self.felt, self._drawn)
            self._drawn = self._plants.redrawn(self._drawn, self._rng)
        return u, status
