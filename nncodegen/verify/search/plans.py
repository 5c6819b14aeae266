"""Chooses how to enclose the optimal plan of the input-limited MPC."""

import numpy as np
import scipy

from nncodegen.model import Array
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.search.fixed_point import FixedPoint
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.local_law import LocalLaw
from nncodegen.verify.search.maps import Map, Product
from nncodegen.verify.search.relaxation import Relaxation

STRONGEST_COUPLING = 1.5
"""Beyond this `FixedPoint.coupling`, a local law is the tighter enclosure."""


def optimal_plan(cost: InputLimitedCost) -> Map:
    """From x − x_eq to the plan that attains the cost."""
    limits = cost.design.input_set
    if cost.horizon == 0:
        return Product(np.zeros((0, cost.design.states)))
    if limits.is_box and (layer := FixedPoint(cost)).coupling < STRONGEST_COUPLING:
        return layer
    return LocalLaw(cost.qp, cost.design)


class CostBound:
    """From x to some z with V(x) ≤ zᵀWz if `above`, and V(x) ≥ zᵀWz otherwise. Evaluation gives equality."""

    def __init__(self, cost: InputLimitedCost, above: bool) -> None:
        self.cost = cost
        self.law = LocalLaw(cost.qp, cost.design) if cost.horizon else None
        self.above = above
        self.W = (
            Ball(
                scipy.linalg.block_diag(cost.W.mid, [1.0 if above else -1.0]),
                scipy.linalg.block_diag(cost.W.radius, [0.0]),
            )
            * 0.5
        )

    def __call__(self, x: Array) -> Array:
        return np.hstack([x, self.cost.plan(x), np.zeros((len(x), 1))])

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """z is x, a plan, and one entry for how far that plan's cost may be from the optimum."""
        if self.law is None:
            return Form.stack([x, Form(0 * x.terms[:, :1], 0 * x.radius[:, :1])])
        return Form.stack([x, self.law.enclose_for_cost(relaxation, x, self.above)])
