"""Tests of the weights of a cost."""

import numpy as np

from nncodegen.model import Array, InputError


def least_eigenvalue(matrix: Array) -> float:
    """Of the matrix scaled to a unit diagonal, so that units do not matter."""
    diagonal = np.abs(np.diag(matrix))
    if matrix[diagonal == 0].any():
        return -1.0
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return float(np.linalg.eigvalsh(matrix / root / root[:, None])[0])


def check_weight(field: str, matrix: Array, definite: bool) -> Array:
    """The same matrix, once it is found to be positive definite, or semidefinite if that is enough."""
    least = least_eigenvalue(matrix)
    if least < -1e-10:
        need = "positive definite" if definite else "positive semidefinite"
        raise InputError(field, f"the weight is indefinite or negative; it must be {need}")
    if definite and least < 1e-12:
        raise InputError(field, "the weight is singular; it must be positive definite")
    return matrix
