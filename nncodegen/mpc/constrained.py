"""The user's own MPC, with all its limits, as a parametric QP."""

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.mpc.lqr import room, solve_lqr
from nncodegen.mpc.prediction import Prediction
from nncodegen.mpc.qp import ParametricQp
from nncodegen.numerics.ball import Ball


class ConstrainedMpc:
    """The variables are the departures from the LQR law, which keeps long horizons well conditioned.

    `first_input` maps (x − x_eq, variables) to u − u_eq.
    """

    def __init__(self, problem: Problem) -> None:
        n, lqr = problem.states, solve_lqr(problem)
        prediction = Prediction.of(problem, problem.horizon, lqr.K)
        W = prediction.cost(lqr.P if problem.terminal_weight is None else problem.terminal_weight)
        state_rows, state_room = prediction.state_limits()
        rows = Ball.join([state_rows, *(problem.input_set.F @ u for u in prediction.inputs)])
        limits = Ball.join([state_room, *[room(problem.input_set, problem.u_eq)] * problem.horizon])
        self.qp = ParametricQp(H=W[n:, n:], D=W[n:, :n], N=rows[:, n:], d=limits, S=-rows[:, :n])
        self.first_input = prediction.inputs[0]

    def __call__(self, x: Array) -> Array:
        """u − u_eq for each row x − x_eq; NaN where the MPC is infeasible."""
        variables, _, solved = self.qp.solve(x)
        return np.where(solved[:, None], np.hstack([x, variables]) @ self.first_input.mid.T, np.nan)
