"""Checks that the sensors can see the plant, and designs the observer's gains."""

import numpy as np
import scipy

from nncodegen.model import Array, InputError, Problem
from nncodegen.model.tracking import Observer
from nncodegen.mpc.lqr import state_units

UNSEEN = 1e-9
"""A mode is unseen if the test of Popov, Belevitch and Hautus has a singular value below this, in like units."""
DECAYING = 1 - 1e-7
"""A mode nearer to the unit circle may be on it, given the rounding of eigenvalues."""
WANDER, OFFSET_WANDER, LEAST_NOISE = 0.01, 0.05, 1e-3
"""The Kalman filter takes each state and each offset to move by these shares of its range in a step, and each sensor's
noise to be at least the last share of its range. That is quick, yet passes on little noise."""
LEAST_SPREAD = 0.03
"""The range of a state counts as at least this share of the way that it travels."""


def _sizes(problem: Problem, travel: Array, offsets: Array) -> Array:
    """How far each state and each offset may be from its first prediction."""
    spread = np.maximum(np.ptp(problem.required_start, axis=0) / 2, LEAST_SPREAD * travel)
    fallback = LEAST_SPREAD * state_units(problem.design)
    return np.append(np.where(spread > 0, spread, fallback), offsets)


def _unseen_modes(A: Array, C: Array) -> list[tuple[complex, Array]]:
    """Each with the size of each state's part in it."""
    found, rows = [], C / np.maximum(np.abs(C).max(axis=1, keepdims=True), 1e-300)
    for value in np.unique(np.append(np.linalg.eigvals(A), 1.0)):
        _, sizes, directions = np.linalg.svd(np.vstack([A - value * np.eye(len(A)), rows]))
        if sizes[-1] <= UNSEEN * sizes[0] and value.imag >= 0:
            found.append((complex(value), np.abs(directions[-1])))
    return found


def _notes(problem: Problem, A: Array, C: Array) -> list[str]:
    """Refuses a mode that is unseen and does not decay, and names one that does."""
    n, notes = problem.states, []
    for value, parts in _unseen_modes(A[:n, :n], C[:, :n]):
        mode = f"the discrete-time mode at {np.real_if_close(value).item():.6g}"
        mode += f", which is mostly {problem.state_names[parts.argmax()]}"
        if abs(value) >= DECAYING:
            raise InputError(
                "sensors.C", f"the plant is undetectable: no sensor sees {mode} and does not decay"
            )
        notes.append(
            f"The plant is unobservable: no sensor sees {mode}. It decays, so its estimate does converge."
        )
    if any(abs(value) >= DECAYING for value, _ in _unseen_modes(A, C)):
        cause = "the offsets are undetectable: at rest, the sensors cannot tell them from each other or from the state"
        raise InputError("disturbance.input_offset", f"{cause}. Add a sensor, or give fewer inputs an offset")
    return notes


def _correction(covariance: Array, C: Array, noise: Array) -> Array:
    return np.asarray(np.linalg.solve(C @ covariance @ C.T + np.diag(noise**2), C @ covariance).T)


def design_observer(
    problem: Problem, sensors: Array, noise: Array, offset: Array, travel: Array, given: Array | None
) -> tuple[Observer, list[str]]:
    """The observer, and notes on it. The network reads the prediction of a `given` gain as it is.

    Args:
        travel: About how far each state moves between references.
    """
    n, offsets, count = problem.states, offset[offset > 0], int(np.count_nonzero(offset))
    sizes = _sizes(problem, travel, offsets)
    A = np.vstack([np.hstack([problem.A, problem.B[:, offset > 0]]), np.eye(count, n + count, n)])
    A, C = A * sizes / sizes[:, None], np.pad(sensors, ((0, 0), (0, count))) * sizes
    notes, spans = _notes(problem, A, C), np.where(C.any(axis=1), np.abs(C).sum(axis=1), 1.0)
    C, errors = C / spans[:, None], np.maximum(noise / spans, LEAST_NOISE)
    to_user, initial = sizes[:, None] / spans, _correction(np.eye(len(A)), C, errors)
    if given is None:
        moves = np.append(WANDER + problem.process_disturbance / sizes[:n], np.full(count, OFFSET_WANDER))
        try:
            correction = _correction(
                scipy.linalg.solve_discrete_are(A.T, C.T, np.diag(moves**2), np.diag(errors**2)), C, errors
            )
        except (np.linalg.LinAlgError, ValueError):
            raise InputError(
                "sensors.C", "the plant is all but undetectable, so no observer was found"
            ) from None
        return Observer(A @ correction * to_user, correction * to_user, initial * to_user), notes
    if (radius := np.abs(np.linalg.eigvals(A - given / to_user @ C)).max()) >= DECAYING:
        cause = f"the observer is unstable: A − LC has a discrete-time mode of size {radius:.4g}"
        raise InputError("sensors.L", f"{cause}. L is the gain in x̂⁺ = Ax̂ + Bu + L(y − Cx̂), or leave it out")
    return Observer(given, np.zeros(given.shape), initial * to_user), notes
