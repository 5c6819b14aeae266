"""A network under training: one matrix for each layer, with the bias as its last column."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array

Weights = list[Array]
Indices = NDArray[np.intp]
Shape = tuple[int, ...]

FULL_SCALE = 0.75
"""Each unit's largest value in a finished network: with a margin, it fills a power-of-two range."""
IDLE = 1e-3
"""A unit that stays below this is not scaled up to that."""


def single_precision(values: Array) -> Array:
    """Rounded to float32, and held in float64."""
    return values.astype(np.float32).astype(np.float64)


def shape_of(weights: Weights) -> Shape:
    """The width of each hidden layer."""
    return tuple(len(layer) for layer in weights[:-1])


def with_ones(values: Array) -> Array:
    """With a last column for the bias to multiply."""
    return np.hstack([values, np.ones((len(values), 1))])


def forward(weights: Weights, states: Array) -> tuple[list[Array], Array]:
    """What each layer reads, with a column of ones, and the output."""
    reads = [with_ones(states)]
    for layer in weights[:-1]:
        read = reads[-1] @ np.vstack([layer, np.eye(layer.shape[1])[-1]]).T
        reads.append(np.maximum(read, 0.0, out=read))
    return reads, reads[-1] @ weights[-1].T


def backward(weights: Weights, reads: list[Array], directions: Array) -> list[Array]:
    """For each layer, the derivative of direction · output by its sums; one row for each row of `reads`."""
    slopes = [directions]
    for layer, read in zip(weights[:0:-1], reads[:0:-1], strict=True):
        slopes.append((slopes[-1] @ layer[:, :-1]) * (read[:, :-1] > 0))
    return slopes[::-1]


def jacobian(slopes: list[NDArray[Any]], reads: list[NDArray[Any]]) -> NDArray[Any]:
    """The derivative by the `flat` weights, with one column for each column of the arguments."""
    sizes = [len(slope) * len(read) for slope, read in zip(slopes, reads, strict=True)]
    columns = np.empty((sum(sizes), reads[0].shape[1]), reads[0].dtype)
    for block, slope, read in zip(np.split(columns, np.cumsum(sizes[:-1])), slopes, reads, strict=True):
        np.multiply(slope[:, None], read, out=block.reshape(len(slope), *read.shape))
    return columns


def flat(weights: Weights) -> Array:
    """One vector, layer after layer and row after row."""
    return np.concatenate([layer.ravel() for layer in weights])


def moved(weights: Weights, step: Array) -> Weights:
    """With this step added to the `flat` weights."""
    parts = np.split(step, np.cumsum([layer.size for layer in weights[:-1]]))
    return [layer + part.reshape(layer.shape) for layer, part in zip(weights, parts, strict=True)]


def rescaled(weights: Weights, depth: int, factors: Array) -> Weights:
    """The same function, with each unit of one hidden layer multiplied by a positive factor."""
    result = list(weights)
    result[depth] = weights[depth] * factors[:, None]
    result[depth + 1] = weights[depth + 1] / np.append(factors, 1.0)
    return result


def normalised(weights: Weights) -> Weights:
    """The same function, with incoming weights of unit length in every hidden unit."""
    for depth in range(len(weights) - 1):
        length = np.linalg.norm(weights[depth][:, :-1], axis=1)
        weights = rescaled(weights, depth, 1 / np.where(length > 1e-9, length, 1.0))
    return weights
