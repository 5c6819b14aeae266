"""A claim for `rigorous.lifting`, and the scales that make the search for its multipliers independent of units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncodegen.model import Array, Controller
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.trusted.rigorous.ball import Ball, rounding
from nncodegen.trusted.rigorous.lifting import LiftedLoop, Multipliers, decrease_holds, disturbance_cost
from nncodegen.trusted.rigorous.matrices import whitening
from nncodegen.verify.search.recording import REPLAY_MARGIN

DISTURBANCE_SHARE = 0.8
"""The share of the slack that pays for the disturbances."""
LEAST_FALL = 0.03
"""1 − rate, as a share of the LQR loop's decay. A rate near 1 gives the largest level."""
MOST_FALL, MOST_YOUNG_INVERSE = 0.9, 1e9
"""They keep the rate and Young's ε away from zero, however large or small the disturbances are."""
LEAST_DECAY = 0.02
"""As a share of the decay of the LQR loop's slowest mode."""
SPREAD_SAMPLES, LEAST_SPREAD, LEAST_EFFECT = 64, 1e-3, 0.05
"""For the scales of the units. The floors keep an idle unit from getting an extreme one."""


def lqr_decay(cost: InputLimitedCost) -> float:
    """The least share of its cost that the LQR loop loses in a step, but not far below that of its slowest mode."""
    design, lqr = cost.design, solve_lqr(cost.design)
    closed, T = design.A + design.B @ lqr.K, whitening(lqr.P)
    least = 1 - np.linalg.norm(np.linalg.solve(T, closed @ T), 2) ** 2
    return float(max(least, LEAST_DECAY * (1 - np.abs(np.linalg.eigvals(closed)).max() ** 2)))


def easiest_rate(cost: InputLimitedCost, generators: Array, pivot: float) -> float:
    """The rate to claim with the slack (1 − rate) · pivot. Large disturbances need more slack, and so a lower rate."""
    for_disturbances = float(
        np.sqrt(disturbance_cost(cost.W, generators).upper / (DISTURBANCE_SHARE * pivot))
    )
    return float(1 - min(max(LEAST_FALL * lqr_decay(cost), for_disturbances), MOST_FALL))


@dataclass(frozen=True, eq=False)
class LiftedInequality:
    """V(x⁺) ≤ rate · V(x) + slack wherever V(x) ≤ level, for the loop of `LiftedLoop`."""

    controller: Controller
    transition: Array
    generators: Array
    cost: InputLimitedCost
    level: float
    rate: float
    slack: float

    @cached_property
    def young(self) -> float:
        """The ε at which the disturbances use up their share of the slack, or 1 if that is not enough."""
        return float(
            1
            / np.clip(
                DISTURBANCE_SHARE * self.slack / disturbance_cost(self.cost.W, self.generators).upper - 1,
                1,
                MOST_YOUNG_INVERSE,
            )
        )

    @property
    def loop(self) -> LiftedLoop:
        """As the trusted check takes it."""
        return LiftedLoop(self.controller, self.transition, self.generators, self.cost.W, self.cost.horizon)

    def is_proved_by(self, multipliers: Multipliers) -> bool:
        """The trusted check, with a margin for a machine that rounds W and the generators differently."""
        W = self.cost.W
        blurred = Ball(W.mid, REPLAY_MARGIN * W.radius + rounding(16) * np.abs(W.mid))
        loop = self.loop._replace(W=blurred, generators=self.generators * (1 + 1e-9))
        return decrease_holds(loop, self.level, self.rate, self.slack, multipliers)

    def fact_scales(self) -> Array:
        """A factor on each fact, in the order of `lift`, that evens out the sizes of the multipliers."""
        cost, design = self.cost, self.cost.design
        H, inputs = cost.qp.H.mid, np.sqrt(np.diag(design.R + design.B.T @ cost.P @ design.B))
        plan = (np.diag(H) / np.diag(np.linalg.inv(H))) ** 0.25
        units = [np.tile(scales, 2) for scales in self._unit_scales(inputs)]
        scales = np.concatenate([*units, *[2 * inputs] * 4, *[plan, 1 / plan, 1 / plan, plan] * 2])
        return np.append(1.0, scales * np.sqrt(3 / self.level))

    def _unit_scales(self, input_scales: Array) -> list[Array]:
        """For each hidden layer: each unit's inverse spread, raised with its effect on the cost."""
        loop, (*hidden, last) = self.controller.loop, self.controller.network.layers
        moves = np.random.default_rng(0).normal(size=(SPREAD_SAMPLES, loop.states)) @ whitening(self.cost.P).T
        reach = np.sqrt(2 * self.level / loop.states)
        read, spreads = loop.x_eq + reach * np.vstack([moves, -moves]), []
        for layer in hidden:
            sums = read @ layer.weight.T + layer.bias
            read, spread = np.maximum(sums, 0.0), sums.std(axis=0) / reach
            spreads.append(np.maximum(spread, LEAST_SPREAD * spread.max()) if spread.any() else 1 + spread)
        effect, scales = input_scales[:, None] * last.weight, list[Array]()
        for layer, spread in zip(hidden[::-1], spreads[::-1], strict=True):
            gain = np.maximum(np.linalg.norm(effect, axis=0) * spread, LEAST_EFFECT)
            scales.insert(0, np.maximum(gain**0.25, gain / 3) / spread)
            effect = effect @ layer.weight
        return scales

    def at_set_point(self, size: int) -> Array:
        """ξ for x = 0."""
        loop, layers = self.controller.loop, self.controller.network.layers
        read, values = loop.x_eq, [np.ones(1), np.zeros(loop.states)]
        for layer in layers[:-1]:
            read = np.maximum(layer.weight @ read + layer.bias, 0.0)
            values.append(read)
        known = np.concatenate(values)
        return np.pad(known, (0, size - len(known)))
