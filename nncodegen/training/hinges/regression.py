"""Fits a law to samples, and chooses where its next hinge lies."""

from dataclasses import replace

import numpy as np

from nncodegen.model import Array
from nncodegen.training.hinges.law import Coordinates, HingeLaw
from nncodegen.training.weights import Shape
from nncodegen.verify.query import Budget

OUTLIER = 0.1
"""An error beyond this share of an input's limit counts by its size, and not by its square."""
RIDGE = 1e-5
"""On the squares of the parameters. It keeps hinges from cancelling each other, which would cost the proof dearly."""
FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING, DAMPING_FACTOR = 1e-3, 1e-7, 1e3, 5
"""Shares of the mean curvature, and the factor by which a step's success or failure moves them."""
STALLED, STALL_STEPS = 0.998, 3
"""A fit ends after so many steps in a row that each leave this share of the loss."""
STEPS, STEPS_PER_HINGE = 15, 2
"""Of a whole fit, and of the one that lets each new hinge settle before the next is chosen."""
CANDIDATES, SCORED_SAMPLES = 400, 3000
"""For each new hinge. Scoring costs their product."""
NEAREST_PLANE = 0.3
"""A candidate lies at least this share of the way to a missed state, so that it is on there."""
AT_LIMIT = 1e-7
"""An input this near to its limit is on it, and an error this small is none."""


def _features(law: HingeLaw, planes: Array, reads: Array) -> Array:
    """What hinges on these planes, with any images, would add to the law for an effect of one."""
    moves = reads @ planes[:, :-1].T
    values = np.maximum(moves + planes[:, -1], 0.0)
    return np.asarray(values - np.maximum(planes[:, -1] - moves, 0.0) if law.is_mirrored else values)


class Regression:
    """States, the inputs that are wanted there, and the weight of each sample."""

    def __init__(
        self, coordinates: Coordinates, rng: np.random.Generator, states: Array, inputs: Array
    ) -> None:
        self.coordinates, self.rng, self.states, self.inputs = coordinates, rng, states, inputs
        self.weights = np.ones(len(states)) / max(len(states), 1)

    def _errors(self, law: HingeLaw) -> Array:
        """Zero where both laws saturate on the same side."""
        errors, (low, high) = law(self.states) - self.inputs, self.coordinates.bounds(self.states)
        idle = np.where(errors > 0, self.inputs >= high - AT_LIMIT, self.inputs <= low + AT_LIMIT)
        return np.where(idle, 0.0, errors)

    def largest_error(self, law: HingeLaw) -> float:
        """After the saturation, in the inputs' own units."""
        errors = np.clip(law(self.states), *self.coordinates.bounds(self.states)) - self.inputs
        return float(np.abs(errors * self.coordinates.scale).max())

    def _loss(self, law: HingeLaw) -> float:
        smooth = 2 * OUTLIER * (np.hypot(self._errors(law), OUTLIER) - OUTLIER)
        return float(self.weights @ smooth.sum(axis=1) + RIDGE * (law.parameters**2).sum())

    def _roots(self, errors: Array) -> Array:
        """The roots of the weights with which least squares has the slope of the loss."""
        roots = np.sqrt(self.weights[:, None] * OUTLIER / np.hypot(errors, OUTLIER))
        return np.where(errors != 0, roots, 0.0)

    def fitted(self, law: HingeLaw, budget: Budget, steps: int = STEPS) -> HingeLaw:
        """By the method of Levenberg and Marquardt."""
        damping, law = FIRST_DAMPING, law.balanced()
        loss, slow = self._loss(law), 0
        for _ in range(steps):
            errors = self._errors(law)
            sample, channel = np.nonzero(np.abs(errors) > AT_LIMIT)
            if not (len(sample) and len(law)) or slow >= STALL_STEPS or not budget.proceed():
                break
            roots = self._roots(errors)[sample, channel].astype(np.float32)
            jacobian = law.jacobian(self.states[sample], channel) * roots[:, None]
            residuals = (roots * errors[sample, channel]).astype(np.float32)
            gradient = residuals @ jacobian + RIDGE * law.parameters
            curvature = (jacobian.T @ jacobian).astype(np.float64)
            while damping < MOST_DAMPING:
                ridge = RIDGE + damping * np.trace(curvature) / len(curvature)
                trial = law.moved(-np.linalg.solve(curvature + ridge * np.eye(len(curvature)), gradient))
                if (lower := self._loss(trial)) < loss:
                    slow = slow + 1 if lower > STALLED * loss else 0
                    law, loss, damping = trial, lower, max(damping / DAMPING_FACTOR, LEAST_DAMPING)
                    break
                damping *= DAMPING_FACTOR
            else:
                break
        return law

    def missed_states(self, law: HingeLaw) -> Array:
        """One for each candidate, drawn by how much the law misses it."""
        errors = self._errors(law)
        misses = np.abs(self._roots(errors) ** 2 * errors).sum(axis=1) + 1e-300
        return np.asarray(self.states[self.rng.choice(len(misses), CANDIDATES, p=misses / misses.sum())])

    def planes_through(self, normals: Array, points: Array) -> Array:
        """With these normals, each between the origin and its point."""
        heights = np.einsum("bi,bi->b", normals, points)
        biases = -np.abs(heights) * self.rng.uniform(NEAREST_PLANE, 1, len(normals))
        return np.asarray(np.c_[normals * np.sign(heights)[:, None], biases])

    def widened(self, law: HingeLaw, planes: Array, budget: Budget) -> HingeLaw:
        """With the one of these hinges that, beside the present ones, would remove most of the error."""
        errors, some = self._errors(law), self.rng.permutation(len(self.states))[:SCORED_SAMPLES]
        reads = self.states[some]
        old = law.outputs(reads) if law.links else _features(law, law.planes, reads)
        new = _features(law, planes, old[:, law.layers[-2]] if law.links else reads)
        gains, fits = np.zeros(len(planes)), []
        for root, error in zip(self._roots(errors)[some].T, errors[some].T, strict=True):
            present, added = old * root[:, None], np.c_[new, error] * root[:, None]
            explained = np.linalg.solve(present.T @ present + RIDGE * np.eye(len(law)), present.T @ added)
            rest = added - present @ explained
            products = rest[:, -1] @ rest[:, :-1]
            effects = -products / ((rest[:, :-1] ** 2).sum(axis=0) + RIDGE)
            gains -= effects * products
            fits.append(np.vstack([-explained[:, -1:] - explained[:, :-1] * effects, effects]))
        best = int(gains.argmax())
        law = law.widened(planes[best : best + 1])
        table = np.hstack([law.planes, law.effects + np.array(fits)[..., best].T])
        return self.fitted(replace(law, table=table), budget, STEPS_PER_HINGE)

    def deepened(self, law: HingeLaw, widths: Shape, budget: Budget) -> HingeLaw:
        """With further layers of these widths. Each has a neuron for each input, and hinges for the rest."""
        for width in widths:
            law = law.deepened()
            for _ in range(width - len(law.gain)):
                if not (law.links[-1].shape[1] and budget.remaining):
                    break
                points = law.outputs(self.missed_states(law))[:, law.layers[-2]]
                normals = self.rng.normal(size=points.shape) / np.sqrt(points.shape[1])
                law = self.widened(law, self.planes_through(normals, points), budget)
            law = self.fitted(law, budget)
        return law
