"""Runs from the starts, on plants that are drawn from those which the problem allows."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, Controller
from nncodegen.model.polytope import share_rows
from nncodegen.mpc.common_norm import spectral_radius
from nncodegen.mpc.modes import Modes, spread_of
from nncodegen.mpc.start_runs import sample_box
from nncodegen.mpc.true_plants import true_plants
from nncodegen.prove.reachability.runs import SampledRuns
from nncodegen.prove.reachability.settings import PlantSamples, Sampling


class PlantRuns(SampledRuns):
    """w is (x, p), in deviations. `local` has the loop's matrix at the set point for each of the plants `corners`."""

    local: Array

    def __init__(self, controller: Controller) -> None:
        self.controller, self.problem, self.rng = controller, controller.problem, np.random.default_rng(0)
        problem, n, self.plants = self.problem, self.problem.states, true_plants(self.problem)
        self.size, self._middle = problem.with_parameters.states, problem.parameter_box.mean(axis=0)
        self.errors, self.drawn = np.eye(n, self.size), self.plants.draw(PlantSamples.RUNS, self.rng)
        self._now, self._steps, self._signs = (
            self.drawn,
            0,
            self.rng.choice([-1.0, 1.0], (2, PlantSamples.RUNS, n)),
        )
        starts = sample_box(problem.required_start, PlantSamples.RUNS, self.rng) - problem.plant.x_eq
        self.runs = self._onward(np.hstack([starts, self._parameters(self.drawn)]), Sampling.CHUNK)
        early = self.runs[:, :, :n][self._is_good(self.runs)]
        self.gain = self._gain(spread := spread_of(np.vstack([starts, early])))
        self.corners = np.unique(self.drawn, axis=0)[: PlantSamples.LOCAL_PLANTS]
        if problem.vertices is not None:
            self.corners = np.pad(
                np.arange(len(problem.vertices), dtype=np.float64)[:, None], ((0, 0), (0, 1))
            )
        slopes = self.plants.own + self.plants.slopes(
            np.zeros((len(self.corners), n + problem.inputs)), self.corners
        )
        self.local = slopes @ np.vstack([np.eye(n), self.gain])
        is_stable = spectral_radius(np.array([*self.local, self.local.mean(axis=0)])).max() < 1
        self.modes = Modes.of(self.local.mean(axis=0), spread.T) if is_stable else None
        self.is_still = np.zeros(PlantSamples.RUNS, np.bool_)
        if self.modes:
            self._run_on(self.modes)
            self.curvature = self._curvature() if problem.equations else None

    def _parameters(self, drawn: Array) -> Array:
        return np.asarray(drawn[:, : len(self._middle)] - self._middle)

    def law(self, x: Array) -> Array:
        """κ, in deviations."""
        return self.controller(self.problem.plant.x_eq + x) - self.problem.plant.u_eq

    def _gain(self, spread: Array) -> Array:
        moves = PlantSamples.NUDGE * spread.T
        return np.asarray(np.linalg.solve(moves, (self.law(moves) - self.law(-moves)) / 2).T)

    def run(
        self, w: Array, steps: int, drawn: Array, signs: Array, switches: int = 0, gains: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """The runs, and the plants that they end with. Those may change in the first `switches` steps."""
        problem, (x, p), runs = self.problem, np.hsplit(w, [self.problem.states]), []
        for step in range(steps):
            runs.append(np.hstack([x, p, u := self.law(x + signs[0] * problem.measurement_noise)]))
            x = (
                self.plants.step(x, (u + problem.plant.u_eq) * gains - problem.plant.u_eq, drawn)
                + signs[1] * problem.process_disturbance
            )
            x = np.clip(
                np.nan_to_num(x, nan=PlantSamples.FARTHEST), -PlantSamples.FARTHEST, PlantSamples.FARTHEST
            )
            drawn = self.plants.redrawn(drawn, self.rng) if step < switches else drawn
        return np.array(runs), drawn

    def _onward(self, w: Array, steps: int) -> Array:
        runs, self._now = self.run(
            w, steps, self._now, self._signs, PlantSamples.SWITCHING_STEPS - self._steps
        )
        self._steps += steps
        return runs

    def refutes(self, gain: float) -> bool:
        """With each gain at an end of its range, some run breaks a limit or ends farther out than it began."""
        first = self.runs[0, :, : self.size]
        gains = 1 + gain * self.rng.choice([-1.0, 1.0], (len(first), self.problem.inputs))
        runs = self.run(first, 3 * self.steps, self.drawn, self._signs, gains=gains)[0]
        return not self._is_good(runs[1:]).all() or bool(
            self.lengths(runs[-1]).max() > self.lengths(self.runs).max()
        )

    def shares(self, runs: Array) -> Array:
        """Of each limit of the states, and then of each joint one."""
        loop = self.problem.with_parameters
        states = np.pad(share_rows(loop.state_set, loop.x_eq), ((0, 0), (0, loop.inputs)))
        return np.asarray(runs @ np.vstack([states, share_rows(loop.joint_limits, loop.set_point)]).T)

    def _is_good(self, runs: Array) -> NDArray[np.bool_]:
        """By step and run, whether it has kept the limits so far."""
        is_inside = (self.shares(runs) <= 1).all(axis=2) & (np.abs(runs) < PlantSamples.FARTHEST).all(axis=2)
        return np.asarray(np.logical_and.accumulate(is_inside, axis=0))

    def forget_failed_runs(self) -> None:
        """They would size the sets, and the part of the starts that can still be proved would not fit those."""
        assert self.modes is not None
        kept = self._is_good(self.runs[1:])[-1] & self.is_still
        if kept.any() and not kept.all():
            self.runs, self.drawn = self.runs[:, kept], self.drawn[kept]
            self._measure(self.runs[-Sampling.CHUNK :])

    @cached_property
    def visited(self) -> Array:
        """Rows (w, u) of the runs, for as long as they keep the limits."""
        runs = self.runs[: self.steps]
        return np.vstack([runs[0], runs[1:][self._is_good(runs[1:])]])

    @property
    def passed(self) -> Array:
        return self.visited[:, : self.size]

    def rests(self, count: int, rng: np.random.Generator) -> Array:
        return np.pad(self._parameters(self.plants.draw(count, rng)), ((0, 0), (self.problem.states, 0)))

    @property
    def sensitivity(self) -> Array:
        """Rows on x that give shares of the limits, and of the inputs under the linear law."""
        plant = self.problem.plant
        spans = np.ptp(plant.input_set.axis_limits(), axis=0)
        return np.vstack([share_rows(plant.state_set, plant.x_eq), self.gain / spans[:, None]])

    def _curvature(self) -> Array:
        """By second differences, at some of the states that the runs pass."""
        n, points = self.problem.states, self.rng.choice(self.visited, PlantSamples.CURVED_SAMPLES)
        sizes = PlantSamples.CURVATURE_STEP * np.abs(self.visited).max(axis=0) + 1e-300

        def step(z: Array) -> Array:
            x, p, u = np.hsplit(z.reshape(-1, len(sizes)), [n, self.size])
            return self.plants.step(x, u, p + self._middle).reshape(*z.shape[:-1], n)

        first, second = np.diag(sizes)[:, None, None] / 2, np.diag(sizes)[:, None] / 2
        change = sum(a * b * step(points + a * first + b * second) for a in (-1, 1) for b in (-1, 1))
        return np.asarray(
            np.nan_to_num(np.abs(change).mean(axis=2).transpose(2, 0, 1) / np.outer(sizes, sizes))
        )
