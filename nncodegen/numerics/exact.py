"""Linear algebra in exact rationals, for the small matrices whose rank must not be guessed."""

from fractions import Fraction

import numpy as np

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
