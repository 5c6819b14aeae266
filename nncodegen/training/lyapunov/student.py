"""Rounds of fitting, with the worst states of each round fed into the next."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, Controller, Network, Norm
from nncodegen.training.lyapunov.far_field import FarField
from nncodegen.training.lyapunov.fitting import fit, pinned
from nncodegen.training.lyapunov.samples import Samples
from nncodegen.training.lyapunov.settings import Rounds, Sampling, Shaping
from nncodegen.training.lyapunov.shaping import linear_start, narrowed, widened
from nncodegen.training.lyapunov.teacher import Teacher
from nncodegen.training.weights import Shape, Weights, flat, forward, shape_of
from nncodegen.verify.query import Budget


@dataclass(frozen=True, eq=False)
class Fitted:
    """Weights, and the largest error that was found for them, in the user's units."""

    weights: Weights
    error: float


class Student:
    """Owns the samples and the witnesses, which every network of a run shares."""

    def __init__(self, teacher: Teacher, norm: Norm, budget: Budget) -> None:
        self.teacher, self.norm, self.budget, self.rng = teacher, norm, budget, teacher.rng
        self.pool = teacher.draw(teacher.affordable(Sampling.POOL, Sampling.SMALLEST_POOL))
        self.anchors = teacher.anchors()
        self.kinks = teacher.kinks(self.pool.states[: Sampling.KINK_SAMPLES])
        self.far_field = FarField(teacher)
        self.shortfalls = self.far_field.samples[:0]
        self.witnesses = self.pool[:0]
        self.refutations = self.pool[:0]

    def samples(self, weights: Weights) -> Samples:
        """Enough for this many weights, since the time of a step grows with both."""
        wanted = Rounds.SAMPLES_PER_WEIGHT * len(flat(weights))
        count = int(np.clip(wanted, Rounds.FEWEST_SAMPLES, Rounds.MOST_SAMPLES))
        near = self.anchors + self.pool[:count] + self.witnesses[-count // 2 :] + self.refutations
        return near + self.far_field.samples[: count // 3] + self.shortfalls

    def shortfall(self, controller: Controller) -> float:
        """At most 1 if the law holds its own outside the region. Where it does not goes back into training."""
        figure, samples = self.far_field.shortfall(controller, self.teacher.budget)
        self.shortfalls = (self.shortfalls + samples)[-Rounds.MOST_REFUTATIONS :]
        return figure

    def network(self, weights: Weights) -> Network:
        """As it would ship, with each unit scaled to its range on the pool."""
        return self.teacher.network(weights, self.pool.states)

    def start(self, hidden: Shape) -> Weights:
        """The linear law, in as many layers as this shape has, and no wider."""
        teacher = self.teacher
        return linear_start(
            teacher.scaled_gain, self.kinks, hidden, self.pool.states, self.far_field.samples.states
        )

    def grown(self, weights: Weights, hidden: Shape) -> Weights:
        """Widened to this shape in stages, so that each new unit meets the misses that the others left."""
        while shape_of(weights) != hidden:
            for depth in reversed(range(len(hidden))):
                width = len(weights[depth])
                count = min(
                    hidden[depth] - width,
                    max(Shaping.FEWEST_NEW_UNITS, width // 2, hidden[depth] // Shaping.MOST_STAGES),
                    Shaping.MOST_NEW_UNITS,
                )
                if count:
                    weights = widened(weights, depth, count, self.samples(weights), self.kinks, self.rng)
            if shape_of(weights) != hidden and self.budget.remaining:
                weights = self.round(weights).weights
        return weights

    def shrunk(self, weights: Weights) -> Weights | None:
        """With one unit fewer, or None if every layer is as narrow as the linear law allows."""
        least = min(self.teacher.gain.shape)
        depths = [depth for depth, width in enumerate(shape_of(weights)) if width > least]
        return narrowed(weights, self.samples(weights), depths) if depths else None

    def renewed(self, weights: Weights) -> Weights:
        """With the least useful units moved to where the misses are, which no small step can do."""
        samples = self.samples(weights)
        for depth, width in enumerate(shape_of(weights)):
            count = min(max(1, width // Shaping.RENEWED_ONE_IN), width - min(self.teacher.gain.shape))
            for _ in range(count):
                weights = narrowed(weights, samples, [depth])
            if count:
                weights = widened(weights, depth, count, samples, self.kinks, self.rng)
        return weights

    def round(self, weights: Weights, steps: int | None = None) -> Fitted:
        """Fits, then climbs to many local maxima of the error and keeps them for the next round."""
        if steps is None:
            steps = Rounds.STEPS if len(flat(weights)) < Rounds.MANY_WEIGHTS else Rounds.STEPS_WITH_MANY
        weights = fit(weights, self.samples(weights), steps, self.budget.proceed)
        weights = pinned(weights, self.teacher.scaled_gain)
        worst, errors = self._climb(weights)
        self.witnesses = (self.witnesses + worst)[-Rounds.MOST_WITNESSES :]
        return Fitted(weights, float(errors.max()))

    def learn(self, user_states: Array) -> None:
        """Takes in the verifier's witnesses, each with a cloud of neighbours."""
        if not len(user_states):
            return
        around = np.repeat(self.teacher.scaled(user_states), Rounds.CLOUD, axis=0)
        shares = np.resize(np.linspace(0, Rounds.CLOUD_SPREAD, Rounds.CLOUD), len(around))
        spread = shares * np.linalg.norm(around, axis=1)
        cloud = around + spread[:, None] * self.rng.normal(size=around.shape) / np.sqrt(around.shape[1])
        labelled = self.teacher.label(self.teacher.pulled_in(cloud), Rounds.REFUTATION_IMPORTANCE)
        self.refutations = (self.refutations + labelled)[-Rounds.MOST_REFUTATIONS :]

    def _errors(self, weights: Weights, samples: Samples) -> Array:
        problem, scale = self.teacher.problem, self.teacher.scale
        applied = problem.input_set.project(problem.u_eq + forward(weights, samples.states)[1] * scale)
        return np.asarray(applied - problem.u_eq - samples.inputs * scale)

    def _climb(self, weights: Weights) -> tuple[Samples, Array]:
        teacher, rng = self.teacher, self.rng

        def height(samples: Samples) -> Array:
            return np.asarray(np.abs(self._errors(weights, samples) / teacher.scale).max(axis=1))

        known = self.pool + self.witnesses + self.refutations
        heights = height(known)
        lucky = heights[: len(self.pool)] * rng.uniform(Rounds.LEAST_LUCK, 1, len(self.pool))
        fresh = np.argsort(-lucky)[: teacher.affordable(Rounds.CLIMBERS)]
        starts = known[np.union1d(fresh, np.argsort(-heights)[: Rounds.WORST_CLIMBERS])]
        best, heights, tries = starts, height(starts), Rounds.CLIMBING_TRIES
        for spread in Rounds.CLIMBING_SPREADS / np.sqrt(teacher.problem.states):
            if not self.budget.proceed():
                break
            states = np.tile(best.states, (tries, 1))
            states += spread * np.linalg.norm(states, axis=1, keepdims=True) * rng.normal(size=states.shape)
            trials = teacher.label(teacher.pulled_in(states))
            heights = np.append(heights, height(trials))
            chosen = heights.reshape(tries + 1, -1).argmax(axis=0) * len(best) + np.arange(len(best))
            best, heights = (best + trials)[chosen], heights[chosen]
        errors = np.abs(self._errors(weights, best))
        return starts[::2] + best, errors.sum(axis=1) if self.norm == "1" else errors.max(axis=1)
