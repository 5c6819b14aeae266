"""What a designed law does outside the region. Nothing is proved there, but it must not fall short of saturated LQR.

The linear law is the MPC's at the set point, which is the LQR law unless the terminal weight is the user's own.
"""

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, Controller
from nncodegen.model.controller import Law
from nncodegen.prove.lyapunov.region import sample_level
from nncodegen.training.degradation import RUN_AWAY
from nncodegen.training.lyapunov.samples import Samples
from nncodegen.training.lyapunov.settings import Outside
from nncodegen.training.lyapunov.teacher import Teacher
from nncodegen.verify.query import Budget


class FarField:
    """States between the region's edge and the state limits, each with the span of inputs that will do."""

    def __init__(self, teacher: Teacher) -> None:
        self.teacher, problem = teacher, teacher.problem
        self.lower, self.upper = (end - problem.x_eq for end in problem.state_set.axis_limits())
        x = self._draw(teacher.affordable(Outside.STATES))
        self.samples = self._spans(x, teacher.input_limited(x))
        self._starts: tuple[Array, int] | None = None

    def _draw(self, count: int) -> Array:
        teacher, rng = self.teacher, self.teacher.rng
        directions = max(Outside.FEWEST_RAYS, count // Outside.STATES_PER_RAY)
        edge = sample_level(teacher.cost, teacher.level, directions, rng, True)
        reach = Outside.FARTHEST * np.abs(edge).max(axis=0)
        lower, upper = np.maximum(self.lower, -reach), np.minimum(self.upper, reach)
        rays = edge[rng.integers(len(edge), size=count)]
        # All the states grow together in half of the samples, and each by a factor of its own in the others.
        powers = np.where(rng.random((count, 1)) < 0.5, rng.random((count, 1)), rng.random(rays.shape)) ** 2
        to_limits = np.where(rays > 0, upper, lower) / np.where(rays != 0, rays, 1.0)
        x = np.clip(rays * np.clip(to_limits, 1.0, Outside.FARTHEST) ** powers, lower, upper)
        x = np.vstack([x, rng.uniform(lower, upper, (count // 2, len(lower)))])
        problem = teacher.problem
        x = x[problem.state_set.contains(problem.x_eq + x) & (teacher.cost(x) > teacher.level)]
        return np.asarray(x[rng.permutation(len(x))[:count]])

    def _saturated(self, demands: Array) -> Array:
        problem = self.teacher.problem
        return np.asarray(problem.input_set.project(problem.u_eq + demands) - problem.u_eq)

    def _spans(self, x: Array, other: Array) -> Samples:
        """Samples that accept the linear law's input, the `other` one, and all between."""
        teacher, limits = self.teacher, self.teacher.problem.input_set
        demands, deviation = x @ teacher.gain.T, Outside.GAIN_TOLERANCE * np.abs(x) @ np.abs(teacher.gain.T)
        inputs, leeway = self._saturated(demands), Outside.LEEWAY * teacher.scale
        if limits.is_box:
            floor, ceiling = (end - teacher.problem.u_eq for end in limits.axis_limits())
            leeway = Outside.LEEWAY * np.where(demands > 0, ceiling, -floor)
            low = np.maximum(np.minimum(self._saturated(demands - deviation), other) - leeway, floor)
            high = np.minimum(np.maximum(self._saturated(demands + deviation), other) + leeway, ceiling)
            # A sample at a limit accepts any overshoot, so a span that reaches one is measured from there.
            inputs = np.where(high >= ceiling, ceiling, np.where(low <= floor, floor, (low + high) / 2))
            slack = np.where(
                (low <= floor) & (high >= ceiling), np.inf, np.maximum(high - inputs, inputs - low)
            )
        else:
            slack = np.abs(other - inputs) + leeway + np.linalg.norm(deviation, axis=1, keepdims=True)
        states = x @ teacher.unshape.T
        # A miss before saturation grows with the distance, and does no more harm for that.
        distance = np.linalg.norm(states, axis=1) / np.sqrt(x.shape[1] + 2)
        importance = Outside.IMPORTANCE / np.maximum(distance, 1.0)
        return Samples(states, inputs / teacher.scale, importance, teacher.limits, slack / teacher.scale)

    def _run(self, law: Law, x: Array, steps: int, budget: Budget) -> tuple[NDArray[np.bool_], int, Array]:
        """Which starts reach the linear law's own region, the steps that took, and the states on the way.

        The law reads states as the generated code does: clamped to their limits.
        """
        problem, P, level = self.teacher.problem, self.teacher.cost.P, self.teacher.linear_level
        arrived, going, last, visited = np.zeros(len(x), np.bool_), np.arange(len(x)), 0, [x[:0]]
        first = np.einsum("bi,bi->b", x @ P, x)
        for step in range(steps):
            squares = np.einsum("bi,bi->b", x @ P, x)
            arrived[going] = there = squares <= 2 * level
            last, on = step if there.any() else last, ~there & (squares < RUN_AWAY * first[going])
            x, going = x[on], going[on]
            if not len(x) or not budget.remaining:
                break
            read = np.clip(x, self.lower, self.upper)
            if step & (step - 1) == 0 or step % Outside.KEPT_EVERY == 0:
                visited.append(read)
            x = problem.loop.next_deviation(x, law(read))
        return arrived, last, np.vstack(visited)

    def _linear(self, x: Array) -> Array:
        return self._saturated(x @ self.teacher.gain.T)

    def _saved_starts(self, budget: Budget) -> tuple[Array, int]:
        if self._starts is None:
            x = self.samples.states[: Outside.STARTS] @ self.teacher.shape.T
            both = np.vstack([x, Outside.CLEARLY * x])
            arrived, steps, _ = self._run(self._linear, both, Outside.MOST_STEPS, budget)
            self._starts = x[arrived.reshape(2, -1).all(axis=0)], Outside.SLOWER * steps + Outside.EXTRA_STEPS
        return self._starts

    def shortfall(self, controller: Controller, budget: Budget) -> tuple[float, Samples]:
        """A figure that is at most 1 if the law holds its own far out, and samples that show where it does not."""
        teacher, problem, samples = self.teacher, self.teacher.problem, self.samples

        def law(x: Array) -> Array:
            return np.asarray(controller(problem.x_eq + x) - problem.u_eq)

        misses = np.abs(samples.misses(law(samples.states @ teacher.shape.T) / teacher.scale)).max(axis=1)
        share = float((misses > Outside.LEEWAY).sum() / max(1, len(samples)))
        if share > Outside.RARELY:
            return 1 + share, samples[np.argsort(-misses)[: Outside.WORST_MISSES]]
        starts, steps = self._saved_starts(budget)
        lost = starts[~self._run(law, starts, steps, budget)[0]]
        if not len(lost) or not budget.remaining:  # a run that was cut short shows nothing
            return 0.0, samples[:0]
        followed = lost[: Outside.FOLLOWED_STARTS]
        way = np.vstack([self._run(each, followed, steps, budget)[2] for each in (self._linear, law)])
        way = way[teacher.rng.permutation(len(way))[: Outside.STATES_ON_THE_WAY]]
        way = way[teacher.cost(way) > teacher.level]
        return Outside.JUST_MISSED + len(lost) / len(starts), self._spans(way, self._linear(way))
