"""Proves that the code takes every start to the region within the limits."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nncodegen.model import Array, ClosedLoop, Controller
from nncodegen.model.controller import Law
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.mpc.start_runs import limit_shares, run_until, sample_box
from nncodegen.prove.lyapunov.levels import lqr_level
from nncodegen.prove.outcome import stated_start
from nncodegen.prove.reachability.settings import ToRegion
from nncodegen.prove.real_loop import real_loop
from nncodegen.trusted.formats.certificate import Start, Tube
from nncodegen.trusted.formats.claims import StartsArrive
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.reachability.reach_avoid import (
    ReachAvoid,
)
from nncodegen.trusted.rigorous.ball import Ball, rounding
from nncodegen.trusted.rigorous.real_layer import Rounding
from nncodegen.verify.query import Budget
from nncodegen.verify.search.following import Follower
from nncodegen.verify.search.recording import PADDING, padded
from nncodegen.verify.search.subdivision import Subdivision, subdivide


def visited_states(controller: Controller) -> Array | None:
    """Samples of the way from the starts, in real arithmetic and within the limits. None if there are no starts."""
    loop, design = controller.loop, controller.problem.design
    if loop.start is None:
        return None
    starts, P = sample_box(loop.start, ToRegion.RUNS, np.random.default_rng(0)), solve_lqr(design).P
    runs = run_until(loop, controller, starts, P, lqr_level(design) / 4, ToRegion.MOST_STEPS // 5)
    kept = np.logical_and.accumulate(limit_shares(loop, runs[1:]).max(axis=2) <= 1, axis=0)
    return np.vstack([starts, runs[1:][kept]])


def code_law(program: Program) -> Law:
    """The real inputs that the code gives for real states, bit for bit."""
    return lambda x: program.decode(program.evaluate(program.encode(x))[0])


@dataclass(frozen=True, eq=False)
class Approach:
    """The question whether a program takes every start into the ellipsoid xᵀSx ≤ 1."""

    program: Program
    S: Array

    @property
    def loop(self) -> ClosedLoop:
        """The plant, its limits and its disturbances."""
        return self.program.controller.loop

    @property
    def start(self) -> Array:
        """The user's box."""
        return self.program.controller.problem.required_start

    @cached_property
    def stored_box(self) -> Stored:
        """What the ends of the box become in the code."""
        return self.program.admit(self.program.encode(self.start))[0]

    @cached_property
    def box(self) -> Array:
        """Deviations that hold every start, and every real state that is stored between the ends of `stored_box`."""
        numbers, scale = self.program.numbers, self.program.state_scale
        stored = self.stored_box.astype(np.float64)
        margin = padded(np.array([numbers.conversion_error(2 * np.abs(end)) for end in stored]) * scale)
        ends = Ball.join([Ball(stored * scale) + margin * np.array([[-1], [1]]), self.start]) - self.loop.x_eq
        wider = Ball(ends.mid, 4 * ends.radius)
        return np.array([wider.lower.min(axis=0), wider.upper.max(axis=0)])

    @cached_property
    def samples(self) -> Array:
        """Of that box."""
        return sample_box(self.start, ToRegion.RUNS, np.random.default_rng(0))

    def runs(self, starts: Array) -> Array:
        """The code's undisturbed runs, until each is in the ellipsoid."""
        return run_until(self.loop, code_law(self.program), starts, self.S, 0.5, ToRegion.MOST_STEPS)

    @cached_property
    def sampled_runs(self) -> Array:
        """The runs from those."""
        return self.runs(self.samples)

    @cached_property
    def follower(self) -> Follower:
        """The conversion's error is padded, since the checker derives it in another way."""
        loop, runs, real = self.loop, self.sampled_runs, real_loop(self.program)
        conversion = Rounding(
            np.diag(padded(np.diag(real.conversion.relative))), padded(real.conversion.absolute)
        )
        factor = np.asarray(
            np.linalg.cholesky(self.S + ToRegion.FACTOR_MARGIN * np.diag(np.diag(self.S))).T, np.float64
        )
        memory = ToRegion.DISTURBED_MEMORY if loop.is_disturbed else ToRegion.MEMORY
        task = ReachAvoid.to_region(replace(real, conversion=conversion), self.box, factor, memory)
        # SampledRuns that never arrive must not set the number of steps, or each cell would be followed for that long.
        lengths = np.isfinite(runs[..., 0]).sum(axis=0)
        steps = min(
            ToRegion.MOST_STEPS,
            int(lengths[lengths <= ToRegion.MOST_STEPS].max(initial=0)) * 3 // 2 + ToRegion.EXTRA_STEPS,
        )
        widths = np.nanmax(np.abs(runs - loop.x_eq), axis=(0, 1)) + np.sqrt(np.diag(np.linalg.inv(self.S)))
        return Follower(task, steps, ToRegion.WIDEST * widths)

    def search(self, budget: Budget) -> Subdivision:
        """Halves the box into cells. The starts of the worst and the longest runs are followed first, on their own."""
        runs = self.sampled_runs
        worst = np.argsort(
            -np.nanmax(limit_shares(self.loop, runs, code_law(self.program)), axis=(0, 2)), kind="stable"
        )
        longest = np.argsort(-np.isfinite(runs[..., 0]).sum(axis=0), kind="stable")
        probes = (
            self.samples[np.union1d(worst[: ToRegion.PROBED_RUNS], longest[: ToRegion.PROBED_RUNS // 5])]
            - self.loop.x_eq
        )
        box = self.start - self.loop.x_eq
        return subdivide(self.follower, self.box, box, probes, budget.named("following the starts"))

    def claim(self, found: Subdivision) -> StartsArrive:
        """Premise: the subdivision is complete."""
        stepper, (lower, upper) = self.follower.task.stepper, self.box
        return StartsArrive(
            lower=lower,
            upper=upper,
            factor=stepper.metric,
            memory=stepper.memory,
            generations=found.transcript,
        )

    def record(self, found: Subdivision) -> Start:
        """The tube is a little wider than the one found, for a replay that rounds differently."""
        admissible, tube = self.follower.task.admissible, found.tube[:, np.isfinite(found.tube[0, :, 0])]
        center = admissible.rows[: admissible.shown] @ self.loop.x_eq
        margin = PADDING * np.abs(tube).max(axis=(0, 1)) + rounding(4 * len(center)) * np.abs(
            admissible.rows[: admissible.shown]
        ) @ np.abs(self.loop.x_eq)
        return stated_start(
            self.start,
            steps=tube.shape[1] - 1,
            cells=found.closed,
            tube=Tube(lower=(center + tube[0] - margin).tolist(), upper=(center + tube[1] + margin).tolist()),
        )
