"""Rounds of fitting, with the worst states of each round fed into the next."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, Controller, Network
from nncodegen.train.far_field import FarField
from nncodegen.train.fitting import fit, pinned
from nncodegen.train.samples import Samples
from nncodegen.train.shaping import linear_start, narrowed, widened
from nncodegen.train.teacher import Teacher
from nncodegen.train.weights import Shape, Weights, flat, forward, shape_of
from nncodegen.verify.query import Budget, Norm

POOL, SMALLEST_POOL = 24_000, 64
CLIMBERS = 200
MOST_WITNESSES = 4000


@dataclass(frozen=True, eq=False)
class Fitted:
    """Weights, and the largest error that was found for them, in the user's units."""

    weights: Weights
    error: float


class Student:
    """Owns the samples and the witnesses, which every network of a run shares."""

    def __init__(self, teacher: Teacher, norm: Norm, budget: Budget) -> None:
        self.teacher, self.norm, self.budget, self.rng = teacher, norm, budget, teacher.rng
        self.pool, self.anchors = teacher.draw(teacher.affordable(POOL, SMALLEST_POOL)), teacher.anchors()
        self.kinks = teacher.kinks(self.pool.states[:4000])
        self.far_field = FarField(teacher)
        self.shortfalls = self.far_field.samples[:0]
        self.witnesses = self.pool[:0]
        self.refutations = self.pool[:0]

    def samples(self, weights: Weights) -> Samples:
        """Enough for this many weights, since the time of a step grows with both."""
        count = int(np.clip(25 * len(flat(weights)), 4000, 12_000))
        near = self.anchors + self.pool[:count] + self.witnesses[-count // 2 :] + self.refutations
        return near + self.far_field.samples[: count // 3] + self.shortfalls

    def shortfall(self, controller: Controller) -> float:
        """At most 1 if the law holds its own outside the region. Where it does not goes back into training."""
        figure, samples = self.far_field.shortfall(controller, self.teacher.budget)
        self.shortfalls = (self.shortfalls + samples)[-MOST_WITNESSES // 4 :]
        return figure

    def network(self, weights: Weights) -> Network:
        return self.teacher.network(weights, self.pool.states)

    def start(self, hidden: Shape) -> Weights:
        teacher = self.teacher
        return linear_start(
            teacher.scaled_gain, self.kinks, hidden, self.pool.states, self.far_field.samples.states
        )

    def grown(self, weights: Weights, hidden: Shape) -> Weights:
        """Widened to this shape in stages, so that each new unit meets the misses that the others left."""
        while shape_of(weights) != hidden:
            for depth in reversed(range(len(hidden))):
                width = len(weights[depth])
                count = min(hidden[depth] - width, max(4, width // 2, hidden[depth] // 5), 100)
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
            count = min(max(1, width // 10), width - min(self.teacher.gain.shape))
            for _ in range(count):
                weights = narrowed(weights, samples, [depth])
            if count:
                weights = widened(weights, depth, count, samples, self.kinks, self.rng)
        return weights

    def round(self, weights: Weights, steps: int | None = None) -> Fitted:
        """Fits, then climbs to many local maxima of the error and keeps them for the next round."""
        if steps is None:  # with many weights, new witnesses are worth more than further steps
            steps = 25 if len(flat(weights)) < 400 else 12
        weights = pinned(
            fit(weights, self.samples(weights), steps, self.budget.proceed), self.teacher.scaled_gain
        )
        worst, errors = self._climb(weights)
        self.witnesses = (self.witnesses + worst)[-MOST_WITNESSES:]
        return Fitted(weights, float(errors.max()))

    def learn(self, user_states: Array) -> None:
        """Takes in the verifier's witnesses, each with a cloud of neighbours."""
        if not len(user_states):
            return
        around = np.repeat(self.teacher.scaled(user_states), 20, axis=0)
        spread = np.resize(np.linspace(0, 0.1, 20), len(around)) * np.linalg.norm(around, axis=1)
        cloud = around + spread[:, None] * self.rng.normal(size=around.shape) / np.sqrt(around.shape[1])
        self.refutations = (self.refutations + self.teacher.label(self.teacher.pulled_in(cloud), 2.0))[
            -MOST_WITNESSES // 4 :
        ]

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
        fresh = np.argsort(-heights[: len(self.pool)] * rng.uniform(0.4, 1, len(self.pool)))[
            : teacher.affordable(CLIMBERS)
        ]
        starts = known[np.union1d(fresh, np.argsort(-heights)[: CLIMBERS // 10])]
        best, heights, tries = starts, height(starts), 3
        for spread in np.geomspace(0.25, 0.02, 12) / np.sqrt(teacher.problem.states):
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
