"""Levenberg–Marquardt on the misses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from nncodegen.model import Array
from nncodegen.train.samples import Samples
from nncodegen.train.weights import Weights, flat, forward, jacobian, moved, normalised

CHUNK = 2048
DECAY = 1e-4
"""Keeps the weights small, so that no large terms cancel: those verify slowly and round badly."""


@dataclass(frozen=True)
class Loss:
    """The sum of r² (1 + (r / knee)²) over the weighted misses r. Past the knee, the worst ones take over."""

    samples: Samples
    knee: float
    decay: float

    @staticmethod
    def around(weights: Weights, samples: Samples) -> "Loss":
        misses = samples.misses(forward(weights, samples.states)[1])
        typical = float(np.sqrt((misses**2).sum() / max(1, np.count_nonzero(misses)))) + 1e-7
        return Loss(samples, 3 * typical, DECAY * typical**2 * len(samples))

    def __call__(self, weights: Weights) -> float:
        samples = self.samples
        squares = (samples.misses(forward(weights, samples.states)[1]) * samples.importance[:, None]) ** 2
        size = flat(weights)
        return float(squares.sum() + (squares**2).sum() / self.knee**2 + self.decay * size @ size)

    def normal_equations(self, weights: Weights) -> tuple[Array, Array]:
        """Half the Gauss–Newton Hessian, summed in float32 for speed, and half the gradient."""
        samples = self.samples
        reads, outputs = forward(weights, samples.states)
        sample, entry, directions = samples.directions(outputs)
        misses = samples.misses(outputs)[sample, entry] * samples.importance[sample]
        excess = (misses / self.knee) ** 2
        root = np.sqrt(1 + 6 * excess)
        directions = directions * (root * samples.importance[sample])[:, None]
        pull = (misses * (1 + 2 * excess) / root).astype(np.float32)
        gradient = self.decay * flat(weights)
        hessian = self.decay * np.eye(len(gradient))
        for start in range(0, len(sample), CHUNK):
            part = slice(start, start + CHUNK)
            columns = jacobian(weights, [read[sample[part]] for read in reads], directions[part], np.float32)
            hessian += columns @ columns.T
            gradient += columns @ pull[part]
        return hessian, gradient


def fit(weights: Weights, samples: Samples, steps: int, proceed: Callable[[], bool]) -> Weights:
    """At most this many steps, fewer once they gain little or `proceed` says no."""
    weights = normalised(weights)
    loss, damping = Loss.around(weights, samples), 1e-3
    history = [loss(weights)]
    while len(history) <= steps and proceed():
        hessian, gradient = loss.normal_equations(weights)
        diagonal = np.diag(hessian).copy()
        metric = diagonal + 0.03 * np.median(diagonal) + 1e-6 * diagonal.mean()
        while damping < 1e4:
            np.fill_diagonal(hessian, diagonal + damping * metric)
            try:
                step = -cho_solve(cho_factor(hessian.T, check_finite=False), gradient, check_finite=False)
            except LinAlgError:
                damping *= 10
                continue
            # A shorter step is far cheaper than a new factorisation, and often clears the kink in the way.
            trials = ((loss(moved(weights, step * share)), share) for share in (1.0, 0.4))
            value, share = next((trial for trial in trials if trial[0] < history[-1]), (np.inf, 0.0))
            damping = max(damping * {1.0: 0.3, 0.4: 2.0, 0.0: 8.0}[share], 3e-7)
            if share:
                weights = moved(weights, step * share)
                history.append(value)
                break
        else:
            break
        if len(history) > 6 and history[-1] > 0.99 * history[-6]:
            break
    return weights


def pinned(weights: Weights, gain: Array) -> Weights:
    """The nearest weights that give zero at the origin and have this Jacobian there, by Newton's method."""
    (m, n), reach = gain.shape, 1e-6
    states = np.repeat(reach * np.eye(n + 1, n), m, axis=0)
    directions = np.tile(np.eye(m), (n + 1, 1))
    differences = np.kron(np.eye(n + 1) - np.outer(np.arange(n + 1) < n, np.eye(n + 1)[n]), np.eye(m))
    differences[: n * m] /= reach
    best, least = weights, np.inf
    for _ in range(5):
        reads, outputs = forward(weights, states)
        misses = differences @ ((outputs - states @ gain.T) * directions).sum(axis=1)
        if not np.abs(misses).max() < least:
            break
        best, least = weights, np.abs(misses).max()
        slopes = differences @ jacobian(weights, reads, directions, np.float64).T
        weights = moved(weights, -np.linalg.lstsq(slopes, misses, rcond=1e-7)[0])
    return best
