"""When a run counts as settled, and how long that may take."""

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.trusted.formats.certificate import Certificate

MOST_STEPS = 50_000
"""Of any run whose length no proof bounds."""
RESOLUTION = 1e-13
"""Of a plant that is simulated in float64, as a share of its states."""
DWELL_STEPS, DWELL_CONSTANTS = 10, 3
"""A run has settled once it is in the box for this many steps plus this many time constants."""
LONGEST_CONSTANT = 1e9
"""In steps. It stands in where the LQR's loop does not decay to working precision."""


def start_box(certificate: Certificate) -> Array:
    """Two rows, the least and the largest start. Premise: the certificate has starts."""
    assert certificate.start is not None
    return np.array([certificate.start.x_min, certificate.start.x_max])


def final_box(problem: Problem, certificate: Certificate) -> Array:
    """The certified box, widened by what a plant that is simulated in float64 cannot resolve."""
    if level := certificate.region.level:
        reach = np.sqrt(2 * level * np.diag(np.linalg.inv(certificate.region.P)))
    else:
        reach = np.abs(start_box(certificate) - problem.x_eq).max(axis=0)
    box = certificate.implementation.ultimate_box
    return np.asarray((reach if box is None else np.array(box)) + RESOLUTION * (reach + np.abs(problem.x_eq)))


def time_constant(problem: Problem, certificate: Certificate) -> float:
    """The steps in which the LQR loop's slowest mode falls by a factor of about e."""
    radius = np.abs(np.linalg.eigvals(problem.A + problem.B @ np.array(certificate.lqr.K))).max()
    return float(1 / max(1 - radius, 1 / LONGEST_CONSTANT))


def dwell_steps(slowness: float) -> float:
    """For how long a loop with this time constant must stay in its box."""
    return DWELL_STEPS + DWELL_CONSTANTS * slowness
