"""Chains of undamped masses: plants with many states, on which the input limits matter."""

import numpy as np
from plants import riccati

from nncodegen.model import Controller, Layer, Network
from nncodegen.readers import problem_from_dict


def chain_tables(masses, horizon, x_max=2.0, u_min=-0.5, **tables):
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    A = np.block([[0 * springs, np.eye(masses)], [springs, 0 * springs]])
    B = np.eye(2 * masses)[:, masses::2]
    n, m = B.shape
    limits = {"x_min": [-x_max] * n, "x_max": [x_max] * n, "u_min": [u_min] * m, "u_max": [0.5] * m}
    plant = {"time": "continuous", "dt": 0.5, "A": A.tolist(), "B": B.tolist()}
    design = {"horizon": horizon, "Q": 1.0, "R": 1.0}
    return {"name": "chain", "guard": "never", "plant": plant, "constraints": limits, "mpc": design} | tables


def chain(*arguments, **options):
    return problem_from_dict(chain_tables(*arguments, **options))


def saturated_lqr(problem, factor=1.0, layers=1):
    """A multiple of the LQR law, carried by units that are on until far past the input limits."""
    K, identity = factor * riccati(problem)[1], np.eye(problem.inputs)
    first = Layer(K, 2.0 - K @ problem.x_eq)
    return Controller(problem, Network((first, *[Layer(identity, np.zeros(problem.inputs))] * layers)))
