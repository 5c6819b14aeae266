"""States with the MPC's inputs, and how far a network's outputs miss them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.training.weights import Indices

AT_LIMIT = 1 - 1e-6
"""An input that uses this share of a limit lies on it, up to the solver's tolerance."""
_SWEEPS = 12
"""Of Hildreth's method, which need only find the face."""


@dataclass(frozen=True, eq=False)
class Samples:
    """All in scaled coordinates, where the input limits are limits · u ≤ 1.

    `slack` is how far each output may be from its input before that counts as a miss; zero unless given.
    """

    states: Array
    inputs: Array
    importance: Array
    limits: Array
    slack: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not self.slack.size:
            object.__setattr__(self, "slack", np.zeros(self.inputs.shape))

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, chosen: Indices | slice | NDArray[np.bool_]) -> "Samples":
        return Samples(
            self.states[chosen], self.inputs[chosen], self.importance[chosen], self.limits, self.slack[chosen]
        )

    def __add__(self, other: "Samples") -> "Samples":
        parts = (self.states, other.states), (self.inputs, other.inputs), (self.importance, other.importance)
        states, inputs, importance = map(np.concatenate, parts)
        return Samples(states, inputs, importance, self.limits, np.vstack([self.slack, other.slack]))

    @cached_property
    def saturated(self) -> NDArray[np.bool_]:
        """For each sample and each input limit, whether the MPC's input lies on it."""
        return np.asarray(self.inputs @ self.limits.T >= AT_LIMIT)

    @cached_property
    def _sides(self) -> Array | None:
        """For a box: 1 where an input is at its upper limit, −1 at its lower, and 0 between."""
        is_box = (np.count_nonzero(self.limits, axis=1) == 1).all()
        return np.asarray(self.saturated @ np.sign(self.limits), np.float64) if is_box else None

    def misses(self, outputs: Array) -> Array:
        """Outputs less inputs, without the overshoot past a limit that the MPC's input lies on."""
        raw = outputs - self.inputs
        if self._sides is not None:
            raw = raw * (raw * self._sides <= 0)
        else:
            raw = np.einsum("bij,bj->bi", self._projectors(raw), raw)
        return np.asarray(raw - np.clip(raw, -self.slack, self.slack))

    def directions(self, outputs: Array) -> tuple[Indices, Indices, Array]:
        """The misses that respond to the outputs: the sample, the input, and the derivative by the outputs."""
        raw = outputs - self.inputs
        if self._sides is not None:
            sample, entry = np.nonzero((raw * self._sides <= 0) & (np.abs(raw) >= self.slack))
            return sample, entry, np.eye(raw.shape[1])[entry]
        projectors = self._projectors(raw)
        counts = np.abs(np.einsum("bij,bj->bi", projectors, raw)) >= self.slack
        sample, entry = np.nonzero(counts & (np.abs(projectors).max(axis=2) > 1e-9))
        return sample, entry, projectors[sample, entry]

    def _projectors(self, raw: Array) -> Array:
        """Onto the face against which the projection presses each output, found by Hildreth's method."""
        normals = self.limits / np.linalg.norm(self.limits, axis=1, keepdims=True)
        pressure, left = np.zeros(self.saturated.shape), raw.copy()
        for row in np.tile(np.arange(len(normals)), _SWEEPS):
            change = np.maximum(left @ normals[row], -pressure[:, row]) * self.saturated[:, row]
            pressure[:, row] += change
            left -= change[:, None] * normals[row]
        codes = (pressure > 0) @ np.random.default_rng(0).integers(1 << 48, size=len(normals))
        _, first, face = np.unique(codes, return_index=True, return_inverse=True)
        pressed = (pressure[first] > 0)[:, :, None] * normals
        return np.asarray((np.eye(raw.shape[1]) - np.linalg.pinv(pressed) @ pressed)[face])
