"""The user's own MPC as a parametric QP: with all its limits, or with soft ones that leave a margin."""

import numpy as np

from nncodegen.model import Array, MpcDesign
from nncodegen.model.polytope import share_rows
from nncodegen.mpc.lqr import Lqr, solve_lqr
from nncodegen.mpc.prediction import Prediction
from nncodegen.mpc.qp import ParametricQp
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.limits import clearance


class _CondensedMpc:
    """The variables are the departures from the LQR law, which keeps long horizons well conditioned.

    A plan costs ½ zᵀWz for z = (x − x_eq, variables), and `first_input` maps z to u − u_eq.
    """

    qp: ParametricQp

    def __init__(self, design: MpcDesign, lqr: Lqr) -> None:
        self.prediction = Prediction.planned(design, lqr.K)
        self.W = self.prediction.cost(lqr.P if design.terminal_weight is None else design.terminal_weight)
        self.first_input = self.prediction.inputs[0]

    def __call__(self, x: Array) -> Array:
        """u − u_eq for each row x − x_eq; NaN where no plan is found."""
        variables, _, solved = self.qp.solve(x)
        return np.where(solved[:, None], np.hstack([x, variables]) @ self.first_input.mid.T, np.nan)


class ConstrainedMpc(_CondensedMpc):
    """Exactly the user's, with enclosures of every matrix."""

    def __init__(self, design: MpcDesign) -> None:
        super().__init__(design, solve_lqr(design))
        n, W, moves = design.states, self.W, [self.prediction.inputs[step] for step in design.moves]
        state_rows, state_limits = self.prediction.state_limits()
        rows = Ball.join([state_rows, *(design.input_set.F @ u for u in moves)])
        limits = Ball.join([state_limits, *[clearance(design.input_set, design.u_eq)] * len(moves)])
        self.qp = ParametricQp(H=W[n:, n:], D=W[n:, :n], N=rows[:, n:], d=limits, S=-rows[:, :n])


class SoftMpc(_CondensedMpc):
    """Each predicted state x₁ … x_T may use the share 1 − margin + s of a limit, at the cost ½ · price · s².

    So it has a plan at every state, and its law is continuous. It teaches a design for starts.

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
        super().__init__(design, lqr or solve_lqr(design))
        n, W, states = design.states, self.W.mid, [x.mid for x in self.prediction.states]
        on_states = share_rows(design.state_set, design.x_eq)
        on_inputs = share_rows(design.input_set, design.u_eq)
        on_both = share_rows(design.joint_limits, design.set_point)
        pairs = [np.vstack([x, u.mid]) for x, u in zip(states, self.prediction.inputs, strict=False)]
        soft = np.vstack([*(on_states @ x for x in states[1:]), *(on_both @ each for each in pairs)])
        moves = [pairs[step] for step in design.moves]
        hard = [on_inputs @ each[n:] for each in moves] + [firm @ each for each in moves if firm is not None]
        rows = np.vstack([soft, *hard])
        is_soft = np.where(np.arange(len(rows)) < len(soft), 1.0, 0.0)
        H, D = np.pad(W[n:, n:], (0, 1)), np.pad(W[n:, :n], ((0, 1), (0, 0)))
        H[-1, -1], limits = price, 1 - margin * is_soft
        self.qp = ParametricQp(*map(Ball, (H, D, np.c_[rows[:, n:], -is_soft], limits, -rows[:, :n])))
        free = np.vstack([np.eye(n), -np.linalg.solve(W[n:, n:], W[n:, :n])])
        self.gain: Array = self.first_input.mid @ free
        """Its law where no limit binds."""
        self.planes: Array = rows @ free / limits[:, None]
        """Rows r such that this law's plan meets a limit at r · x = 1. The MPC's law changes its slope there."""
        self.first_input = Ball(np.pad(self.first_input.mid, ((0, 0), (0, 1))))
