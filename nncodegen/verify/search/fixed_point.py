"""Encloses the solution of a box-constrained QP as one more layer of saturating units."""

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.trusted.rigorous.ball import Ball, inflated
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.relaxation import Relaxation, secant

PASSES, FIRST_PASSES = 2, 4
"""Each pass tightens the bounds for the next. A root needs more, since it inherits none."""


class FixedPoint:
    """The optimal plan is the v with v = clip(Mv + Ex), where M = I − ΔH and E = −ΔD for any diagonal Δ > 0."""

    def __init__(self, cost: InputLimitedCost) -> None:
        self.cost = cost
        step = 1 / np.diag(cost.qp.H.mid)[:, None]
        self.M = np.eye(len(step)) - cost.qp.H * step
        self.E = -cost.qp.D * step
        lower, upper = cost.design.input_set.axis_limits()
        limits = Ball(np.stack([lower, upper])) - cost.design.u_eq
        self.low, self.high = np.tile(limits.mid, cost.horizon)
        self.limit_error = np.tile(limits.radius.max(axis=0), cost.horizon)

    @property
    def coupling(self) -> float:
        """The spectral radius of |M|. Far above 1, the relaxation stays loose however small the cell."""
        return float(np.abs(np.linalg.eigvals(np.abs(self.M.mid))).max())

    def __call__(self, x: Array) -> Array:
        return self.cost.plan(x)

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """Relaxes each clip over known bounds on z = Mv + Ex, solves for v, and tightens those bounds with it."""
        size, kinks = len(self.low), (self.low, self.high)
        drive = x.mapped(self.E)
        span = relaxation.inherited(size)
        passes = PASSES
        if not np.isfinite(span.spread).all():
            loose = drive.widened((Ball(self.M.magnitude) @ self.cost.plan_limits).upper)
            span, passes = relaxation.span(loose, span), FIRST_PASSES
        first = relaxation.width
        both = Ball.join([self.M, np.eye(size)], axis=1)
        for _ in range(passes):
            relaxation.width = first  # the last pass's error terms are no longer in use
            line = secant(span, *kinks)
            forcing, order = relaxation.through(drive, line)
            system = np.eye(size) - self.M * line.slope[..., None]
            inverse = np.asarray(np.linalg.inv(system.mid))
            # v = X · forcing + (I − X · system) v holds for any X, and v is known to be bounded.
            defect = (np.eye(size) - inverse @ system).magnitude @ self.cost.plan_limits
            plan = forcing.widened(self.limit_error).mapped(inverse).widened(inflated(defect, size))
            z = Form.stack([plan, drive]).mapped(both)
            span = relaxation.span(z, span, kinks)
        relaxation.spans.append(span)
        relaxation.record(z, span, line, kinks, order, first)
        return plan
