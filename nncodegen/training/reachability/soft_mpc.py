"""The teacher: the user's MPC with a margin to its state limits, which it gives up only where it must."""

import numpy as np

from nncodegen.model import Array, MpcDesign
from nncodegen.model.polytope import share_rows
from nncodegen.mpc.lqr import Lqr, solve_lqr
from nncodegen.mpc.prediction import Prediction
from nncodegen.mpc.qp import ParametricQp
from nncodegen.trusted.rigorous.ball import Ball


class SoftMpc:
    """Each predicted state x₁ … x_T may use the share 1 − margin + s of a limit, at the cost ½ · price · s².

    So it has a plan at every state, and its law is continuous. States and inputs are deviations.

    Args:
        lqr: In place of the design's own.
        firm: Further rows r with r · (x, u) ≤ 1, which have no margin and are never given up.
    """

    def __init__(
        self,
        design: MpcDesign,
        margin: float,
        price: float,
        lqr: Lqr | None = None,
        firm: Array | None = None,
    ) -> None:
        n, lqr = design.states, lqr or solve_lqr(design)
        prediction = Prediction.planned(design, lqr.K)
        W = prediction.cost(lqr.P if design.terminal_weight is None else design.terminal_weight).mid
        on_states, on_inputs = (
            share_rows(design.state_set, design.x_eq),
            share_rows(design.input_set, design.u_eq),
        )
        on_both = share_rows(design.joint_limits, design.set_point)
        pairs = [
            np.vstack([x.mid, u.mid]) for x, u in zip(prediction.states, prediction.inputs, strict=False)
        ]
        soft = np.vstack(
            [*(on_states @ x.mid for x in prediction.states[1:]), *(on_both @ each for each in pairs)]
        )
        moves = pairs[: design.control_horizon]
        hard = [on_inputs @ each[n:] for each in moves] + [firm @ each for each in moves if firm is not None]
        rows = np.vstack([soft, *hard])
        is_soft = 1.0 * (np.arange(len(rows)) < len(soft))
        H, D = np.pad(W[n:, n:], (0, 1)), np.pad(W[n:, :n], ((0, 1), (0, 0)))
        H[-1, -1], limits = price, 1 - margin * is_soft
        self._qp = ParametricQp(*map(Ball, (H, D, np.c_[rows[:, n:], -is_soft], limits, -rows[:, :n])))
        self._first = np.pad(prediction.inputs[0].mid, ((0, 0), (0, 1)))
        free = np.vstack([np.eye(n), -np.linalg.solve(W[n:, n:], W[n:, :n])])
        self.gain: Array = prediction.inputs[0].mid @ free
        """Its law where no limit binds."""
        self.planes: Array = rows @ free / limits[:, None]
        """Rows r such that this law's plan meets a limit at r · x = 1. The MPC's law changes its slope there."""

    def __call__(self, x: Array) -> Array:
        """NaN where the solver fails."""
        variables, _, solved = self._qp.solve(x)
        return np.where(solved[:, None], np.hstack([x, variables]) @ self._first.T, np.nan)
