"""Searches a set of whole states for those from which the loop comes too near a limit. It proves nothing."""

from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.mpc.start_runs import sample_box
from nncodegen.prove.reachability.memory_runs import MemoryRuns
from nncodegen.prove.reachability.settings import Climbing
from nncodegen.trusted.loop import Loop


class SearchRegion(NamedTuple):
    """The w with ends[0] ≤ rows · w ≤ ends[1]. The rows `basis` are independent, and their ends finite."""

    rows: Array
    ends: Array
    basis: NDArray[np.intp]

    @property
    def edges(self) -> Array:
        """The columns that span the box of the basis."""
        return np.asarray(np.linalg.inv(self.rows[self.basis]) * np.ptp(self.ends[:, self.basis], axis=0))

    def towards(self, goals: Array, anchors: Array) -> Array:
        """From each anchor as far as the set allows. The goals are values of the basis."""
        ways = np.clip(goals, *self.ends[:, self.basis]) @ np.linalg.inv(self.rows[self.basis]).T - anchors
        moves, values = ways @ self.rows.T, anchors @ self.rows.T
        with np.errstate(all="ignore"):
            room = np.where(moves > 0, self.ends[1] - values, self.ends[0] - values) / moves
        room[:, self.basis] = 1.0
        shares = np.where(np.abs(moves) > 1e-12, room, 1.0).min(axis=1).clip(0, 1)
        return np.asarray(anchors + shares[:, None] * ways)

    def corners(self, slopes: Array) -> Array | None:
        """For each row of slopes along the edges, the state at which it is largest. One LP finds them all."""
        first = np.linalg.solve(self.rows[self.basis], self.ends[0, self.basis])
        rows, ends = np.delete(self.rows, self.basis, axis=0), np.delete(self.ends, self.basis, axis=1)
        sizes = np.abs(rows @ self.edges).sum(axis=1) + 1e-300
        rows, ends = (
            rows @ self.edges / sizes[:, None],
            (ends - rows @ first) / sizes + [[Climbing.INSIDE], [-Climbing.INSIDE]],
        )
        slopes = slopes / (np.abs(slopes).max(axis=1, keepdims=True) + 1e-300)
        blocks = scipy.sparse.block_diag([rows] * len(slopes), format="csr")
        limits = [scipy.optimize.LinearConstraint(blocks, *np.tile(ends, len(slopes)))] if len(rows) else []
        found = scipy.optimize.milp(
            -slopes.ravel(),
            constraints=limits,
            bounds=scipy.optimize.Bounds(Climbing.INSIDE, 1 - Climbing.INSIDE),
        )
        return None if found.x is None else first + found.x.reshape(slopes.shape) @ self.edges.T


class Falsifier:
    """`code` is the program with no gate, whose ranges count as limits. No run from `needed` counts as late."""

    def __init__(self, sampled: MemoryRuns, code: Loop, needed: Array, rng: np.random.Generator) -> None:
        self.sampled, self.loop, self.rng = sampled, sampled.loop, rng
        self._added = (
            Climbing.DISTURBED * sampled.disturbed_shares(sampled.steps + sampled.steps // 2)[:, None]
        )
        self._vertices = self._telling_vertices()
        ends = sampled.lengths(self._runs(needed, len(self._added))[:, -1])
        self._late = max(0.1 * sampled.scale, 3 * sampled.resting, 1.5 * ends.max())
        places, plant = self.loop.extension.reads.estimated, self.loop.problem.plant
        accepted = code.accepted[:, places]
        limits = np.pad(
            plant.state_set.axis_limits(), ((0, 0), (0, self.loop.tracking.offsets)), constant_values=np.nan
        )
        is_own = ~np.isclose(accepted, limits, 1e-2).any(axis=0)
        ends = accepted - self.loop.problem.loop.x_eq[places]
        radius = 0.9 * np.ptp(ends, axis=0) / 2
        self._ranges = (
            (self.loop.reads[places] / radius[:, None])[is_own],
            (-ends.mean(axis=0) / radius)[is_own],
        )

    def _telling_vertices(self) -> list[int]:
        """Those under which the sampled runs come nearest to a limit most often, and end farthest away."""
        sampled = self.sampled
        if not self.loop.problem.is_uncertain:
            return []
        vertices = sampled.drawn[:, 0].astype(int)
        scores = sampled.usage, -sampled.usage, sampled.lengths(sampled.runs).sum(axis=0)
        means = [[score[vertices == each].mean() for each in np.unique(vertices)] for score in scores]
        return sorted(set(np.unique(vertices)[np.argmax(means, axis=1)].tolist()))

    def _runs(self, w: Array, steps: int) -> Array:
        """By plant, step and run."""
        calm = np.zeros((len(w), len(self.loop.tracking.noise) + self.sampled.size))
        signs = [np.c_[calm, np.full(len(w), vertex)] for vertex in self._vertices] or [None]
        return np.array([self.loop.run(self.sampled.law, w, steps, each) for each in signs])

    def _shares(self, runs: Array) -> Array:
        """By step and run, of each limit and of each end of a range, under the worst plant."""
        loop, (rows, offsets) = self.loop, self._ranges
        limits = runs @ loop.limits.T + self._added[: runs.shape[1]]
        ranges = runs[..., : self.sampled.size] @ rows.T + offsets
        limits[:, : loop.tracking.delay + 1, :, : len(loop.state_rows)] = 0.0  # not the law's doing
        return np.asarray(np.concatenate([limits, ranges, -ranges], axis=3).max(axis=0))

    def _usage(self, runs: Array, shares: Array) -> Array:
        sampled, (limits, ranges) = self.sampled, np.hsplit(shares.max(axis=0), [len(self.loop.limits)])
        lateness = sampled.lengths(runs[:, -1]).max(axis=0) / self._late
        others = np.column_stack([ranges, lateness.clip(0, 2)])
        return np.asarray(np.hstack([limits, others * (others > 1)]).max(axis=1))

    def usage(self, w: Array) -> Array:
        """The largest share of a limit in the run from each state. One that does not come near counts as past them."""
        runs = self._runs(w, len(self._added))
        return self._usage(runs, self._shares(runs))

    def _climbed(
        self, region: SearchRegion, w: Array, steps: NDArray[np.intp], rows: NDArray[np.intp]
    ) -> Array:
        """Each state raises one share at one step, by the method of Frank and Wolfe."""
        each = np.arange(len(w))

        def heights(states: Array) -> Array:
            runs = self._runs(states.reshape(-1, w.shape[1]), int(steps.max()) + 1)
            return np.asarray(
                self._shares(runs).reshape(runs.shape[1], *states.shape[:2], -1)[steps, each, :, rows]
            )

        for _ in range(Climbing.CLIMBS):
            near = heights(w[:, None] + Climbing.NUDGE * np.vstack([0 * w[0], region.edges.T]))
            if (corners := region.corners(np.nan_to_num(near[:, 1:] - near[:, :1]))) is None:
                break
            tried = w[:, None] + np.append(Climbing.STRIDES, 0.0)[:, None] * (corners - w)[:, None]
            w = tried[each, heights(tried).argmax(axis=1)]
        return w

    def beyond(self, threshold: float, region: SearchRegion, inside: Array, suspects: Array) -> Array:
        """States of the region with more than this usage.

        The search begins at its faces and near the suspects. Half of the climbers go on with the largest share of a
        run. A loop that rides a limit would hide its first steps from them, so the others favour early shares.
        """
        rng, box, half = self.rng, region.ends[:, region.basis], Climbing.CLIMBERS // 2
        anchors = rng.choice(inside, Climbing.SAMPLES) * rng.uniform(0.3, 1, (Climbing.SAMPLES, 1))
        w = region.towards(sample_box(box, Climbing.SAMPLES, rng), anchors)
        w = np.vstack([w, region.towards(suspects @ region.rows[region.basis].T, 0.7 * suspects)])
        runs = self._runs(w, len(self._added))
        shares = self._shares(runs)
        usage = self._usage(runs, shares)
        if (usage > threshold).sum() >= half or not shares.any():
            return np.asarray(w[usage > threshold])
        near = rng.permutation(np.arange(Climbing.SAMPLES, len(w)))[: half * 3 // 4]
        worst = np.append(near, np.argsort(-usage))[:half]
        by_pair = shares.transpose(1, 0, 2).reshape(len(w), -1)
        odds = np.nan_to_num(by_pair.max(axis=0)).clip(0.1, 1) ** 4 * by_pair.any(axis=0)
        odds /= (1 + np.arange(len(odds)) // shares.shape[2] - self.loop.tracking.delay).clip(1) ** 1.5
        pairs = rng.choice(len(odds), half, p=odds / odds.sum())
        others = np.argsort(-by_pair[:, pairs], axis=0)[
            rng.integers(Climbing.SAMPLES // 20, size=half), np.arange(half)
        ]
        pairs = np.append(by_pair[worst].argmax(axis=1), pairs)
        climbed = self._climbed(region, w[np.append(worst, others)], *np.divmod(pairs, shares.shape[2]))
        return np.vstack([w[usage > threshold], climbed[self.usage(climbed) > threshold]])
