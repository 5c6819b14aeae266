"""The MPC over the region to be certified, in coordinates free of the user's units."""

from functools import cached_property

import numpy as np

from nncodegen.certify.levels import lqr_level, mpc_levels
from nncodegen.certify.region import sample_level
from nncodegen.model import Array, InputError, Layer, Network, Problem
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import room
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.numerics.matrices import whitening
from nncodegen.numerics.support import half_widths
from nncodegen.train.samples import AT_LIMIT, Samples
from nncodegen.train.weights import Weights, forward, rescaled, with_ones

FULL_SCALE = 0.75
"""Each unit's largest value over the region: with some room to spare, it fills a power-of-two range."""


def _single(values: Array) -> Array:
    return values.astype(np.float32).astype(np.float64)


class Teacher:
    """States are x = x_eq + shape · y, with y of unit covariance over the region, and u = u_eq + scale · v.

    `level` is the largest level on which the MPC itself is seen to lower the cost.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self.problem, self.rng, self.mpc = problem, rng, ReferenceMpc(problem)
        levels = mpc_levels(problem)
        self.cost, self.largest = levels.cost, levels.largest
        widths = half_widths(problem.input_set, problem.u_eq)
        self.scale = widths if problem.input_set.is_box else np.full(problem.inputs, widths.max())
        self.limits = problem.input_set.F * self.scale / room(problem.input_set, problem.u_eq).mid[:, None]

        round_shape, self.linear_level = whitening(self.cost.P), min(lqr_level(problem), self.largest)
        small = 1e-3 * np.sqrt(self.linear_level) * round_shape
        self.gain = np.linalg.solve(small.T, self.plans(small.T)[:, 0]).T
        if np.abs(np.linalg.eigvals(problem.A + problem.B @ self.gain)).max() >= 1:
            advice = 'set terminal_cost = "lqr", or lengthen the horizon'
            raise InputError("mpc", f"this MPC does not stabilise the set point, so no copy will; {advice}")

        self.level = self._level_of_decrease()
        inside = np.linalg.solve(round_shape, sample_level(self.cost, self.level, 1000, rng, False).T)
        spread, axes = np.linalg.eigh(inside @ inside.T / inside.shape[1])
        self.shape = round_shape @ axes * np.sqrt(np.maximum(spread, 1e-6 * spread.max()))
        self.unshape = np.linalg.solve(np.linalg.solve(round_shape, self.shape), np.linalg.inv(round_shape))

    def plans(self, x: Array) -> Array:
        """The MPC's plans, in deviations. Where it is infeasible, the first input of the input-limited plan."""
        plans = self.mpc.solve(self.problem.x_eq + x).plans - self.problem.u_eq
        lost = np.isnan(plans[:, 0, 0])
        if lost.any():
            plans[lost, 0] = self._stand_in.plan(x[lost])[:, : self.problem.inputs]
        return plans

    @cached_property
    def _stand_in(self) -> InputLimitedCost:
        return self.cost if self.cost.horizon else InputLimitedCost(self.problem, 1)

    def _level_of_decrease(self) -> float:
        """An MPC with its own terminal weight need not lower this cost at all; the largest level stands in."""
        problem, rng = self.problem, self.rng

        def rises(x: Array) -> tuple[Array, Array]:
            now = self.cost(x)
            return now, self.cost(x @ problem.A.T + self.plans(x)[:, 0] @ problem.B.T) / now

        edge = sample_level(self.cost, self.largest, 1500, rng, True)
        shrink = (self.linear_level / self.largest / 4) ** (rng.uniform(size=(len(edge), 1)) ** 2 / 2)
        x = np.vstack([edge[:500], edge * shrink])
        for spread in np.geomspace(0.2, 0.01, 10):
            now, ratio = rises(x)
            lowest = np.lexsort((-ratio, np.where(ratio >= 1, now, np.inf)))[:10]
            least = now[lowest[0]] if ratio[lowest[0]] >= 1 else self.largest
            around = np.repeat(x[lowest], 30, axis=0)
            noise = edge[rng.integers(len(edge), size=len(around))] * np.sqrt(least / self.largest)
            x = np.vstack([x[lowest], self._within(around + spread * noise, self.largest)])
        return float(least if least > self.linear_level / 2 else self.largest)

    def _within(self, x: Array, level: float) -> Array:
        """V(t x) ≤ t² V(x) for t ≤ 1, since a shrunken plan stays admissible."""
        return np.asarray(x / np.sqrt(np.maximum(self.cost(x) / level, 1.0))[:, None])

    def pulled_in(self, states: Array) -> Array:
        return self._within(states @ self.shape.T, self.level) @ self.unshape.T

    def scaled(self, user_states: Array) -> Array:
        return (user_states - self.problem.x_eq) @ self.unshape.T

    def label(self, states: Array, importance: float = 1.0) -> Samples:
        chunks = np.array_split(states @ self.shape.T, 1 + len(states) // 2000)
        inputs = np.vstack([self.plans(chunk)[:, 0] for chunk in chunks]) / self.scale
        return Samples(states, inputs, np.full(len(states), importance), self.limits)

    def draw(self, count: int) -> Samples:
        """About `count` samples: on the edge, throughout, near the set point, and where an input is free."""
        rng, n = self.rng, self.problem.states
        edge = sample_level(self.cost, self.level, count // 8, rng, True) @ self.unshape.T
        edge = np.vstack([edge, self.pulled_in(-edge)])
        nearest = 0.3 * np.sqrt(self.linear_level / self.largest)
        radius = rng.uniform(size=(len(edge), 1))
        kind = rng.integers(4, size=radius.shape)
        drawn = self.label(edge * np.choose(kind, [1.0, radius ** (1 / n), radius, nearest**radius]))
        # Most of a large region saturates, and says little. Steps from the rest stay near the free band.
        while len(drawn) < count:
            free = np.flatnonzero(drawn.saturated.sum(axis=1) < self.problem.inputs)
            sizes = np.linalg.norm(drawn.states[free], axis=1)
            starts = drawn.states[rng.choice(free, count // 4, p=sizes / sizes.sum())]
            steps = rng.normal(size=starts.shape) * np.linalg.norm(starts, axis=1, keepdims=True) / np.sqrt(n)
            moved = self.label(self.pulled_in(starts * 1.1 + 0.35 * steps))
            drawn += moved[
                (moved.saturated.sum(axis=1) < self.problem.inputs) | (rng.random(len(moved)) < 0.4)
            ]
        return drawn[rng.permutation(len(drawn))[:count]]

    def anchors(self) -> Samples:
        """Points well inside the MPC's linear piece, weighted so that their relative error counts."""
        n = self.problem.states
        axes = np.vstack([np.linalg.qr(self.rng.normal(size=(n, n)))[0] for _ in range(3)])
        x = np.vstack([axes, -axes, np.zeros(n)]) @ whitening(self.cost.P).T
        return self.label(0.3 * np.sqrt(2 * self.linear_level) * x @ self.unshape.T, importance=12.0)

    @property
    def scaled_gain(self) -> Array:
        return np.asarray(self.gain @ self.shape / self.scale[:, None])

    def kinks(self, states: Array) -> Array:
        """Planes (normal, offset) on which some planned input reaches a limit: where the law bends."""
        usage = (self.plans(states @ self.shape.T) / self.scale) @ self.limits.T
        planes = [np.zeros((0, states.shape[1] + 1))]
        for column in usage.reshape(len(states), -1).T:
            near = (column > 0.3) & (column < AT_LIMIT)
            if near.sum() > 4 * states.shape[1] and (column >= AT_LIMIT).any():
                planes.append(np.linalg.lstsq(with_ones(states[near]), column[near] - 1)[0][None])
        return np.vstack(planes)

    def network(self, weights: Weights, states: Array) -> Network:
        """In the user's coordinates and in float32, with each unit's range over `states` set to `FULL_SCALE`."""
        for depth, read in enumerate(forward(weights, states)[0][1:]):
            largest = read[:, :-1].max(axis=0)
            weights = rescaled(weights, depth, FULL_SCALE / np.where(largest > 1e-3, largest, FULL_SCALE))
        pairs = [(layer[:, :-1], layer[:, -1]) for layer in weights]
        for depth in reversed(range(len(pairs) - 1)):
            # Readers drop a unit that nothing reads, and the file must have the hash that is certified.
            used = np.asarray(_single(pairs[depth + 1][0]).any(axis=0))
            used[0] |= not used.any()
            pairs[depth] = pairs[depth][0][used], pairs[depth][1][used]
            pairs[depth + 1] = pairs[depth + 1][0][:, used], pairs[depth + 1][1]
        first = _single(pairs[0][0] @ self.unshape)
        pairs[0] = first, pairs[0][1] - first @ self.problem.x_eq
        pairs[-1] = pairs[-1][0] * self.scale[:, None], pairs[-1][1] * self.scale + self.problem.u_eq
        return Network(tuple(Layer(_single(weight), _single(bias)) for weight, bias in pairs))
