"""The MPC over the region to be certified, in coordinates free of the user's units."""

import time
from collections.abc import Callable
from functools import cached_property

import numpy as np

from nncodegen.model import Array, Layer, Network, Problem
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.numerics.support import half_widths
from nncodegen.prove.lyapunov.effort import sampling_share
from nncodegen.prove.lyapunov.levels import lqr_level, mpc_levels
from nncodegen.prove.lyapunov.region import sample_level
from nncodegen.training.designed import require_stabilising
from nncodegen.training.lyapunov.samples import AT_LIMIT, Samples
from nncodegen.training.lyapunov.settings import Sampling
from nncodegen.training.weights import (
    FULL_SCALE,
    IDLE,
    Weights,
    forward,
    rescaled,
    single_precision,
    with_ones,
)
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.trusted.rigorous.matrices import whitening
from nncodegen.verify.query import UNLIMITED, Budget


class Teacher:
    """States are x = x_eq + shape · y, with y of unit covariance over the region, and u = u_eq + scale · v.

    `level` is the largest level on which the MPC itself is seen to lower the cost.
    """

    def __init__(self, problem: Problem, rng: np.random.Generator, budget: Budget = UNLIMITED) -> None:
        self.problem, self.rng, self.budget, self._mpc = problem, rng, budget, ReferenceMpc(problem.design)
        levels = mpc_levels(problem)
        self.cost, self.largest = levels.cost, levels.largest
        widths = half_widths(problem.input_set, problem.u_eq)
        self.scale = widths if problem.input_set.is_box else np.full(problem.inputs, widths.max())
        self.limits = (
            problem.input_set.F * self.scale / clearance(problem.input_set, problem.u_eq).mid[:, None]
        )

        round_shape, self.linear_level = whitening(self.cost.P), min(lqr_level(problem.design), self.largest)
        small = Sampling.GAIN_RADIUS * np.sqrt(self.linear_level) * round_shape
        self.gain = np.linalg.solve(small.T, self.plans(small.T)[:, 0]).T
        require_stabilising(problem.design.A + problem.design.B @ self.gain)

        self.thrift = self._thrift()
        self.level = self._level_of_decrease()
        count = max(self.affordable(Sampling.SHAPE_SAMPLES), 4 * problem.states)
        inside = np.linalg.solve(round_shape, sample_level(self.cost, self.level, count, rng, False).T)
        spread, axes = np.linalg.eigh(inside @ inside.T / inside.shape[1])
        self.shape = round_shape @ axes * np.sqrt(np.maximum(spread, Sampling.FLATTEST * spread.max()))
        self.unshape = np.linalg.solve(np.linalg.solve(round_shape, self.shape), np.linalg.inv(round_shape))

    def _thrift(self) -> float:
        """The share of the usual samples that is drawn: less for long plans, and less with little time."""
        share = sampling_share(self.problem.design)
        if self.budget.deadline == np.inf:
            return share
        x = sample_level(self.cost, self.largest, Sampling.TIMED_SOLVES, np.random.default_rng(0), True)
        self.plans(x[:1])  # the first call sets the solver up
        started = time.monotonic()
        self.plans(x), self.cost(x)
        seconds = (time.monotonic() - started + 1e-9) / (2 * len(x))
        return min(share, Sampling.START_SHARE * self.budget.remaining / (Sampling.SOLVES_TO_START * seconds))

    def affordable(self, count: int, least: int = Sampling.FEWEST) -> int:
        """How many of so many samples the time and the plan's length allow."""
        return min(count, max(least, int(count * self.thrift)))

    def _optimal(self, x: Array) -> Array:
        """The MPC's plans, in deviations; NaN where it is infeasible."""
        problem, cost = self.problem, self.cost
        plans, unknown = np.zeros((len(x), problem.horizon, problem.inputs)), np.ones(len(x), np.bool_)
        if cost.has_long_plans and cost.horizon == problem.horizon and problem.design.is_lqr_at_set_point:
            # An input-limited plan that meets the other limits is the MPC's, and is far quicker to find.
            quick, (rows, limits) = cost.plan(x), self._state_limits
            plans, unknown = quick.reshape(plans.shape), (np.hstack([x, quick]) @ rows.T > limits).any(axis=1)
        if unknown.any():
            plans[unknown] = self._mpc.solve(problem.x_eq + x[unknown]).plans - problem.u_eq
        return plans

    @cached_property
    def _state_limits(self) -> tuple[Array, Array]:
        rows, limits = self.cost.prediction.state_limits()
        return rows.mid, limits.mid

    def mpc(self, states: Array) -> Array:
        """The MPC's input for each state, in the user's coordinates; NaN where it is infeasible."""
        return np.asarray(self.problem.u_eq + self._optimal(states - self.problem.x_eq)[:, 0])

    def input_limited(self, x: Array) -> Array:
        """The first input of the plan that ignores the state limits."""
        return self._stand_in.plan(x)[:, : self.problem.inputs]

    def plans(self, x: Array) -> Array:
        """The MPC's plans, in deviations. Where it is infeasible, the first input of the input-limited plan."""
        plans = self._optimal(x)
        lost = np.isnan(plans[:, 0, 0])
        if lost.any():
            plans[lost, 0] = self.input_limited(x[lost])
        return plans

    @cached_property
    def _stand_in(self) -> InputLimitedCost:
        return self.cost if self.cost.horizon else InputLimitedCost(self.problem.design, 1)

    def _level_of_decrease(self) -> float:
        """An MPC with its own terminal weight need not lower this cost at all; the largest level stands in."""
        problem, rng = self.problem, self.rng

        def rises(x: Array) -> tuple[Array, Array]:
            now = self.cost(x)
            return now, self.cost(problem.design.next_deviation(x, self.plans(x)[:, 0])) / now

        edge = sample_level(self.cost, self.largest, self.affordable(Sampling.DECREASE_SAMPLES), rng, True)
        shrink = (self.linear_level / self.largest / 4) ** (rng.uniform(size=(len(edge), 1)) ** 2 / 2)
        x = np.vstack([edge[: len(edge) // 3], edge * shrink])
        for spread in Sampling.DECREASE_SPREADS:
            now, ratio = rises(x)
            lowest = np.lexsort((-ratio, np.where(ratio >= 1, now, np.inf)))[: Sampling.FOLLOWED]
            least = now[lowest[0]] if ratio[lowest[0]] >= 1 else self.largest
            if not self.budget.proceed():
                break
            around = np.repeat(
                x[lowest], self.affordable(Sampling.DECREASE_CLOUD) // Sampling.FOLLOWED, axis=0
            )
            noise = edge[rng.integers(len(edge), size=len(around))] * np.sqrt(least / self.largest)
            x = np.vstack([x[lowest], self._within(around + spread * noise, self.largest)])
        return float(least if least > self.linear_level / 2 else self.largest)

    def _within(self, x: Array, level: float) -> Array:
        """V(t x) ≤ t² V(x) for t ≤ 1, since a shrunken plan stays admissible."""
        return np.asarray(x / np.sqrt(np.maximum(self.cost(x) / level, 1.0))[:, None])

    def pulled_in(self, states: Array) -> Array:
        """Scaled states, each moved towards the set point until it is in the region."""
        return self._within(states @ self.shape.T, self.level) @ self.unshape.T

    def scaled(self, user_states: Array) -> Array:
        """The y of each x."""
        return (user_states - self.problem.x_eq) @ self.unshape.T

    def label(self, states: Array, importance: float = 1.0) -> Samples:
        """Scaled states, with the MPC's inputs there."""
        chunks = np.array_split(states @ self.shape.T, 1 + len(states) // Sampling.LABELLED_AT_ONCE)
        inputs = np.vstack([self.plans(chunk)[:, 0] for chunk in chunks]) / self.scale
        return Samples(states, inputs, np.full(len(states), importance), self.limits)

    def draw(self, count: int) -> Samples:
        """About `count` samples: on the edge, throughout, near the set point, and where an input is free."""
        rng, n = self.rng, self.problem.states
        edge = sample_level(self.cost, self.level, count // 8, rng, True) @ self.unshape.T
        edge = np.vstack([edge, self.pulled_in(-edge)])
        nearest = Sampling.WELL_INSIDE * np.sqrt(self.linear_level / self.largest)
        radius = rng.uniform(size=(len(edge), 1))
        kind = rng.integers(4, size=radius.shape)
        drawn = self.label(edge * np.choose(kind, [1.0, radius ** (1 / n), radius, nearest**radius]))
        # Most of a large region saturates, and says little. Steps from the rest stay near the free band.
        while len(drawn) < count and self.budget.proceed(len(drawn)):
            free = np.flatnonzero(drawn.saturated.sum(axis=1) < self.problem.inputs)
            free = free if len(free) else np.arange(len(drawn))
            sizes = np.linalg.norm(drawn.states[free], axis=1)
            starts = drawn.states[rng.choice(free, count // 4, p=sizes / sizes.sum())]
            steps = rng.normal(size=starts.shape) * np.linalg.norm(starts, axis=1, keepdims=True) / np.sqrt(n)
            moved = self.label(self.pulled_in(starts * Sampling.OUTWARD + Sampling.WANDER * steps))
            is_free = moved.saturated.sum(axis=1) < self.problem.inputs
            drawn += moved[is_free | (rng.random(len(moved)) < Sampling.KEPT_SATURATED)]
        return drawn[rng.permutation(len(drawn))[:count]]

    def anchors(self) -> Samples:
        """Points well inside the MPC's linear piece, weighted so that their relative error counts."""
        n = self.problem.states
        axes = np.vstack(
            [np.linalg.qr(self.rng.normal(size=(n, n)))[0] for _ in range(Sampling.ANCHOR_FRAMES)]
        )
        x = np.vstack([axes, -axes, np.zeros(n)]) @ whitening(self.cost.P).T
        x = Sampling.WELL_INSIDE * np.sqrt(2 * self.linear_level) * x
        return self.label(x @ self.unshape.T, Sampling.ANCHOR_IMPORTANCE)

    @property
    def scaled_gain(self) -> Array:
        """The linear law from y to v."""
        return np.asarray(self.gain @ self.shape / self.scale[:, None])

    def kinks(self, states: Array) -> Array:
        """Planes (normal, offset) on which some planned input reaches a limit: the law's kinks."""
        usage = (self.plans(states @ self.shape.T) / self.scale) @ self.limits.T
        planes = [np.zeros((0, states.shape[1] + 1))]
        for column in usage.reshape(len(states), -1).T:
            near = (column > Sampling.NEAR_LIMIT) & (column < AT_LIMIT)
            if near.sum() > 4 * states.shape[1] and (column >= AT_LIMIT).any():
                planes.append(np.linalg.lstsq(with_ones(states[near]), column[near] - 1)[0][None])
        return np.vstack(planes)

    def network(self, weights: Weights, states: Array) -> Network:
        """In the user's coordinates and in float32, with each unit's range over `states` set to `FULL_SCALE`."""
        for depth, read in enumerate(forward(weights, states)[0][1:]):
            largest = read[:, :-1].max(axis=0)
            weights = rescaled(weights, depth, FULL_SCALE / np.where(largest > IDLE, largest, FULL_SCALE))
        pairs = [(layer[:, :-1], layer[:, -1]) for layer in weights]
        for depth in reversed(range(len(pairs) - 1)):
            # Readers drop a unit that nothing reads, and the file must have the hash that is certified.
            used = np.asarray(single_precision(pairs[depth + 1][0]).any(axis=0))
            used[0] |= not used.any()
            pairs[depth] = pairs[depth][0][used], pairs[depth][1][used]
            pairs[depth + 1] = pairs[depth + 1][0][:, used], pairs[depth + 1][1]
        return self.in_user_units(pairs, single_precision)

    def in_user_units(
        self, pairs: list[tuple[Array, Array]], rounded: Callable[[Array], Array] = np.asarray
    ) -> Network:
        """The network of these (weight, bias) pairs, with the scaling folded in and every number `rounded`."""
        pairs, first = list(pairs), rounded(pairs[0][0] @ self.unshape)
        pairs[0] = first, pairs[0][1] - first @ self.problem.x_eq
        pairs[-1] = pairs[-1][0] * self.scale[:, None], pairs[-1][1] * self.scale + self.problem.u_eq
        return Network(tuple(Layer(rounded(weight), rounded(bias)) for weight, bias in pairs))
