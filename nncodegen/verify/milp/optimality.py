"""The MPC's plans, their cost and their optimality conditions. The states stay as variables, for conditioning."""

import numpy as np

from nncodegen.model import Array, MpcDesign
from nncodegen.mpc.lqr import invariant_set, solve_lqr
from nncodegen.verify.milp.encodings import Encoder, Signal, centred
from nncodegen.verify.milp.mixed_integer import Rows


def _root(weight: Array) -> Array:
    values, vectors = np.linalg.eigh(weight)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))).T)


class Plan:
    """Any admissible inputs over a horizon, and the states that they lead to."""

    def __init__(
        self, encoder: Encoder, design: MpcDesign, x: Signal, horizon: int, state_limits: bool
    ) -> None:
        self.encoder, self.design = encoder, design
        self.input_set = centred(design.input_set, design.u_eq)
        self.states, self.inputs = [x], [encoder.free(design.inputs) for _ in range(horizon)]
        for u in self.inputs:
            successor = encoder.free(design.states)
            encoder.zero(self.states[-1].mapped(design.A) + u.mapped(design.B) - successor)
            self.states.append(successor)
        self.input_slacks = [encoder.within(u, self.input_set) for u in self.inputs]
        self.sets = {k: centred(design.state_set, design.x_eq) for k in range(1, horizon) if state_limits}
        if state_limits and design.terminal_set == "lqr":
            self.sets[horizon] = centred(invariant_set(design), design.x_eq)
        self.state_slacks = {k: encoder.within(self.states[k], limits) for k, limits in self.sets.items()}

    def cost_at_most(self, level: float) -> None:
        """Bounds the cost with the LQR terminal weight: by Riccati's identity, ½xᵀPx + ½ Σ ‖u − Kx‖²_G."""
        lqr, program = solve_lqr(self.design), self.encoder.program
        parts = [_root(lqr.P) @ self.states[0].value]
        parts += [
            _root(lqr.G) @ (u.value - lqr.K @ x.value) for x, u in zip(self.states, self.inputs, strict=False)
        ]
        scaled = Rows.stack(parts) * (2 * level) ** -0.5
        ball = program.variables(len(scaled), -1.0, 1.0)
        program.zero(ball - scaled)
        program.balls.append(ball)

    def optimal_input(self) -> Signal:
        """Adds the KKT conditions of the user's MPC, and gives its first input."""
        encoder, design, limits = self.encoder, self.design, self.input_set
        weight = solve_lqr(design).P if design.terminal_weight is None else design.terminal_weight
        pull, bounded = self.states[-1].mapped(weight), True
        for k in reversed(range(len(self.inputs))):
            if k + 1 in self.sets:
                rows, weights = self.sets[k + 1], encoder.multipliers(self.state_slacks[k + 1])
                pull, bounded = (
                    pull + weights.mapped(rows.F.T / rows.g),
                    bounded and not weights.value.terms.any(),
                )
            costate = encoder.free(design.states)
            encoder.zero(costate - pull)
            gradient = self.inputs[k].mapped(design.R) + costate.mapped(design.B.T)
            most = self._largest_multipliers(gradient, self.inputs[k]) if bounded else None
            encoder.zero(
                gradient + encoder.multipliers(self.input_slacks[k], most).mapped(limits.F.T / limits.g)
            )
            pull = self.states[k].mapped(design.Q) + costate.mapped(design.A.T)
        return self.inputs[0]

    def _largest_multipliers(self, gradient: Signal, u: Signal) -> Array:
        """The multipliers of the rows F/g sum to −gradientᵀu. In a box, each balances one entry of the gradient.

        Where a later state limit can act, the gradient has no bound, and indicators take the place of big-M.
        """
        limits, ranges = self.input_set, self.encoder.program.ranges
        steepest = np.abs(ranges(gradient.value)).max(axis=0)
        if limits.is_box:
            return np.asarray(limits.g * np.where(limits.F != 0, steepest, 0.0).max(axis=1))
        return np.full(len(limits.g), steepest @ np.abs(ranges(u.value)).max(axis=0))


def limits_idle(design: MpcDesign, level: float) -> bool:
    """Whether no plan that costs at most `level` meets a state limit after its first state, or the terminal set.

    Such plans fill an ellipsoid in (x, u − Kx), so each predicted state lies in one with a known shape.
    """
    lqr = solve_lqr(design)
    closed, shape = design.A + design.B @ lqr.K, np.linalg.inv(lqr.P)
    sets = [design.state_set for _ in range(design.horizon - 1)]
    if design.terminal_set == "lqr":
        sets.append(invariant_set(design))
    for limits in (centred(each, design.x_eq) for each in sets):
        shape = closed @ shape @ closed.T + design.B @ np.linalg.solve(lqr.G, design.B.T)
        if (2 * level * (limits.F @ shape * limits.F).sum(axis=1) > limits.g**2 * (1 - 1e-9)).any():
            return False
    return True
