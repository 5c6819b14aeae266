"""Checks that an MPC design has an LQR law to be certified around."""

import warnings
from dataclasses import replace

import numpy as np

from nncodegen.model import Array, InputError, Problem
from nncodegen.mpc.lqr import solve_lqr, state_units


def _least_eigenvalue(matrix: Array) -> float:
    """Of the matrix scaled to a unit diagonal, so that units do not matter."""
    diagonal = np.abs(np.diag(matrix))
    if matrix[diagonal == 0].any():
        return -1.0
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return float(np.linalg.eigvalsh(matrix / root / root[:, None])[0])


def check_weight(field: str, matrix: Array, definite: bool) -> Array:
    least = _least_eigenvalue(matrix)
    if least < -1e-10:
        need = "positive definite" if definite else "positive semidefinite"
        raise InputError(field, f"the weight is indefinite or negative; it must be {need}")
    if definite and least < 1e-12:
        raise InputError(field, "the weight is singular; it must be positive definite")
    return matrix


def _is_regulated(problem: Problem) -> bool:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            lqr = solve_lqr(problem.design)
            radius = np.abs(np.linalg.eigvals(problem.A + problem.B @ lqr.K)).max()
            return bool(radius < 1 - 1e-7 and _least_eigenvalue(lqr.P) > 1e-11)
    except (InputError, np.linalg.LinAlgError, ValueError):
        return False


def check_regulator(problem: Problem) -> None:
    """Refuses a problem whose Riccati equation has no stabilising, positive definite solution, and says why."""
    if _is_regulated(problem):
        return
    unit = state_units(problem.design)
    A, B = problem.A * unit / unit[:, None], problem.B / unit[:, None]
    effort = np.maximum(np.abs(B).max(axis=0), 1e-100)
    if _is_regulated(replace(problem, Q=np.diag(unit**-2), R=np.diag(effort**2), cross_weight=None)):
        cause = "the weights leave a mode of the plant unseen, or all but: the Riccati equation has no stabilising"
        advice = "Give every state some weight. In a linear plant, one with no limit that moves no other may go without"
        raise InputError("mpc.Q", f"{cause}, positive definite solution. {advice}")
    modes = [value for value in np.linalg.eigvals(A) if abs(value) >= 1 - 1e-7]
    if not modes:
        raise InputError("plant", "the Riccati equation is too ill-conditioned to solve; check the units")
    mode = min(modes, key=lambda v: np.linalg.svd(np.hstack([A - v * np.eye(len(A)), B / effort]))[1][-1])
    cause = f"no input can move its discrete-time mode at {np.real_if_close(mode).item():.6g}"
    raise InputError("plant", f"the plant is unstabilisable: {cause}")
