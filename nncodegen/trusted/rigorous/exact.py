"""Linear algebra in exact rationals, for the small matrices whose rank must not be guessed."""

from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array


def exact_inverse(matrix: Array) -> Array | None:
    """The doubles nearest to the exact inverse, or None if the matrix is exactly singular."""
    n = len(matrix)
    rows = [[Fraction(entry) for entry in row] for row in np.hstack([matrix, np.eye(n)]).tolist()]
    for column in range(n):
        pivot = next((i for i in range(column, n) if rows[i][column]), None)
        if pivot is None:
            return None
        rows[column], rows[pivot] = rows[pivot], rows[column]
        lead = [entry / rows[column][column] for entry in rows[column]]
        rows = [[entry - row[column] * above for entry, above in zip(row, lead, strict=True)] for row in rows]
        rows[column] = lead
    return np.array([[float(entry) for entry in row[n:]] for row in rows])


def rational(values: Array) -> NDArray[Any]:
    """The same doubles as exact fractions."""
    return np.asarray(np.vectorize(Fraction, otypes=[object])(values))


def exact_congruence(matrix: Array, shape: Array) -> Array:
    """The doubles nearest to shapeᵀ · matrix · shape."""
    return np.asarray((rational(shape).T @ rational(matrix) @ rational(shape)).astype(np.float64))


def exceeds(factor: Array, matrix: Array) -> bool:
    """Whether LᵀL − M is positive definite, for the factor L and the symmetric part M of the matrix."""
    L, M = rational(factor), rational(matrix)
    rest = L.T @ L - (M + M.T) / 2
    while len(rest) and rest[0, 0] > 0:
        rest = rest[1:, 1:] - np.outer(rest[1:, 0], rest[0, 1:]) / rest[0, 0]
    return not len(rest)


def of_like_size(rows: Array) -> Array:
    """Each row times a power of two, exactly. Rows that differ only by such a factor become equal."""
    exponents = np.frexp(np.abs(rows).max(axis=1, keepdims=True))[1]
    scaled = np.ldexp(rows, -exponents)
    return np.where((np.ldexp(scaled, exponents) == rows).all(axis=1, keepdims=True), scaled, rows)
