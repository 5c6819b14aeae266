"""An explicit MPC with a binary search tree (Tøndel, Johansen and Bemporad), on a Cortex-M4F.

It covers only the box that holds the runs, which is kinder to it than the whole of the state limits.
"""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from emulated import Emulator, build_image
from parametric import Cost, Parametric, write_tables
from scipy.optimize import linprog, nnls
from scipy.spatial import ConvexHull, HalfspaceIntersection, QhullError

MOST_REGIONS, MOST_PARAMETERS, TREE_SECONDS = 3000, 6, 120
CANDIDATES = 200
"""Of the planes that are tried at a node."""
THIN = 1e-6


class TooLarge(Exception):
    pass


@dataclass(frozen=True)
class Piece:
    """Part of a region, in the box scaled to [−1, 1]. `planes` are the numbers of the region's facets."""

    corners: np.ndarray
    law: int
    planes: list[int]


class Partition:
    """Finds the regions by stepping over each facet of those that are known. Rows act on (y, 1), with θ = to_theta
    · (y, 1).
    """

    def __init__(self, qp: Parametric) -> None:
        visited = np.vstack(qp.runs)
        middle, half = (visited.max(axis=0) + visited.min(axis=0)) / 2, 0.501 * np.ptp(visited, axis=0)
        self.qp, self.to_theta = (
            qp,
            np.vstack([np.column_stack([np.diag(half), middle]), np.eye(len(half) + 1)[-1]]),
        )
        self.offsets, self.size = qp.offsets @ self.to_theta, len(half)
        self.laws: dict[bytes, tuple[int, np.ndarray]] = {}
        self.planes: dict[bytes, tuple[int, np.ndarray]] = {}
        self.pieces, seen, waiting = [], set(), list((visited - middle) / half)
        while waiting:
            active = self._active_set(waiting.pop())
            if active is not None and active not in seen:
                seen.add(active)
                waiting += self._add_region(list(active))
            if len(self.pieces) > MOST_REGIONS:
                raise TooLarge(f"over {MOST_REGIONS:,}")

    def _active_set(self, y: np.ndarray) -> tuple[int, ...] | None:
        """By Lawson and Hanson's method. None outside the box, and where the MPC is infeasible."""
        system = np.vstack([self.qp.normals.T, self.offsets @ np.append(y, 1)])
        weights, residual = nnls(system, -np.eye(len(system))[-1], maxiter=50 * system.shape[1])
        return tuple(np.flatnonzero(weights > 0)) if np.abs(y).max() < 1 and residual > 1e-7 else None

    @staticmethod
    def _numbered(known: dict[bytes, tuple[int, np.ndarray]], rows: np.ndarray) -> int:
        return known.setdefault((rows.round(6) + 0.0).tobytes(), (len(known), rows))[0]

    def _add_region(self, active: list[int]) -> list[np.ndarray]:
        """Returns a point just beyond each of its facets."""
        normals, n = self.qp.normals, self.size
        inverse = np.linalg.pinv(normals[active])
        w = inverse @ self.offsets[active]
        rows = np.vstack(
            [
                inverse.T @ w,
                normals @ w - self.offsets,
                np.column_stack([np.vstack([np.eye(n), -np.eye(n)]), -np.ones(2 * n)]),
            ]
        )
        lengths = np.linalg.norm(rows[:, :n], axis=1)
        rows = rows[lengths > 1e-8] / lengths[lengths > 1e-8, None]
        ball = linprog(
            -np.eye(n + 1)[-1],
            np.column_stack([rows[:, :n], np.ones(len(rows))]),
            -rows[:, n],
            bounds=(None, None),
        )
        if not ball.success or ball.x[-1] < THIN:
            return []
        corners = HalfspaceIntersection(rows, ball.x[:n], qhull_options="Q12").intersections
        on = np.abs(corners @ rows[:, :n].T + rows[:, n]) < THIN / 10
        facets = np.flatnonzero(on.sum(axis=0) >= n)
        law = self._numbered(self.laws, self.qp.first @ np.vstack([self.to_theta[:-1], w]))
        planes = [
            self._numbered(self.planes, row * np.sign(row[np.abs(row[:n]).argmax()])) for row in rows[facets]
        ]
        self.pieces.append(Piece(corners, law, planes))
        return [corners[on[:, facet]].mean(axis=0) + 10 * THIN * rows[facet, :n] for facet in facets]


def _cut(piece: Piece, plane: np.ndarray) -> list[Piece]:
    """What is left of it where plane · (y, 1) ≤ 0."""
    heights = piece.corners @ plane[:-1] + plane[-1]
    if heights.min() > -THIN or heights.max() < THIN:
        return [piece] if heights.min() <= -THIN else []
    inside, outside = piece.corners[heights < 0], piece.corners[heights >= 0]
    shares = heights[heights < 0, None] / (heights[heights < 0, None] - heights[heights >= 0])
    points = np.vstack([inside, *(inside[:, None] + shares[..., None] * (outside - inside[:, None]))])
    try:
        return [Piece(points[ConvexHull(points, qhull_options="Q12").vertices], piece.law, piece.planes)]
    except QhullError:  # it is flat
        return []


class Tree:
    """Each node takes the plane that leaves the fewest laws on its fuller side."""

    def __init__(self, partition: Partition) -> None:
        self.planes = np.array([rows for _, rows in partition.planes.values()])
        self.nodes: list[tuple[int, int, int]] = []
        self.deepest, self._rng = (0, partition.pieces[0].corners.mean(axis=0)), np.random.default_rng(0)
        self._regions, self._end = len(partition.pieces), time.monotonic() + TREE_SECONDS
        self.root = self._grow(partition.pieces, 0)

    def _grow(self, pieces: list[Piece], depth: int) -> int:
        if time.monotonic() > self._end:
            raise TooLarge(f"{self._regions:,}; no tree in {TREE_SECONDS} s")
        laws, index = np.unique([piece.law for piece in pieces], return_inverse=True)
        tried = self._rng.permutation(sorted({plane for piece in pieces for plane in piece.planes}))
        for batch in np.array_split(tried, -(-len(tried) // CANDIDATES)) if len(laws) > 1 else ():
            heights = [piece.corners @ self.planes[batch, :-1].T + self.planes[batch, -1] for piece in pieces]
            sides = np.array([[each.min(axis=0) <= -THIN, each.max(axis=0) >= THIN] for each in heights])
            present = np.zeros((len(laws), 2, len(batch)), bool)
            np.logical_or.at(present, index, sides)
            score = present.sum(axis=0).max(axis=0) + sides.sum(axis=0).max(axis=0) / (len(pieces) + 1)
            for plane in batch[np.argsort(score)][sides.any(axis=0).all(axis=0)[np.argsort(score)]]:
                halves = [
                    [part for piece in pieces for part in _cut(piece, sign * self.planes[plane])]
                    for sign in (1, -1)
                ]
                if all(halves):
                    self.nodes.append((plane, *[self._grow(half, depth + 1) for half in halves]))
                    return len(self.nodes) - 1
        self.deepest = max(self.deepest, (depth, pieces[0].corners.mean(axis=0)), key=lambda each: each[0])
        return ~pieces[0].law


def explicit_cost(qp: Parametric, folder: Path) -> tuple[Cost, int]:
    """Also gives the number of regions. The worst step is that to the deepest leaf."""
    if qp.runs.shape[-1] > MOST_PARAMETERS:
        raise TooLarge(f"not tried: {qp.runs.shape[-1]} parameters")
    partition = Partition(qp)
    tree, to_y = Tree(partition), np.linalg.inv(partition.to_theta)
    nodes = np.array(tree.nodes, int).reshape(-1, 3)
    used, nodes[:, 0] = np.unique(nodes[:, 0], return_inverse=True)
    laws = np.array([rows for _, rows in partition.laws.values()])
    sizes = {"PARAMETERS": partition.size, "INPUTS": len(qp.first), "ROOT": tree.root}
    write_tables(folder, sizes, {"NODES": nodes, "PLANES": tree.planes[used] @ to_y, "LAWS": laws @ to_y})
    source = Path(__file__).with_name("tree_step.c")
    board = Emulator(
        build_image([source], "m4f", "gcc", ["-O2", f"-I{folder}"], folder / "image", ["mpc_step"]), "m4f"
    )
    theta = np.vstack([partition.to_theta[:-1] @ np.append(tree.deepest[1], 1), *qp.runs]).astype(np.float32)
    failed = int((~qp.agrees(theta[1:], board.apply("mpc_step", theta[1:], len(qp.first))[0])).sum())
    return Cost(
        board.costs("mpc_step", theta[:200])[:, 1].max(), board.flash, board.stack_used(), failed
    ), len(partition.pieces)
