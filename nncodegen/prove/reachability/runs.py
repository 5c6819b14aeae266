"""Runs of a network's loop in real arithmetic, which size the number format and the sets of a proof."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.model.cutoff import stop_if_late
from nncodegen.mpc.modes import Modes
from nncodegen.prove.reachability.settings import Sampling


class SampledRuns(ABC):
    """`runs` has (w, u) by step and run, in deviations from some equilibrium. `errors` takes such a w to ξ."""

    size: int
    errors: Array
    runs: Array
    modes: Modes | None
    """None if the loop is unstable at its equilibria."""
    is_still: NDArray[np.bool_]
    local: Array | None = None
    """With no memory: the loop's matrix at the set point, for each of some plants."""
    curvature: Array | None = None
    """If the plant is not linear: for each state, about the size of its second derivatives by (w, u)."""

    @abstractmethod
    def _onward(self, w: Array, steps: int) -> Array:
        """The same runs, from these states."""

    @abstractmethod
    def rests(self, count: int, rng: np.random.Generator) -> Array:
        """Equilibria, in deviations from the set point as the proof has them."""

    @property
    @abstractmethod
    def passed(self) -> Array:
        """States that the proof must cover, in those deviations too."""

    def refutes(self, gain: float) -> bool:
        """Whether runs show that the loop cannot bear this share of error in its gains."""
        return False

    def _run_on(self, modes: Modes) -> None:
        self.scale = float(np.median(self.lengths(self.runs).max(axis=0))) or 1.0
        """The usual size of a run, by the length of its fast modes."""
        chunks = [self.runs]
        while len(chunks) * Sampling.CHUNK < Sampling.MOST_STEPS and not self.is_still.all():
            stop_if_late()
            chunks.append(self._onward(chunks[-1][-1, :, : self.size], Sampling.CHUNK + 1)[1:])
            self.is_still = (
                self.lengths(chunks[-1] - chunks[-1][-1]).max(axis=0) < Sampling.STILL * self.scale
            )
            if not (self.lengths(chunks[-1][-1]) < 1e6 * self.scale).all():
                break
        self.runs = np.concatenate(chunks)
        self._measure(chunks[-1])

    def _measure(self, ends: Array) -> None:
        self.resting = float(self.lengths(ends).max())
        """The largest distance from its equilibrium at which a run ends."""
        self.steps = self.steps_to(max(Sampling.ARRIVED * self.scale, 2 * self.resting))

    def lengths(self, runs: Array) -> Array:
        """The distance of each state from its equilibrium, along the fast modes."""
        assert self.modes is not None
        return self.modes.length(runs[..., : self.size] @ self.errors.T)

    def steps_to(self, length: float) -> int:
        """After this many, every run stays within this length."""
        return int(np.flatnonzero((self.lengths(self.runs) > length).any(axis=1)).max(initial=4)) + 1
