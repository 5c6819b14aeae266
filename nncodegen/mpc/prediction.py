"""Predicted trajectories and their cost, with the states eliminated."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.mpc.lqr import invariant_set, room
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.matrices import powers


@dataclass(frozen=True, eq=False)
class Prediction:
    """Linear maps from z = (x₀, v₀ … v_{T−1}) to each state and input, where uᵢ = feedback · xᵢ + vᵢ.

    All are deviations from the set point.
    """

    problem: Problem
    states: list[Ball]
    inputs: list[Ball]

    @staticmethod
    def of(problem: Problem, horizon: int, feedback: Array | None = None) -> "Prediction":
        n, m = problem.states, problem.inputs
        K = Ball(np.zeros((m, n)) if feedback is None else feedback)
        free = powers(problem.A + problem.B @ K, horizon)
        forced = [power @ problem.B for power in free]
        states = [
            Ball.join([free[i], *reversed(forced[:i]), np.zeros((n, m * (horizon - i)))], axis=1)
            for i in range(horizon + 1)
        ]
        inputs = [K @ states[i] + np.eye(m, n + m * horizon, n + m * i) for i in range(horizon)]
        return Prediction(problem, states, inputs)

    def cost(self, terminal_weight: Array) -> Ball:
        """W such that the trajectory costs ½ zᵀWz."""
        W = self.states[-1].T @ terminal_weight @ self.states[-1]
        for x, u in zip(self.states, self.inputs, strict=False):
            W = W + x.T @ self.problem.Q @ x + u.T @ self.problem.R @ u
        return W

    def state_limits(self) -> tuple[Ball, Ball]:
        """(C, d) such that C z ≤ d says that x₀ … x_{T−1} meet their limits, and x_T the terminal set."""
        problem = self.problem
        sets = [problem.state_set] * len(self.inputs)
        if problem.terminal_set == "lqr":
            sets.append(invariant_set(problem))
        rows = [limits.F @ x for limits, x in zip(sets, self.states, strict=False)]
        return Ball.join(rows), Ball.join([room(limits, problem.x_eq) for limits in sets])
