"""Predicted trajectories and their cost, with the states eliminated."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, MpcDesign
from nncodegen.mpc.lqr import invariant_set
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.trusted.rigorous.matrices import powers


@dataclass(frozen=True, eq=False)
class Prediction:
    """Linear maps from z = (x₀, v₀ … v_{T−1}) to each state and input, where uᵢ = feedback · xᵢ + vᵢ.

    All are deviations from the set point.
    """

    design: MpcDesign
    states: list[Ball]
    inputs: list[Ball]

    @staticmethod
    def of(design: MpcDesign, horizon: int, feedback: Array | None = None) -> "Prediction":
        """Over so many steps, each with variables of its own. With no feedback, those are the inputs."""
        n, m = design.states, design.inputs
        K = Ball(np.zeros((m, n)) if feedback is None else feedback)
        free = powers(design.A + design.B @ K, horizon)
        forced = [power @ design.B for power in free]
        states = [
            Ball.join([free[i], *reversed(forced[:i]), np.zeros((n, m * (horizon - i)))], axis=1)
            for i in range(horizon + 1)
        ]
        inputs = [K @ states[i] + np.eye(m, n + m * horizon, n + m * i) for i in range(horizon)]
        return Prediction(design, states, inputs)

    @staticmethod
    def planned(design: MpcDesign, feedback: Array) -> "Prediction":
        """Over the design's horizon. An input that is held has no variables."""
        (n, m), moves = design.B.shape, design.moves
        first = sum(step == place for place, step in enumerate(moves))
        begun, more = Prediction.of(design, first, feedback), m * (len(moves) - first)
        states, inputs = (
            [Ball.join([each, np.zeros((each.shape[0], more))], axis=1) for each in maps]
            for maps in (begun.states, begun.inputs)
        )
        holding = Ball(np.vstack([np.hstack([design.A, design.B]), np.eye(m, n + m, n)]))
        for place, end in enumerate([*moves[first:], design.horizon], first):
            last, held = Ball.join([states[-1], inputs[-1]]), end - len(inputs)
            states += [power[:n] @ last for power in powers(holding, held)[1:]]
            inputs += inputs[-1:] * held
            if end < design.horizon:
                inputs.append(feedback @ states[-1] + np.eye(m, last.shape[1], n + m * place))
                states.append(design.A @ states[-1] + design.B @ inputs[-1])
        return Prediction(design, states, inputs)

    def cost(self, terminal_weight: Array) -> Ball:
        """W such that the trajectory costs ½ zᵀWz."""
        W = self.states[-1].T @ terminal_weight @ self.states[-1]
        for x, u in zip(self.states, self.inputs, strict=False):
            W = W + x.T @ self.design.Q @ x + u.T @ self.design.R @ u
            if (N := self.design.cross_weight) is not None:
                W = W + x.T @ N @ u + u.T @ N.T @ x
        return W

    def state_limits(self) -> tuple[Ball, Ball]:
        """(C, d) such that C z ≤ d says that x₀ … x_{T−1} meet their limits, and x_T the terminal set.

        The limits on states and inputs together come last.
        """
        design = self.design
        sets = [design.state_set] * len(self.inputs)
        if design.terminal_set == "lqr":
            sets.append(invariant_set(design))
        rows = [limits.F @ x for limits, x in zip(sets, self.states, strict=False)]
        ends = [clearance(limits, design.x_eq) for limits in sets]
        if joint := design.joint_set:
            rows += [joint.F @ Ball.join([x, u]) for x, u in zip(self.states, self.inputs, strict=False)]
            ends += [clearance(joint, design.set_point)] * len(self.inputs)
        return Ball.join(rows), Ball.join(ends)
