"""Runs of a loop with a memory."""

from functools import cached_property

import numpy as np

from nncodegen.model import Array, Controller
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.modes import Modes, spread_of, time_constants
from nncodegen.mpc.switching import switching_states
from nncodegen.prove.reachability.runs import SampledRuns
from nncodegen.prove.reachability.settings import MemorySamples, Sampling


class MemoryRuns(SampledRuns):
    """The runs are from the starts, and from rest at other references."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self.loop = IdealLoop(controller.problem)
        self.rng = np.random.default_rng(0)
        loop = self.loop
        self.law = self.loop.law_of(controller)
        self.errors = controller.problem.extension.errors
        self.size = loop.parts.size
        first = np.vstack(
            [
                loop.starts(MemorySamples.RUNS, self.rng),
                loop.retargeted(loop.rests(MemorySamples.RUNS // 2, self.rng), self.rng),
            ]
        )
        self._signs = loop.signs(len(first), self.rng)
        self.runs = loop.run(self.law, first, Sampling.CHUNK, self._signs)
        early = self.runs[..., : self.size].reshape(-1, self.size) @ self.errors.T
        self.closed = self._linearised(spread_of(early[: 3 * len(first)]))
        self.modes = Modes.of(self.closed, early) if np.isfinite(time_constants(self.closed)).all() else None
        self.is_still = np.zeros(len(first), np.bool_)
        if self.modes:
            self._run_on(self.modes)

    def _linearised(self, spread: Array) -> Array:
        """The matrix of ξ under the law's mean slope at the equilibria."""
        loop, rests = self.loop, self.loop.rests(MemorySamples.NUDGES, self.rng)
        moving = np.eye(self.size)[:, ~loop.constants.any(axis=0)]
        nudges = self.rng.normal(size=(MemorySamples.NUDGES, len(spread)))
        moves = MemorySamples.NUDGE * nudges @ (moving @ spread).T
        change = (self.law((rests + moves) @ loop.reads.T) - self.law((rests - moves) @ loop.reads.T)) / (
            2 * MemorySamples.NUDGE
        )
        gain = np.linalg.solve(spread.T, np.linalg.lstsq(nudges, change)[0]).T
        self._on_errors = np.vstack([moving, gain])
        return np.asarray(self.errors @ loop.step(moving.T, gain.T).T)

    @property
    def drawn(self) -> Array:
        """The plant of each run. Premise: the problem has vertices."""
        assert self._signs is not None
        return self._signs[:, len(self.loop.tracking.noise) + self.size :]

    def _onward(self, w: Array, steps: int) -> Array:
        return self.loop.run(self.law, w, steps, self._signs)

    def rests(self, count: int, rng: np.random.Generator) -> Array:
        return self.loop.rests(count, rng) + self.loop.w_eq - self.loop.extension.whole.x_eq

    @property
    def passed(self) -> Array:
        return self.visited + self.loop.w_eq - self.loop.extension.whole.x_eq

    def disturbed_shares(self, steps: int) -> Array:
        """By step, about the share of each limit that the noise and the process disturbance can add."""
        loop = self.loop
        through = loop.mpc.gain @ loop.noise_to_reads
        noise = (loop.noise_to_next + loop.step(0 * loop.noise_to_next.T, through.T).T) * loop.tracking.noise
        effects = self.errors @ np.hstack([noise, np.diag(loop.extension.whole.process_disturbance)])
        added = [np.abs(loop.limits[:, self.size :] @ through * loop.tracking.noise).sum(axis=1)]
        for _ in range(steps - 1):
            added.append(np.abs(loop.limits @ self._on_errors @ effects).sum(axis=1))
            effects = self.closed @ effects
        return np.asarray(np.cumsum(added, axis=0))

    @property
    def sensitivity(self) -> Array:
        """Rows on z that give shares of the limits, and of the inputs under the linear law."""
        loop = self.loop
        limits = loop.mpc.design().state_set.F @ loop.mpc.ahead
        return np.vstack([limits, loop.mpc.gain / (loop.high - loop.low)[:, None]])

    @cached_property
    def usage(self) -> Array:
        """The largest share of a limit that each run uses."""
        return self.loop.usage(self.runs)

    @cached_property
    def switching(self) -> Array:
        """States at which the reference may change, with a new one."""
        if not self.loop.tracking.references:
            return np.zeros((0, self.size))
        states = switching_states(
            self.loop, self.law, self.steps, MemorySamples.SWITCHING_RUNS, 1.0, self.rng
        )
        moving = states[self.lengths(states) > Sampling.ARRIVED * self.scale]
        return self.loop.retargeted(
            self.rng.permutation(moving if len(moving) else states)[: MemorySamples.MOST_SAMPLES], self.rng
        )

    @cached_property
    def visited(self) -> Array:
        """The states of all those runs that keep the limits, and the same about the equilibria of other references.

        The gate cannot tell those apart if the reference does not matter to the law.
        """
        onward = self.loop.run(self.law, self.switching[: MemorySamples.RUNS], self.steps)
        onward = onward[:, self.loop.usage(onward) <= 1]
        parts = self.runs[: self.steps], self.switching, onward
        loop, states = self.loop, np.vstack([each[..., : self.size].reshape(-1, self.size) for each in parts])
        moves = (
            (loop.rests(len(self.switching), self.rng) - self.switching) @ loop.constants.T * ~loop.noticed()
        )
        return np.vstack([states, self.switching + moves @ loop.equilibria[: self.size].T])
