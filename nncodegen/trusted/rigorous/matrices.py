"""Proved facts about matrices. An approximate factorisation guides each; ball arithmetic checks it."""

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.rigorous.ball import Ball, inflated, round_down, round_up, upper_root
from nncodegen.trusted.rigorous.exact import exact_congruence

COVERING_MARGINS = np.logspace(-12, -2, 6)
"""Shares by which a ball is grown, in turn, until it is proved to cover its ellipsoid."""


def whitening(matrix: Array) -> Array:
    """T with TᵀMT ≈ I. Raises LinAlgError unless M is numerically positive definite."""
    diagonal = np.diag(matrix)
    if not (diagonal > 0).all():
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    scale = 1 / np.sqrt(diagonal)
    return np.asarray(scale[:, None] * np.linalg.inv(np.linalg.cholesky(matrix * np.outer(scale, scale))).T)


def _disc_radii(matrix: Ball) -> Array:
    off_diagonal = matrix.magnitude * (1 - np.eye(matrix.shape[-1]))
    return inflated(off_diagonal.sum(-1), matrix.shape[-1])


def _diagonal(matrix: Ball) -> Ball:
    return Ball(np.diagonal(matrix.mid, axis1=-2, axis2=-1), np.diagonal(matrix.radius, axis1=-2, axis2=-1))


def is_positive_definite(matrix: Ball) -> bool:
    """True only if the symmetric matrix enclosed is positive definite.

    For any T, if TᵀMT is positive definite, then T is invertible and M is positive definite too. TᵀMT is, by
    Gershgorin's theorem, if each diagonal entry is above the sum of the other entries' sizes in its row.
    """
    try:
        T = whitening(matrix.mid)
    except np.linalg.LinAlgError:
        return False
    whitened = T.T @ matrix @ T
    return bool((_diagonal(whitened).lower > _disc_radii(whitened)).all())


def covering_shape(matrix: Ball) -> Array:
    """T such that the ellipsoid xᵀMx ≤ 1 lies in {Ty : ‖y‖ ≤ 1}, because TᵀMT ≻ I. Raises LinAlgError if none."""
    for margin in COVERING_MARGINS:
        # The second margin lets the test pass again on a machine that rounds differently.
        shapes = [whitening(matrix.mid) * (1 + share) for share in (margin, 4 * margin)]
        if all(is_positive_definite(T.T @ matrix @ T - np.eye(len(T))) for T in shapes):
            return np.asarray(shapes[1])
    raise np.linalg.LinAlgError("the ellipsoid is too flat to enclose")


def largest_eigenvalue(matrix: Ball) -> Array:
    """An upper bound on the largest eigenvalue of each symmetric matrix enclosed.

    Let V and Λ be computed eigenvectors and eigenvalues, λ the largest of those, and E = M − VΛVᵀ. For a unit x,
    xᵀMx ≤ λ‖Vᵀx‖² + ‖E‖, and ‖Vᵀx‖² is within ‖VᵀV − I‖ of 1. The ∞-norm bounds the 2-norm of a symmetric matrix.
    """
    values, vectors = np.linalg.eigh(matrix.mid)
    residual = matrix - (Ball(vectors) * values[..., None, :]) @ vectors.swapaxes(-1, -2)
    skew = row_sum_norm(Ball(vectors).T @ vectors - np.eye(matrix.shape[-1]))
    return (Ball(np.ones_like(skew), skew) * values[..., -1] + row_sum_norm(residual)).upper


def distortion(matrix: Array, shape: Array) -> float:
    """An upper bound on the ratio of the largest to the least xᵀMx over x = shape · y with ‖y‖ = 1.

    Those are the extreme eigenvalues of shapeᵀ M shape.
    """
    whitened = Ball.rounded(exact_congruence(matrix, shape))  # a flat M would swamp it with rounding
    least = -float(largest_eigenvalue(-whitened))
    return float((Ball(largest_eigenvalue(whitened)) / least).upper) if least > 0 else np.inf


def row_sum_norm(matrix: Ball) -> Array:
    """An upper bound on the induced ∞-norm of each matrix."""
    return inflated(matrix.magnitude.sum(-1).max(-1, initial=0.0), matrix.shape[-1])


def spectral_norm(matrix: Ball) -> Array:
    """An upper bound on the induced 2-norm of each matrix: that of the midpoint plus that of the radius."""
    mid, radius = (
        upper_root(largest_eigenvalue(Ball(part).T @ part)) for part in (matrix.mid, matrix.radius)
    )
    return round_up(mid + radius)


def solve(matrix: Ball, right: Ball) -> Ball:
    """Encloses M⁻¹B for each M and B. The radius is infinite where M is not proved invertible.

    For any X and x, the error e of x obeys e = X(B − Mx) + (I − XM)e, which bounds it once ‖I − XM‖ < 1.
    """
    try:
        inverse = np.linalg.inv(matrix.mid)
    except np.linalg.LinAlgError:
        inverse = np.linalg.pinv(matrix.mid)
    guess = inverse @ right.mid
    step = (inverse @ (right - matrix @ guess)).magnitude
    defect = np.eye(matrix.shape[-1]) - inverse @ matrix
    gap = round_down(1 - row_sum_norm(defect))[..., None, None]
    largest = step.max(-2, keepdims=True, initial=0.0) / np.where(gap > 0, gap, 1.0)
    radius = inflated(step + defect.magnitude.sum(-1, keepdims=True) * largest, matrix.shape[-1] + 3)
    return Ball(guess, np.where(gap > 0, radius, np.inf))


def inverse(matrix: Ball) -> Ball:
    """Encloses the inverse of a positive definite matrix, whatever the scales of its rows."""
    T = whitening(matrix.mid)
    return T @ solve(T.T @ matrix @ T, Ball(T.T))


def scaled_inverse(matrix: Array) -> Ball:
    """Encloses the inverse of a square matrix, whatever the scales of its rows."""
    scale = np.diag(2.0 ** -np.round(np.log2(np.abs(matrix).max(axis=1))))
    return solve(Ball(scale) @ matrix, Ball(scale))


def squared_lengths(rows: Ball, metric: Ball) -> Ball:
    """rᵀMr for each row r."""
    return ((rows @ metric) * rows).sum()


def powers(matrix: Ball, count: int) -> list[Ball]:
    """M⁰ … M^count. Halving the exponent keeps the radius from growing like the powers of |M|."""
    found = [Ball(np.eye(matrix.shape[0])), matrix]
    for exponent in range(2, count + 1):
        found.append(found[exponent // 2] @ found[exponent - exponent // 2])
    return found[: count + 1]
