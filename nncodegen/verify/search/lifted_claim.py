"""A claim for `check.lifted`, and the scales that make the search for its multipliers independent of units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncodegen.check.lifted import decrease_holds, kick
from nncodegen.model import Array, Controller
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.numerics.ball import Ball, rounding
from nncodegen.numerics.matrices import whitening

PUSH_SHARE = 0.8
"""The share of the slack that pays for the pushes."""
LEAST_FALL = 0.03
"""1 − rate, as a share of the LQR loop's decay. A rate near 1 gives the largest level."""


def lqr_decay(cost: InputLimitedCost) -> float:
    """The least share of its cost that the LQR loop loses in a step, but not far below that of its slowest mode."""
    problem, lqr = cost.problem, solve_lqr(cost.problem)
    closed, T = problem.A + problem.B @ lqr.K, whitening(lqr.P)
    least = 1 - np.linalg.norm(np.linalg.solve(T, closed @ T), 2) ** 2
    return float(max(least, 0.02 * (1 - np.abs(np.linalg.eigvals(closed)).max() ** 2)))


def easiest_rate(cost: InputLimitedCost, push: Array, pivot: float) -> float:
    """The rate to claim with the slack (1 − rate) · pivot. Large pushes need more slack, and so a lower rate."""
    for_pushes = float(np.sqrt(kick(cost.W, push).upper / (PUSH_SHARE * pivot)))
    return float(1 - min(max(LEAST_FALL * lqr_decay(cost), for_pushes), 0.9))


@dataclass(frozen=True, eq=False)
class Claim:
    """V(Ax + Bκ(x) + push · δ) ≤ rate · V(x) + slack wherever V(x) ≤ level and |δ| ≤ 1."""

    controller: Controller
    cost: InputLimitedCost
    push: Array
    level: float
    rate: float
    slack: float

    @cached_property
    def young(self) -> float:
        """The ε at which the pushes use up their share of the slack, or 1 if that is not enough."""
        return float(1 / np.clip(PUSH_SHARE * self.slack / kick(self.cost.W, self.push).upper - 1, 1, 1e9))

    def is_proved_by(self, multipliers: dict[str, Array]) -> bool:
        """The trusted check, with room to spare for a machine that rounds W and the pushes differently."""
        W, push = self.cost.W, self.push * (1 + 1e-9)
        blurred = Ball(W.mid, 4 * W.radius + rounding(16) * np.abs(W.mid))
        claimed = self.level, self.rate, self.slack
        return decrease_holds(self.controller, blurred, self.cost.horizon, push, *claimed, multipliers)

    def fact_scales(self) -> Array:
        """A factor on each fact, in the order of `lift`, that evens out the sizes of the multipliers."""
        cost, problem = self.cost, self.controller.problem
        H, inputs = cost.qp.H.mid, np.sqrt(np.diag(problem.R + problem.B.T @ cost.P @ problem.B))
        plan = (np.diag(H) / np.diag(np.linalg.inv(H))) ** 0.25
        units = [np.tile(scales, 2) for scales in self._unit_scales(inputs)]
        scales = np.concatenate([*units, *[2 * inputs] * 4, *[plan, 1 / plan, 1 / plan, plan] * 2])
        return np.append(1.0, scales * np.sqrt(3 / self.level))

    def _unit_scales(self, input_scales: Array) -> list[Array]:
        """For each hidden layer: each unit's inverse spread, raised with its effect on the cost."""
        problem, (*hidden, last) = self.controller.problem, self.controller.network.layers
        moves = np.random.default_rng(0).normal(size=(64, problem.states)) @ whitening(self.cost.P).T
        reach = np.sqrt(2 * self.level / problem.states)
        read, spreads = problem.x_eq + reach * np.vstack([moves, -moves]), []
        for layer in hidden:
            sums = read @ layer.weight.T + layer.bias
            read, spread = np.maximum(sums, 0.0), sums.std(axis=0) / reach
            spreads.append(np.maximum(spread, 1e-3 * spread.max()) if spread.any() else 1 + spread)
        effect, scales = input_scales[:, None] * last.weight, list[Array]()
        for layer, spread in zip(hidden[::-1], spreads[::-1], strict=True):
            gain = np.maximum(np.linalg.norm(effect, axis=0) * spread, 0.05)
            scales.insert(0, np.maximum(gain**0.25, gain / 3) / spread)
            effect = effect @ layer.weight
        return scales

    def at_set_point(self, size: int) -> Array:
        """ξ for x = 0."""
        problem, layers = self.controller.problem, self.controller.network.layers
        read, values = problem.x_eq, [np.ones(1), np.zeros(problem.states)]
        for layer in layers[:-1]:
            read = np.maximum(layer.weight @ read + layer.bias, 0.0)
            values.append(read)
        known = np.concatenate(values)
        return np.pad(known, (0, size - len(known)))
