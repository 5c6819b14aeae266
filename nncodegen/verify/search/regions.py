"""The critical regions of a parametric QP, on each of which its solution is affine."""

from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.qp import ParametricQp
from nncodegen.numerics.kernel import Indices, Mask
from nncodegen.numerics.support import NO_CUT, unit_cuts
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.matrices import inverse, solve
from nncodegen.verify.query import Budget
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.domain import Domain

THINNEST = 1e-9
"""A region that holds no ball of this radius, in units of the domain, counts as having no interior."""
NOISE = 10.0
"""A row within this many rounding radii of the span of others depends on them."""
MOST_BYTES, WAVE_ENTRIES = 300e6, 1e6
"""They bound the memory: of all regions before the walk is given up, and of the active sets taken at once."""


@dataclass(frozen=True)
class Regions:
    """Cells that contain the regions, numbered by `piece`, and each one's output as a map of (x − center, 1)."""

    cells: Cells
    laws: Ball

    def with_interior(self) -> "Regions":
        """Without the regions that are proved thinner than `THINNEST`, which can add no gain."""
        count = len(self.cells)
        shrunk = replace(self.cells, offsets=self.cells.offsets - THINNEST)
        axis = np.tile(np.eye(1, self.cells.dimension), (count, 1))
        kept = shrunk.support(np.arange(count), axis)[0] > -np.inf
        return Regions(replace(self.cells[kept], piece=np.arange(kept.sum())[:, None]), self.laws[kept])

    def hold(self, y: Array, piece: Indices) -> Mask:
        """Whether each point lies well inside its region."""
        excess = np.einsum("bkn,bn->bk", self.cells.normals[piece], y) - self.cells.offsets[piece]
        return np.asarray((excess < -THINNEST / 100).all(axis=1))


class _Dual:
    """In whitened variables, multipliers μ exceed the limits by `excess` · (x, 1) − N · metric · Nᵀμ."""

    def __init__(self, qp: ParametricQp, output: Ball) -> None:
        n, T = qp.D.shape[1], qp.whitening
        length = np.linalg.norm(qp.N.mid @ T, axis=1)
        scale = 1 / np.where(length > 0, length, 1.0)[:, None]
        self.N: Ball = qp.N @ T * scale
        self.metric = inverse(T.T @ qp.H @ T)
        free = Ball.join([-self.metric @ (T.T @ qp.D), np.zeros((len(T), 1))], axis=1)
        self.excess = self.N @ free - Ball.join([qp.S, qp.d[:, None]], axis=1) * scale
        self.output = output[:, n:] @ T
        self.free_output = output[:, :n] @ np.eye(n, n + 1) + self.output @ free

    def _orthonormal(self, sets: Indices) -> tuple[Array, Ball]:
        """X, and X times the active rows, which is nearly orthonormal. Normal equations would lose twice the digits."""
        X = np.linalg.inv(np.linalg.qr(self.N.mid[sets].swapaxes(1, 2), mode="r")).swapaxes(1, 2)
        return np.asarray(X), X @ self.N[sets]

    def regions(self, sets: Indices) -> tuple[Ball, Ball]:
        """For active sets of one size: rows that are at most zero exactly on the region, and the output."""
        X, basis = self._orthonormal(sets)
        pulls = self.metric @ basis.T
        weights = solve(basis @ pulls, X @ self.excess[sets])
        move, multipliers = pulls @ weights, X.swapaxes(1, 2) @ weights
        rows = self.excess - self.N @ move
        place = np.arange(len(sets))[:, None], sets
        rows.mid[place], rows.radius[place] = -multipliers.mid, multipliers.radius
        return rows, self.free_output - self.output @ move

    def neighbours(self, sets: Indices, touching: Mask) -> set[tuple[int, ...]]:
        """The sets that drop or add a touching row. A row that depends on the set takes the place of another."""
        X, basis = self._orthonormal(sets)
        which, row = np.nonzero(touching)
        weights = (self.N.mid[row, None] @ basis.mid[which].swapaxes(1, 2))[:, 0]
        weights = (weights[:, None] @ np.linalg.inv(basis.mid @ basis.mid.swapaxes(1, 2))[which])[:, 0]
        rest = self.N[row] - (weights[:, None] @ basis[which])[:, 0]
        noise = NOISE * np.linalg.norm(rest.radius, axis=1)
        independent = np.linalg.norm(rest.mid, axis=1) > noise
        # How far the new row lies from the span of the set without each of its rows.
        involved = (
            np.abs(weights[:, None] @ X[which])[:, 0] > np.linalg.norm(X, axis=1)[which] * noise[:, None]
        )
        found = set()
        for active, new, adds, swaps in zip(
            sets[which].tolist(), row.tolist(), independent, involved, strict=True
        ):
            if new in active:
                found.add(tuple(i for i in active if i != new))
            elif adds:
                found.add(tuple(sorted([*active, new])))
            else:
                found.update(
                    tuple(sorted([*active[:j], *active[j + 1 :], new])) for j in np.flatnonzero(swaps)
                )
        return found


def critical_regions(qp: ParametricQp, output: Ball, domain: Domain, budget: Budget) -> Regions | None:
    """Regions that cover the feasible part of the domain, with output · (x, v) on each; None if that fails.

    Premise: no limit is active at the centre, and rows that are dependent to within rounding are dependent.
    The independent active sets that are optimal at one point are linked by dropping, adding or swapping a row
    that is tight there, and the feasible set is convex. So a walk from the empty set meets them all, flat
    ones included, and needs no constraint qualification.
    """
    dual, root = _Dual(qp, output), domain.root().tidied(np.array([True]))
    wave = max(1, int(WAVE_ENTRIES / (qp.N.shape[0] * (qp.N.shape[1] + root.dimension))))
    seen: set[tuple[int, ...]] = {()}
    waiting: dict[int, list[tuple[int, ...]]] = {0: [()]}
    cells: list[Cells] = []
    laws: list[Ball] = []
    while waiting:
        size = next(iter(waiting))
        queue = waiting.pop(size)
        if queue[wave:]:
            waiting[size] = queue[wave:]
        sets = np.array(queue[:wave], np.int64).reshape(len(queue[:wave]), size)
        with np.errstate(invalid="ignore"):
            rows, law = dual.regions(sets)
        if (
            not np.isfinite(rows.radius).all()
            or not budget.remaining
            or sum(c.nbytes for c in cells) > MOST_BYTES
        ):
            return None
        found, touching, alive = _bounded(rows, domain, root)
        cells.append(found[alive])
        laws.append(law[alive])
        for neighbour in sorted(dual.neighbours(sets, touching) - seen):
            seen.add(neighbour)
            waiting.setdefault(len(neighbour), []).append(neighbour)
        budget.report(len(seen))
    joined = Cells.join(cells)
    return Regions(replace(joined, piece=np.arange(len(joined))[:, None]), Ball.join(laws))


def _bounded(rows: Ball, domain: Domain, root: Cells) -> tuple[Cells, Mask, Mask]:
    """The regions as cells, which rows may be tight on each, and which regions are not proved empty."""
    count = rows.shape[0]
    slopes = rows[..., :-1] @ domain.shape
    normals, offsets = unit_cuts(slopes, -rows[..., -1])
    cells = root[np.zeros(count, np.int64)].cut(normals, offsets)
    alive = cells.support(np.arange(count), np.tile(np.eye(1, root.dimension), (count, 1)))[0] > -np.inf
    tight_above = -(rows[..., -1] + Ball(slopes.radius).length()).upper
    touching = alive[:, None] & (Ball(slopes.mid).length() >= tight_above)
    reach = cells.support(np.nonzero(touching)[0], slopes.mid[touching])[0]
    touching[touching] = ~(reach < tight_above[touching])
    cells = root[np.zeros(count, np.int64)].cut(normals, np.where(touching, offsets, NO_CUT))
    return cells.tidied(np.zeros(count, np.bool_)), touching, alive
