"""Levenberg–Marquardt on the misses."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from nncodegen.model import Array
from nncodegen.training.lyapunov.samples import Samples
from nncodegen.training.lyapunov.settings import Fit
from nncodegen.training.weights import Indices, Weights, backward, flat, forward, jacobian, moved, normalised


@dataclass(frozen=True)
class Loss:
    """The sum of r² (1 + (r / knee)²) over the weighted misses r. Past the knee, the worst ones take over."""

    samples: Samples
    knee: float
    decay: float

    @staticmethod
    def around(weights: Weights, samples: Samples) -> "Loss":
        # Far samples only fence the fit, and set no scale.
        """With the knee and the decay in proportion to the typical miss of these weights."""
        near = samples[np.flatnonzero(~samples.slack.any(axis=1))]
        misses = near.misses(forward(weights, near.states)[1])
        typical = float(np.sqrt((misses**2).sum() / max(1, np.count_nonzero(misses)))) + Fit.LEAST_MISS
        return Loss(samples, Fit.KNEE * typical, Fit.DECAY * typical**2 * len(near))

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
        pull = misses * (1 + 2 * excess) / root
        reads = [read[sample] for read in reads]
        slopes = backward(weights, reads, directions)
        gradient = flat([(slope * pull[:, None]).T @ read for slope, read in zip(slopes, reads, strict=True)])
        hessian = _gram(slopes, reads)
        hessian[np.diag_indices_from(hessian)] += self.decay
        return hessian, gradient + self.decay * flat(weights)


def _alike(active: NDArray[np.bool_], rows: Indices) -> Iterator[Indices]:
    """Groups of rows in which many units are off throughout."""
    counts = active[rows].sum(axis=0)
    unit = np.abs(counts - len(rows) / 2).argmin()
    if len(rows) <= Fit.GROUP or min(counts[unit], len(rows) - counts[unit]) <= Fit.UNEVEN_SPLIT * len(rows):
        yield from np.array_split(rows, 1 + len(rows) // (4 * Fit.GROUP))
    else:
        yield from _alike(active, rows[active[rows, unit]])
        yield from _alike(active, rows[~active[rows, unit]])


def _gram(slopes: list[Array], reads: list[Array]) -> Array:
    """JᵀJ. A weight to or from a unit that is off has no effect, so each group of rows fills a small block."""
    sizes = [slope.shape[1] * read.shape[1] for slope, read in zip(slopes, reads, strict=True)]
    total, starts = sum(sizes), np.cumsum([0, *sizes[:-1]])
    gram, active = np.zeros(total * total), np.hstack([slope != 0 for slope in slopes])
    for rows in _alike(active, np.arange(len(active))):
        left, right, places = [], [], []
        for start, slope, read in zip(starts, slopes, reads, strict=True):
            into, out_of = slope[rows].T.astype(np.float32), read[rows].T.astype(np.float32)
            targets, sources = np.flatnonzero(into.any(axis=1)), np.flatnonzero(out_of.any(axis=1))
            left.append(into[targets])
            right.append(out_of[sources])
            places.append((start + targets[:, None] * len(out_of) + sources).ravel())
        columns, live = jacobian(left, right), np.concatenate(places)
        gram[(live[:, None] * total + live).ravel()] += (columns @ columns.T).ravel()
    return gram.reshape(total, total)


def fit(weights: Weights, samples: Samples, steps: int, proceed: Callable[[], bool]) -> Weights:
    """At most this many steps, fewer once they gain little or `proceed` says no."""
    weights = normalised(weights)
    loss, damping = Loss.around(weights, samples), Fit.FIRST_DAMPING
    history = [loss(weights)]
    while len(history) <= steps and proceed():
        hessian, gradient = loss.normal_equations(weights)
        diagonal = np.diag(hessian).copy()
        metric = diagonal + Fit.MEDIAN_METRIC * np.median(diagonal) + Fit.MEAN_METRIC * diagonal.mean()
        while damping < Fit.MOST_DAMPING:
            np.fill_diagonal(hessian, diagonal + damping * metric)
            try:
                step = -cho_solve(cho_factor(hessian.T, check_finite=False), gradient, check_finite=False)
            except LinAlgError:
                damping *= Fit.SINGULAR_DAMPING
                continue
            # A shorter step is far cheaper than a new factorisation, and often clears the kink in the way.
            trials = ((loss(moved(weights, step * share)), share) for share, _ in Fit.DAMPING_AFTER if share)
            value, share = next((trial for trial in trials if trial[0] < history[-1]), (np.inf, 0.0))
            damping = max(damping * dict(Fit.DAMPING_AFTER)[share], Fit.LEAST_DAMPING)
            if share:
                weights = moved(weights, step * share)
                history.append(value)
                break
        else:
            break
        if len(history) > Fit.STALL_STEPS and history[-1] > Fit.STALLED * history[-Fit.STALL_STEPS]:
            break
    return weights


def pinned(weights: Weights, gain: Array) -> Weights:
    """The nearest weights that give zero at the origin and have this Jacobian there, by Newton's method."""
    (m, n), reach = gain.shape, Fit.DIFFERENCE_STEP
    states = np.repeat(reach * np.eye(n + 1, n), m, axis=0)
    directions = np.tile(np.eye(m), (n + 1, 1))
    differences = np.kron(np.eye(n + 1) - np.outer(np.arange(n + 1) < n, np.eye(n + 1)[n]), np.eye(m))
    differences[: n * m] /= reach
    best, least = weights, np.inf
    for _ in range(Fit.NEWTON_STEPS):
        reads, outputs = forward(weights, states)
        misses = differences @ ((outputs - states @ gain.T) * directions).sum(axis=1)
        if not np.abs(misses).max() < least:
            break
        best, least = weights, np.abs(misses).max()
        slopes = [slope.T for slope in backward(weights, reads, directions)]
        system = differences @ jacobian(slopes, [read.T for read in reads]).T
        weights = moved(weights, -np.linalg.lstsq(system, misses, rcond=Fit.RANK_TOLERANCE)[0])
    return best
