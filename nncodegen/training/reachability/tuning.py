"""Moves the hinges to lower the loop's own cost and keep a margin to the limits, by gradients through whole runs."""

from typing import NamedTuple

import numpy as np

from nncodegen.model import Array
from nncodegen.training.descent import Moments, clipping
from nncodegen.training.hinges.law import HingeLaw
from nncodegen.training.reachability.scaled_loop import ScaledLoop
from nncodegen.training.reachability.settings import Descent
from nncodegen.verify.query import Budget


class _Slopes(NamedTuple):
    """By step and run: (y, v) and the neurons' outputs; and derivatives by their sums, by v and by the next state."""

    both: Array
    outputs: Array
    by_sum: Array
    by_input: Array
    by_successor: Array


class Tuning:
    """`hardest` are the starts that came nearest to a limit, and `unproved` those that troubled a proof most."""

    def __init__(self, loop: ScaledLoop) -> None:
        self.loop, self.rng, self.steps = loop, loop.rng, loop.steps
        moves = loop.limits @ np.vstack([loop.B, np.eye(len(loop.scale))])
        self.short_steps = Descent.SHORT_STEPS + loop.settled
        self.rate = min(Descent.RATE, Descent.LIMIT_RATE / np.abs(moves).sum(axis=1).max(initial=1e-300))
        self.hardest = self.unproved = loop.starts(Descent.HARD_RUNS)

    def rolled_out(
        self, law: HingeLaw, y: Array, steps: int, drawn: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """By step and run: the states, the neurons' outputs, and the inputs. The disturbances are at their ends."""
        loop, (weights, biases, effects) = self.loop, law.units()
        states, outputs, inputs = (np.empty((steps, len(y), size)) for size in (y.shape[1], *effects.shape))
        drift, noise = loop.disturbances(len(y))
        drawn = loop.drawn(len(y), steps) if drawn is None else drawn
        biases, offset = biases + noise @ weights.T, noise @ law.gain.T
        for step in range(steps):
            states[step] = y
            law.activated(np.add(y @ weights.T, biases, out=outputs[step]))
            v = y @ law.gain.T + outputs[step] @ effects + offset
            low, high = loop.bounds(y)
            np.minimum(np.maximum(v, low), high, out=inputs[step])
            y = loop.step(y, inputs[step], drawn[step]) + drift
            if step % Descent.CLIPPED_EVERY == 0:
                y = np.clip(y, -Descent.FARTHEST, Descent.FARTHEST)
        return states, outputs, inputs

    def _usage(self, law: HingeLaw, y: Array, drawn: Array) -> Array:
        states, _, inputs = self.rolled_out(law, y, len(drawn), drawn)
        shares = np.concatenate([states, inputs], axis=2) @ self.loop.limits.T
        shares[: self.loop.settled + 1, :, : len(self.loop.rows)] = 0.0
        return np.asarray(shares.max(axis=0).max(axis=1, initial=0.0))

    def usage(self, law: HingeLaw, y: Array, steps: int) -> Array:
        """For each start, the largest share of a limit in its run, after the states that no law can change."""
        usage = self._usage(law, y, self.loop.drawn(len(y), steps))
        if self.loop.plants.switches:
            worst = np.argsort(-usage)[: Descent.CLIMBERS]
            hostile = self._drawn(law, y[worst], steps, Descent.MARGIN)
            usage[worst] = np.maximum(usage[worst], self._usage(law, y[worst], hostile))
        return usage

    def _climbed(self, law: HingeLaw, y: Array, steps: int) -> tuple[Array, Array]:
        """The worst of these starts, each moved to where its run of this length is worse still; and their usage."""
        usage, count = self.usage(law, y, steps), Descent.CLIMBERS
        worst = np.argsort(-usage)[:count]
        y, usage = y[worst], usage[worst]
        for spread in Descent.CLIMBING_SPREADS:
            near = self.loop.near(np.tile(y, (Descent.CLIMBING_TRIES, 1)), spread)
            y, usage = np.vstack([y, near]), np.append(usage, self.usage(law, near, steps))
            best = usage.reshape(-1, count).argmax(axis=0) * count + np.arange(count)
            y, usage = y[best], usage[best]
        return y, usage

    def worst_starts(self, law: HingeLaw) -> tuple[Array, float]:
        """Starts that use most of a limit, the worst first, and the share that it uses."""
        known = np.vstack([self.hardest, self.unproved])
        found = [
            self._climbed(law, np.vstack([known, self.loop.starts(count)]), steps)
            for count, steps in ((Descent.POOL, 2 * self.steps), (Descent.SHORT_POOL, self.short_steps))
        ]
        y, usage = (np.concatenate(part) for part in zip(*found, strict=True))
        return y[np.argsort(-usage)], float(usage.max())

    def _backwards(self, law: HingeLaw, starts: Array, drawn: Array, margin: float, weight: float) -> _Slopes:
        """For each run, of `weight` times the logarithm of its cost, plus the penalty."""
        loop, (weights, _, effects) = self.loop, law.units()
        steps, adjoints = len(drawn), np.zeros((len(drawn), *starts.shape))
        y, outputs, v = self.rolled_out(law, starts, steps, drawn)
        both, n = np.concatenate([y, v], axis=2), y.shape[2]
        departures = loop.departures(both, drawn)
        slopes = both @ loop.stage
        slopes[-1, :, :n], slopes[-1, :, n:] = y[-1] @ loop.P, 0.0
        costs = np.einsum("tbi,tbi->b", slopes, both) + loop.level
        excess = np.clip(1 + (both @ loop.limits.T - 1) / margin, 0.0, Descent.LARGEST_EXCESS) / margin
        slopes = 2 * (weight * slopes / costs[:, None] + Descent.PENALTY * excess @ loop.limits)
        by_state, by_input = slopes[..., :n].copy(), slopes[..., n:].copy()
        (low, high), by_sum, adjoint = loop.bounds(y), np.where(outputs > 0, 1.0, 0.0), np.zeros(starts.shape)
        free = np.where((v > low) & (v < high), 1.0, 0.0)
        # At its rate limit, an input moves with the last.
        following = np.where((v > loop.low) & (v < loop.high), 1.0, 0.0) - free
        for step in reversed(range(steps)):
            adjoints[step], pull = adjoint, by_input[step] + adjoint @ loop.B
            if departures is not None:
                added = loop.pulled_back(adjoint, departures[step])
                by_state[step] += added[:, :n]
                pull += added[:, n:]
            if loop.previous is not None:
                by_state[step] += (pull * following[step]) @ loop.previous
            by_input[step] = pull = pull * free[step]
            by_sum[step] = law.by_sum(by_sum[step], pull @ effects.T)
            adjoint = by_state[step] + adjoint @ loop.A + pull @ law.gain + by_sum[step] @ weights
        return _Slopes(both, outputs, by_sum, by_input, adjoints)

    def _drawn(self, law: HingeLaw, starts: Array, steps: int, margin: float) -> Array:
        """By step and run, its plant. One that switches does so to drive the run towards the limits that are near."""
        drawn = self.loop.drawn(len(starts), steps)
        if not self.loop.plants.switches:
            return drawn
        slopes = self._backwards(law, starts, drawn, margin + Descent.ADVERSARY_MARGIN, 0.0)
        return self.loop.worst_plants(slopes.both, slopes.by_successor, drawn)

    def _gradient(self, law: HingeLaw, starts: Array, steps: int, margin: float, weight: float) -> Array:
        """Of the mean of that over the runs. Equations may take a run out of their domain, and it is left out."""
        drawn = self._drawn(law, starts, steps, margin)
        both, outputs, by_sum, by_input, _ = self._backwards(law, starts, drawn, margin, weight)
        y, pulls = both[..., : starts.shape[1]], np.sqrt(np.einsum("tbi,tbi->b", by_input, by_input))
        kept = np.isfinite(pulls) & np.isfinite(both).all(axis=(0, 2))
        if not kept.any():
            return 0 * law.parameters
        if not kept.all():
            y, outputs, by_sum, by_input = (each[:, kept] for each in (y, outputs, by_sum, by_input))
        shares = clipping(pulls[kept], Descent.USUAL_PULL, Descent.MOST_PULL)[:, None] / len(starts)
        reads = np.concatenate([y, np.ones((*y.shape[:2], 1))], axis=2)
        return law.gradient(reads, outputs, by_sum, by_input, shares)

    def _metric(self, law: HingeLaw) -> Array:
        """Maps steps of like effect on the inputs to steps of the parameters.

        Large terms cancel in a stiff law, so the parameters' own coordinates would allow only tiny steps.
        """
        starts = np.vstack([self.hardest, self.loop.starts(Descent.RUNS)])
        y, outputs, v = self.rolled_out(law, starts, self.steps)
        low, high = self.loop.bounds(y)
        step, run, channel = np.nonzero((v > low) & (v < high) & outputs.any(axis=2, keepdims=True))
        some = self.rng.permutation(len(step))[: Descent.METRIC_SAMPLES]
        jacobian = law.jacobian(y[step[some], run[some]], channel[some])
        values, vectors = np.linalg.eigh((jacobian.T @ jacobian).astype(np.float64) / max(len(some), 1))
        floor = Descent.METRIC_FLOOR * max(values.mean(), 1.0)
        return np.asarray(vectors / np.sqrt(np.abs(values) + floor) @ vectors.T)

    def _sampled_gradient(self, law: HingeLaw, margin: float) -> Array:
        """Whole runs count with their cost, and short ones with the penalty alone."""
        loop, rng, hardest = self.loop, self.rng, self.hardest
        hard = hardest[(len(hardest) * rng.random(Descent.HARD_RUNS) ** Descent.FOCUS).astype(int)]
        unproved = self.unproved[rng.integers(len(self.unproved), size=Descent.UNPROVED_RUNS)]
        whole = np.vstack([hard, unproved, loop.starts(Descent.RUNS)])
        gradient = self._gradient(law, whole, self.steps, margin, 1.0)
        short = np.vstack([hardest, loop.starts(Descent.SHORT_RUNS)])
        return gradient + self._gradient(law, short, self.short_steps, margin, 0.0)

    @np.errstate(all="ignore")
    def tuned(self, law: HingeLaw, rounds: int, caution: int, budget: Budget) -> HingeLaw:
        """By Adam, at a rate that falls to nothing. Each grade of `caution` gives up some cost for an easier proof."""
        margin = min(Descent.WIDEST_MARGIN, Descent.MARGIN * Descent.CAUTIOUS_MARGIN**caution)
        stiffness = Descent.STIFFNESS * Descent.CAUTIOUS_STIFFNESS**caution
        law, total = law.balanced(), rounds * Descent.STEPS_PER_ROUND
        moments = Moments(np.zeros_like(law.parameters), np.zeros_like(law.parameters))
        for step in range(total):
            if not budget.proceed(step):
                break
            if step % Descent.STEPS_PER_ROUND == 0:
                self.hardest = self.worst_starts(law)[0]
                metric = self._metric(law)
            gradient = self._sampled_gradient(law, margin) + 2 * stiffness * law.parameters
            moments.add(metric @ np.nan_to_num(gradient, posinf=0.0, neginf=0.0))
            direction = moments.mean / (np.sqrt(moments.square / moments.filled) + 1e-300)
            law = law.moved(-self.rate * (1 - step / total) / np.sqrt(len(direction)) * (metric @ direction))
        return law
