"""Shapes the gate: as many as it can of the states at which a reference changes, and none that break a limit.

The gate is lower ≤ rows · f ≤ upper, for the features f that the MPC depends on. It starts as a box around those
states, and is cut wherever a search finds a state from which the loop comes too near a limit. Samples guide all of
this. The proof then follows every cell of the result.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.mpc.modes import spread_of
from nncodegen.prove.reachability.gate.axes import influence_axes, nearest_in_hull, thin_axes
from nncodegen.prove.reachability.gate.falsifier import Falsifier, SearchRegion
from nncodegen.prove.reachability.memory_runs import MemoryRuns
from nncodegen.prove.reachability.settings import Shaping
from nncodegen.prove.reachability.terminal import at_rest
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.gate import network_reads
from nncodegen.verify.query import Budget


class GateShape:
    """Works in the coordinates c = to_features · w, which are whitened over the wanted states.

    Args:
        code: The program with no gate.
        estimate_error: Bounds the observer's error whenever the gate may open.
    """

    def __init__(self, sampled: MemoryRuns, code: Loop, estimate_error: Array) -> None:
        self.sampled, self.loop, self.rng = sampled, sampled.loop, np.random.default_rng(1)
        loop = sampled.loop
        self.is_symmetric = sampled.loop.is_symmetric()
        self.estimate_error = estimate_error
        self._at_rest, self._bad = at_rest(sampled, code, Shaping.REST_MEMORY), np.zeros((0, sampled.size))
        ends = sampled.runs[sampled.steps - 1, :, : sampled.size]
        self.core = loop.retargeted(np.vstack([loop.rests(Shaping.CORE_SAMPLES, self.rng), ends]), self.rng)
        self.falsifier, self._reads = Falsifier(sampled, code, self.core, self.rng), network_reads(code)
        self.asked, asked_usage = sampled.switching, self.falsifier.usage(sampled.switching)
        in_mid_move = np.clip(np.percentile(asked_usage, 99), *Shaping.USUAL_USAGE)
        usual = float(np.clip(self.falsifier.usage(self.core).max(), in_mid_move, 1.0))
        self.threshold = usual + Shaping.BAD_SHARE * (1 - usual)
        self.wanted = np.vstack(
            [self.core, self.asked[asked_usage <= usual + Shaping.WANTED_SHARE * (1 - usual)]]
        )
        features = loop.features()
        self._shape = spread_of(self.wanted @ (features @ loop.reads).T)
        self.on_reads = np.linalg.solve(self._shape, features)
        self.to_features = self.on_reads @ loop.reads
        self._wanted, self._core = (
            self._both_sides(each @ self.to_features.T) for each in (self.wanted, self.core)
        )
        self._moves = np.linalg.lstsq(self.wanted @ self.to_features.T, self.wanted)[0]
        self._natural, self.edges = self._natural_rows(), len(loop.mpc.errors)
        """The first `edges` rows are those along which the proof's cells are cut."""
        self.rows, self.ends = self._natural[:0], np.zeros((2, 0))
        self.most_rows = self.edges + min(Shaping.MOST_CUTS, Shaping.CUTS_PER_FEATURE * len(features))
        self.orient()

    def _both_sides(self, points: Array) -> Array:
        return np.vstack([points, -points]) if self.is_symmetric else points

    def _natural_rows(self) -> Array:
        """Axes that part the moves between equilibria from all else; the limits, the slow modes and the features."""
        core, wanted = (each.T @ each / len(each) for each in (self._core, self._wanted))
        axes = scipy.linalg.eigh(core, wanted + 1e-9 * np.eye(len(core)))[1].T
        loop, mpc, modes = self.loop, self.loop.mpc, self.sampled.modes
        assert modes is not None
        limits = np.vstack([mpc.design().state_set.F, np.eye(mpc.parts.size)[mpc.parts.past]]) @ mpc.ahead
        slow = modes.slow @ self.sampled.errors * ~loop.constants.any(axis=0)
        named = np.vstack([slow, np.vstack([limits, loop.features()[: len(mpc.errors)]]) @ loop.reads])
        named = np.linalg.lstsq(self.wanted @ self.to_features.T, self.wanted @ named.T)[0].T
        rows = np.vstack([axes, named[np.linalg.norm(named, axis=1) > 0]])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        is_repeat = np.triu(np.abs(rows @ rows.T) > Shaping.ALIKE, 1).any(axis=1)
        return np.asarray(rows[~is_repeat][: 4 * len(axes)])

    def _bounds(self, rows: Array, wanted: Array) -> tuple[Array, Array]:
        """For each of `QUANTILES`, two bounds on each row; and the two within which no bound may come."""
        values, core = np.sort(wanted @ rows.T, axis=0), self._core @ rows.T
        span, sides = np.ptp(self._wanted @ rows.T, axis=0) / 2, np.array([[-1.0], [1.0]])
        spread = self._at_rest.spread(rows @ self.to_features).max(axis=0)
        spread += np.abs(rows @ self.on_reads) @ self._reads.bias.radius
        room = np.maximum(Shaping.CORE_PADDING * span, Shaping.REST_MARGIN * spread + Shaping.PADDING * span)
        inner = np.array([core.min(axis=0), core.max(axis=0)]) + room * sides
        places = (Shaping.QUANTILES * len(values)).astype(int)
        ends = np.stack([values[places], values[-1 - places]], axis=1)
        ends[0] += Shaping.PADDING * span * sides
        return np.stack([np.minimum(ends[:, 0], inner[0]), np.maximum(ends[:, 1], inner[1])], axis=1), inner

    def contains(self, features: Array) -> NDArray[np.bool_]:
        """Whether the gate is open at each of these points."""
        values = features @ self.rows.T
        return np.asarray(((self.ends[0] <= values) & (values <= self.ends[1])).all(axis=1))

    @property
    def _kept(self) -> Array:
        return np.asarray(self._wanted[self.contains(self._wanted)])

    @property
    def _few_kept(self) -> Array:
        kept = self._kept
        return kept[:: 1 + len(kept) // Shaping.FEW_STATES]

    def orient(self) -> None:
        """Puts new edges first, which fit the states that the gate now takes."""
        inside = self.wanted[self.contains(self.wanted @ self.to_features.T)]
        errors = self.loop.features()[: self.edges] @ self.loop.reads
        rows = influence_axes(self.sampled, inside, errors, self.rng) @ self._shape[: self.edges]
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        self.ends = np.hstack([self._bounds(rows, self._kept)[0][0], self.ends])
        self.rows = np.vstack([rows, self.rows])

    def pulled_in(self, w: Array) -> Array:
        """States near the gate's edge, moved just inside it: across the planes that they pass, and last by scaling."""
        rows, each = self.rows @ self.to_features, np.arange(len(w))
        for _ in range(Shaping.PROJECTIONS):
            excess = w @ rows.T - np.clip(w @ rows.T, *self.ends)
            worst = np.abs(excess).argmax(axis=1)
            w = w - excess[each, worst, None] * self.rows[worst] @ self._moves
        values = w @ rows.T
        shares = np.where(values > 0, values / self.ends[1], values / self.ends[0]).max(axis=1)
        return np.asarray(w / np.maximum(shares / (1 - 1e-3), 1.0)[:, None])

    @property
    def share(self) -> float:
        """Of the states at which a reference changes, those at which it is taken."""
        return float(self.contains(self.asked @ self.to_features.T).mean())

    def in_user_coordinates(self) -> tuple[Array, Array]:
        """The rows on z, and their bounds."""
        rows = self.rows @ self.on_reads
        return rows, self.ends + rows @ self.loop.problem.loop.x_eq

    def _bands(self) -> tuple[Array, Array]:
        """Rows on w and their bounds, for the whole set that the proof will cover."""
        loop, parts, identity = self.loop, self.loop.parts, np.eye(self.sampled.size)
        repeats = len(identity[parts.past]) // len(loop.low)
        bands = [
            (loop.constants, loop.constant_range),
            (self.rows @ self.to_features, self.ends),
            (identity[parts.past], np.tile([loop.low, loop.high], repeats)),
        ]
        if loop.tracking.observer:
            errors = identity[parts.estimated] - identity[parts.prediction]
            bands.append((errors, np.array([-self.estimate_error, self.estimate_error])))
        bands.append((loop.state_rows, np.outer([-np.inf, 1.0], np.ones(len(loop.state_rows)))))
        return np.vstack([rows for rows, _ in bands]), np.hstack([ends for _, ends in bands])

    def basis(self) -> NDArray[np.intp]:
        """Of the rows after the constants: the edges, completed by rows of the past inputs and the estimate."""
        rows, count = self._bands()[0], len(self.loop.constants)
        others = np.arange(len(self.rows), len(rows) - count - len(self.loop.state_rows))
        moving = np.eye(self.sampled.size)[:, ~self.loop.constants.any(axis=0)]
        whitened = rows[count:] @ moving @ spread_of(self.wanted @ self.sampled.errors.T)
        whitened /= np.linalg.norm(whitened, axis=1, keepdims=True) + 1e-300
        free = scipy.linalg.null_space(whitened[: self.edges], rcond=0.0)
        order = scipy.linalg.qr((whitened[others] @ free).T, pivoting=True)[2] if free.size else others
        chosen = order[: free.shape[1]]
        return np.append(np.arange(self.edges), np.sort(others[chosen])).astype(np.intp)

    def _search(self, suspects: Array) -> Array:
        """States of the set that are too near a limit."""
        count, inside = len(self.loop.constants), self.wanted[self.contains(self.wanted @ self.to_features.T)]
        region = SearchRegion(*self._bands(), np.append(np.arange(count), count + self.basis()))
        return self.falsifier.beyond(self.threshold, region, inside, suspects)

    def _directions(self, bad: Array) -> Array:
        """For some bad states: the slope of their usage, the way from the hull of the wanted states, and their own."""
        some, count = bad[self.rng.permutation(len(bad))[: Shaping.TRIED_STATES]], len(self.to_features)
        points = some @ self.to_features.T
        usage = self.falsifier.usage(
            np.vstack([some, (some[:, None] + Shaping.STEP * self._moves).reshape(-1, some.shape[1])])
        )
        slopes = usage[len(some) :].reshape(len(some), count) - usage[: len(some), None]
        kept = self._few_kept
        away = [point - nearest_in_hull(kept, point) for point in points[: Shaping.PROJECTED_STATES]]
        rows = np.vstack(
            [self._natural, thin_axes(kept), slopes, *away, points, points.mean(axis=0), slopes.mean(axis=0)]
        )
        rows = rows[np.linalg.norm(rows, axis=1) > 1e-9]
        return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))

    def cut(self, bad: Array, left: float = 0.0, depth: int = 0) -> bool:
        """Cuts until no more than this share of these states is inside, and says whether that could be done.

        No cut gives up less than `QUANTILES[depth]`.
        """
        most, self._bad = left * len(bad), np.vstack([self._bad, bad])[-Shaping.MOST_KEPT :]
        while len(bad := bad[self.contains(bad @ self.to_features.T)]) > most:
            known = len(self.rows)
            rows = np.vstack([self.rows, self._directions(bad)]) if known < self.most_rows else self.rows
            ends = self._bounds(rows, self._kept)[0]
            prices = np.where(np.arange(len(rows)) < known, Shaping.FREE_LOSS, Shaping.NEW_ROW_LOSS)
            removed, lost = (
                np.mean(
                    [
                        values < ends[depth:, :1] - Shaping.CLEARLY,
                        values > ends[depth:, 1:] + Shaping.CLEARLY,
                    ],
                    axis=2,
                )
                for values in (self._both_sides(bad @ self.to_features.T) @ rows.T, self._few_kept @ rows.T)
            )
            if not removed.any():
                return False
            side, level, row = np.unravel_index((removed / (lost + prices)).argmax(), removed.shape)
            if row >= known:
                self.rows, self.ends = np.vstack([self.rows, rows[row]]), np.c_[self.ends, ends[0, :, row]]
            for each in (0, 1) if self.is_symmetric else (side,):
                self.ends[each, min(row, known)] = ends[depth + level, each, row]
        return True

    def clean(self, budget: Budget, suspects: Array | None = None, least_share: float = 0.0) -> None:
        """Cuts, ever more deeply, until the search finds nothing or the gate takes less than this share."""
        clean, is_pruned = 0, False
        for done in range(Shaping.MOST_ROUNDS):
            if clean and not is_pruned:
                self.prune()
                is_pruned = True
            known = self.rng.permutation(self._bad)[: Shaping.RECALLED]
            bad = self._search(self.pulled_in(known if suspects is None else np.vstack([known, suspects])))
            clean = 0 if len(bad) else clean + 1
            if clean >= Shaping.CLEAN_ROUNDS or self.share < least_share or not budget.proceed(done):
                return
            if not self.cut(
                bad, Shaping.MANY_LEFT * (len(bad) >= Shaping.MANY), done // Shaping.ROUNDS_PER_DEPTH
            ) and not self.shrink(0.8):
                return

    def prune(self) -> None:
        """Drops the rows that hardly cut, which would only cost the code time. None may let a bad state back in."""
        bad = self._both_sides(self._bad @ self.to_features.T)
        for row in reversed(range(self.edges, len(self.rows))):
            is_cut = (bad @ self.rows.T < self.ends[0]) | (bad @ self.rows.T > self.ends[1])
            if (is_cut[:, row] & (is_cut.sum(axis=1) == 1)).any():
                continue
            rest, ends = np.delete(self.rows, row, axis=0), np.delete(self.ends, row, axis=1)
            both, limits = np.vstack([rest, -rest]), np.append(ends[1], -ends[0])
            found = [
                scipy.optimize.linprog(side * self.rows[row], both, limits, bounds=(None, None))
                for side in (1, -1)
            ]
            if all(each.status == 0 for each in found):
                beyond = self.ends[0, row] - (found[0].fun or 0.0), -(found[1].fun or 0.0) - self.ends[1, row]
                if max(beyond) <= Shaping.SPARE * np.ptp(self.ends[:, row]) / 2:
                    self.rows, self.ends = rest, ends

    def shrink(self, factor: float) -> bool:
        """Moves every bound towards the states at rest, and says whether any could move."""
        if len(missing := self._natural[np.abs(self._natural @ self.rows.T).max(axis=1) < Shaping.ALIKE]):
            self.ends = np.hstack([self.ends, self._bounds(missing, self._kept)[0][0]])
            self.rows = np.vstack([self.rows, missing])
        inner, before = self._bounds(self.rows, self._wanted)[1], self.ends
        self.ends = inner + factor * (self.ends - inner)
        return bool((np.abs(self.ends - before) > 1e-3 * np.ptp(before, axis=0)).any())
