"""Moves the bends to lower the loop's own cost and keep a margin to the limits, by gradients through whole runs."""

from typing import NamedTuple

import numpy as np

from nncodegen.model import Array
from nncodegen.training.starts.bends import Bends
from nncodegen.training.starts.course import Course
from nncodegen.verify.query import Budget

RUNS, HARD_RUNS, POOL = 96, 32, 1000
"""Of one step: fresh starts, and starts drawn from those of the pool that come nearest to a limit."""
SHORT_STEPS, SHORT_RUNS, SHORT_POOL = 6, 400, 12_000
FOCUS = 2.0
"""The hard starts are sorted, and drawn at a uniform number to this power, so that the worst come most often."""
MARGIN, PENALTY = 0.03, 0.03
"""At each step within the margin of a limit, a run pays this many times the square of the share of it that it uses."""
STEPS_PER_ROUND = 50
"""After these, the hard starts and the metric are chosen again."""
RATE, MOMENTUM, MEMORY = 0.02, 0.9, 0.99
"""Adam's. The rate is about the root mean square by which one step changes the inputs, as a share of their limits."""
LIMIT_RATE = 0.03
"""The rate is lowered until that change moves the next state by no more than this share of a limit."""
METRIC_SAMPLES, METRIC_FLOOR = 3000, 1e-3
MOST_PULL = 20.0
"""No run pulls harder than this many times the usual large one. Gradients explode where an unstable plant is lost."""
FARTHEST = 1e3
LARGEST_EXCESS = 3.0
"""Beyond this many margins, the penalty grows only in proportion."""
STIFFNESS = 1e-5
"""On the squares of the table. An enclosure widens at each undecided bend by its plane's length times its effect."""
CAUTIOUS_MARGIN, CAUTIOUS_STIFFNESS = 1.5, 2.5
"""The factors on those for each grade of caution."""
WIDEST_MARGIN, ADVERSARY_MARGIN = 0.2, 0.1
"""The vertices turn against a run that comes within the margin plus the second share of a limit."""
CLIMBERS, CLIMBING_SPREADS, CLIMBING_TRIES = 100, (0.1, 0.04, 0.015), 3


class _Slopes(NamedTuple):
    """By step and run: (y, v) and the neurons' outputs; and derivatives by their inputs, by v and by the next state."""

    both: Array
    outputs: Array
    by_neuron: Array
    by_input: Array
    by_successor: Array


class Tuning:
    """`hardest` are the starts that came nearest to a limit, and `unproved` those that troubled a proof most."""

    def __init__(self, course: Course) -> None:
        self.course, self.rng, self.steps = course, course.rng, course.steps
        moves = course.limits @ np.vstack([course.B, np.eye(len(course.scale))])
        self.short_steps = SHORT_STEPS + course.settled
        self.rate = min(RATE, LIMIT_RATE / np.abs(moves).sum(axis=1).max(initial=1e-300))
        self.hardest = self.unproved = course.starts(HARD_RUNS)

    def rolled_out(
        self, bends: Bends, y: Array, steps: int, drawn: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """By step and run: the states, the neurons' outputs, and the inputs. The disturbances are at their ends."""
        course, (weights, biases, effects) = self.course, bends.units()
        states, outputs, inputs = (
            np.empty((steps, len(y), size)) for size in (y.shape[1], len(biases), len(course.scale))
        )
        (drift, noise), drawn = (
            course.disturbances(len(y)),
            course.drawn(len(y), steps) if drawn is None else drawn,
        )
        biases, offset = biases + noise @ weights.T, noise @ course.gain.T
        for step in range(steps):
            states[step] = y
            np.maximum(y @ weights.T + biases, 0.0, out=outputs[step])
            v = y @ course.gain.T + outputs[step] @ effects + offset
            low, high = course.bounds(y)
            np.minimum(np.maximum(v, low), high, out=inputs[step])
            y = course.step(y, inputs[step], drawn[step]) + drift
            if step % 8 == 0:
                y = np.clip(y, -FARTHEST, FARTHEST)
        return states, outputs, inputs

    def _usage(self, bends: Bends, y: Array, drawn: Array) -> Array:
        states, _, inputs = self.rolled_out(bends, y, len(drawn), drawn)
        shares = np.concatenate([states, inputs], axis=2) @ self.course.limits.T
        shares[: self.course.settled + 1, :, : len(self.course.rows)] = 0.0
        return np.asarray(shares.max(axis=0).max(axis=1, initial=0.0))

    def usage(self, bends: Bends, y: Array, steps: int) -> Array:
        """For each start, the largest share of a limit in its run, after the states that no law can change."""
        usage = self._usage(bends, y, self.course.drawn(len(y), steps))
        if self.course.problem.vertices is not None:
            worst = np.argsort(-usage)[:CLIMBERS]
            usage[worst] = np.maximum(
                usage[worst], self._usage(bends, y[worst], self._drawn(bends, y[worst], steps, MARGIN))
            )
        return usage

    def _climbed(self, bends: Bends, y: Array, steps: int) -> tuple[Array, Array]:
        """The worst of these starts, each moved to where its run of this length is worse still; and their usage."""
        course, usage = self.course, self.usage(bends, y, steps)
        worst = np.argsort(-usage)[:CLIMBERS]
        y, usage = y[worst], usage[worst]
        for spread in CLIMBING_SPREADS:
            near = course.near(np.tile(y, (CLIMBING_TRIES, 1)), spread)
            y, usage = np.vstack([y, near]), np.append(usage, self.usage(bends, near, steps))
            best = usage.reshape(-1, CLIMBERS).argmax(axis=0) * CLIMBERS + np.arange(CLIMBERS)
            y, usage = y[best], usage[best]
        return y, usage

    def worst_starts(self, bends: Bends) -> tuple[Array, float]:
        """Starts that use most of a limit, the worst first, and the share that it uses.

        Many faults show in the first few steps and only from a small part of the box, so far more runs are short.
        """
        known, course = np.vstack([self.hardest, self.unproved]), self.course
        found = [
            self._climbed(bends, np.vstack([known, course.starts(count)]), steps)
            for count, steps in ((POOL, 2 * self.steps), (SHORT_POOL, self.short_steps))
        ]
        y, usage = (np.concatenate(part) for part in zip(*found, strict=True))
        return y[np.argsort(-usage)], float(usage.max())

    def _backwards(self, bends: Bends, starts: Array, drawn: Array, margin: float, weight: float) -> _Slopes:
        """For each run, of `weight` times the logarithm of its cost, plus the penalty."""
        course, (weights, _, effects) = self.course, bends.units()
        steps, adjoints = len(drawn), np.zeros((len(drawn), *starts.shape))
        y, outputs, v = self.rolled_out(bends, starts, steps, drawn)
        both, n = np.concatenate([y, v], axis=2), y.shape[2]
        departures = course.departures(both, drawn)
        slopes = both @ course.stage
        slopes[-1, :, :n], slopes[-1, :, n:] = y[-1] @ course.P, 0.0
        costs = np.einsum("tbi,tbi->b", slopes, both) + course.level
        excess = np.clip(1 + (both @ course.limits.T - 1) / margin, 0.0, LARGEST_EXCESS) / margin
        slopes = 2 * (weight * slopes / costs[:, None] + PENALTY * excess @ course.limits)
        by_state, by_input = slopes[..., :n].copy(), slopes[..., n:].copy()
        (low, high), firing, adjoint = (
            course.bounds(y),
            np.where(outputs > 0, 1.0, 0.0),
            np.zeros(starts.shape),
        )
        free = 1.0 * ((v > low) & (v < high))
        following = (
            (v > course.low) & (v < course.high)
        ) - free  # at its rate limit, an input moves with the last
        for step in reversed(range(steps)):
            adjoints[step], pull = adjoint, by_input[step] + adjoint @ course.B
            if departures is not None:
                added = course.pulled_back(adjoint, departures[step])
                by_state[step] += added[:, :n]
                pull += added[:, n:]
            if course.previous is not None:
                by_state[step] += (pull * following[step]) @ course.previous
            by_input[step] = pull = pull * free[step]
            firing[step] *= pull @ effects.T
            adjoint = by_state[step] + adjoint @ course.A + pull @ course.gain + firing[step] @ weights
        return _Slopes(both, outputs, firing, by_input, adjoints)

    def _drawn(self, bends: Bends, starts: Array, steps: int, margin: float) -> Array:
        """By step and run, its plant. Vertices switch so as to drive a run towards the limits that it comes near."""
        drawn = self.course.drawn(len(starts), steps)
        if self.course.problem.vertices is None:
            return drawn
        slopes = self._backwards(bends, starts, drawn, margin + ADVERSARY_MARGIN, 0.0)
        return self.course.worst_plants(slopes.both, slopes.by_successor, drawn)

    def _gradient(self, bends: Bends, starts: Array, steps: int, margin: float, weight: float) -> Array:
        """Of the mean of that over the runs."""
        course, weights, drawn = self.course, bends.units()[0], self._drawn(bends, starts, steps, margin)
        both, outputs, firing, by_input, _ = self._backwards(bends, starts, drawn, margin, weight)
        y, v = np.split(both, [starts.shape[1]], axis=2)
        pulls = np.sqrt(np.einsum("tbi,tbi->b", by_input, by_input)) + 1e-300
        kept = np.isfinite(pulls) & np.isfinite(both).all(
            axis=(0, 2)
        )  # equations may take a run out of their domain
        if not kept.any():
            return np.zeros(bends.table.size)
        if not kept.all():
            y, v, outputs, firing, by_input, pulls = (
                *(each[:, kept] for each in (y, v, outputs, firing, by_input)),
                pulls[kept],
            )
        shares = np.minimum(
            1.0, MOST_PULL * np.percentile(pulls[pulls >= min(pulls.max(), 1e-200)], 80) / pulls
        )[:, None] / len(starts)
        y, by_input = (
            (np.concatenate([y * course.seen, np.ones((*y.shape[:2], 1))], axis=2) * shares),
            by_input * shares,
        )
        by_plane = firing.reshape(-1, len(weights)).T @ y.reshape(-1, y.shape[2])
        by_effect = outputs.reshape(-1, len(weights)).T @ by_input.reshape(-1, v.shape[2])
        return bends.by_bend(np.hstack([by_plane, by_effect])).ravel()

    def _metric(self, bends: Bends) -> Array:
        """Maps steps of like effect on the inputs to steps of the table. Large terms cancel in a stiff law, so the
        table's own coordinates would allow only tiny steps.
        """
        course = self.course
        y, outputs, v = self.rolled_out(bends, np.vstack([self.hardest, course.starts(RUNS)]), self.steps)
        low, high = course.bounds(y)
        step, run, channel = np.nonzero((v > low) & (v < high) & outputs.any(axis=2, keepdims=True))
        some = self.rng.permutation(len(step))[:METRIC_SAMPLES]
        jacobian = bends.jacobian(y[step[some], run[some]], channel[some])
        values, vectors = np.linalg.eigh((jacobian.T @ jacobian).astype(np.float64) / max(len(some), 1))
        return np.asarray(
            vectors / np.sqrt(np.abs(values) + METRIC_FLOOR * max(values.mean(), 1.0)) @ vectors.T
        )

    @np.errstate(all="ignore")
    def tuned(self, bends: Bends, rounds: int, caution: int, budget: Budget) -> Bends:
        """By Adam, at a rate that falls to nothing. Each grade of `caution` gives up some cost for an easier proof."""
        margin, stiffness = (
            min(WIDEST_MARGIN, MARGIN * CAUTIOUS_MARGIN**caution),
            STIFFNESS * CAUTIOUS_STIFFNESS**caution,
        )
        course, bends, total = self.course, bends.balanced(), rounds * STEPS_PER_ROUND
        mean, square = np.zeros(bends.table.size), np.zeros(bends.table.size)
        for step in range(total):
            if not budget.proceed(step):
                break
            if step % STEPS_PER_ROUND == 0:
                self.hardest = self.worst_starts(bends)[0]
                metric = self._metric(bends)
            hard = self.hardest[(len(self.hardest) * self.rng.random(HARD_RUNS) ** FOCUS).astype(int)]
            unproved = self.unproved[self.rng.integers(len(self.unproved), size=HARD_RUNS // 4)]
            gradient = self._gradient(
                bends, np.vstack([hard, unproved, course.starts(RUNS)]), self.steps, margin, 1.0
            )
            gradient += self._gradient(
                bends, np.vstack([self.hardest, course.starts(SHORT_RUNS)]), self.short_steps, margin, 0.0
            )
            gradient = metric @ np.nan_to_num(
                gradient + 2 * stiffness * bends.table.ravel(), posinf=0.0, neginf=0.0
            )
            mean, square = (
                mean + (1 - MOMENTUM) * (gradient - mean),
                square + (1 - MEMORY) * (gradient**2 - square),
            )
            direction = mean / (np.sqrt(square / (1 - MEMORY ** (step + 1))) + 1e-300)
            bends = bends.moved(-self.rate * (1 - step / total) / np.sqrt(len(mean)) * (metric @ direction))
        return bends
