"""Chooses how to enclose the optimal plan of the input-limited MPC."""

import numpy as np

from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.verify.search.fixed_point import FixedPoint
from nncodegen.verify.search.local_law import LocalLaw
from nncodegen.verify.search.maps import Map, Product

STRONGEST_COUPLING = 1.5


def optimal_plan(cost: InputLimitedCost) -> Map:
    """From x − x_eq to the plan that attains the cost."""
    limits = cost.problem.input_set
    if cost.horizon == 0:
        return Product(np.zeros((0, cost.problem.states)))
    if limits.is_box and (layer := FixedPoint(cost)).coupling < STRONGEST_COUPLING:
        return layer
    return LocalLaw(cost.qp, limits.F)
