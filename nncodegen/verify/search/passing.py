"""Follows the cells of a passage, for a controller with a memory or an uncertain plant."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.reachability.reach_avoid import Passage
from nncodegen.trusted.reachability.stepper import Stepped
from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.verify.search.following import REPLAY_SLACK, Followed, Follower, Spanning

STEP_WORK, CELL_WORK = 2, 20
"""A step here takes about as long as so many of a loop with no memory, and so does cutting a cell to its set."""
FLOW_WORK = 3
"""And each substep of the equations."""


@dataclass(frozen=True, eq=False)
class PassageFollower(Follower):
    """`widest` bounds the ellipsoid of the old errors, along each row of the terminal set.

    `curvature` has for each state about the size of its second derivatives by (w, u), if the plant has any.
    """

    passage: Passage
    curvature: Array | None

    @staticmethod
    def of(
        passage: Passage, most_steps: int, widest: Array, curvature: Array | None = None
    ) -> "PassageFollower":
        return PassageFollower(passage.closed, passage.corridor, most_steps, widest, passage, curvature)

    def __call__(self, cells: tuple[Array, Array]) -> Followed:
        found = super().__call__(cells)
        return found._replace(work=(STEP_WORK + self._flow_work) * found.work + CELL_WORK * len(found.steps))

    @property
    def _flow_work(self) -> int:
        return FLOW_WORK * getattr(self.closed.true_plant, "substeps", 0)

    def _blame(self, sets: Enclosures, stepped: Stepped) -> Array:
        """The rest of the plant's linearisation is a sum of products of two widths. Each is blamed on both."""
        if self.curvature is None:
            return super()._blame(sets, stepped)
        starts, last, u = (
            sets.generators[..., : sets.center.shape[1]],
            self.closed.layers[-1],
            stepped.units[-1],
        )
        is_free = (u.center + u.spread > last.low) & (u.center - u.spread < last.high)
        moves = np.abs(np.concatenate([starts, u.rows @ starts * is_free[..., None]], axis=1))
        effects = np.tensordot(
            np.linalg.norm(self.closed.metric[:, : len(self.curvature)], axis=0), self.curvature, 1
        )
        size = np.sqrt(((self.closed.metric @ sets.generators) ** 2).sum(axis=(1, 2)))
        return np.asarray(
            super()._blame(sets, stepped)
            + ((moves.sum(axis=2) @ effects)[:, None] @ moves)[:, 0] / size[:, None]
        )

    def _begin(self, lower: Array, upper: Array) -> tuple[Enclosures, NDArray[np.intp], Spanning]:
        passage = self.passage
        inside = np.flatnonzero(~passage.source.tightened(lower, upper, REPLAY_SLACK)[2])
        sets, cuts = passage.begin(lower[inside], upper[inside])

        def span_of(now: Enclosures, going: NDArray[np.intp], step: int) -> Array:
            return passage.span(now, cuts.of(np.searchsorted(inside, going)), step, REPLAY_SLACK)

        return sets, inside, span_of

    def _is_narrow(self, sets: Enclosures) -> NDArray[np.bool_]:
        rows = self.closed.metric
        return np.asarray((((rows @ sets.ellipsoid) * rows).sum(axis=2) <= self.widest**2).all(axis=1))

    def _is_near(self, sets: Enclosures, step: int) -> NDArray[np.bool_]:
        is_near = np.abs(sets.center @ self.closed.metric.T).max(axis=1) < 1
        return np.asarray((is_near | bool(self.passage.basin)) & (step > 0))

    def _reach(self, sets: Enclosures) -> Array:
        return self.passage.reach(sets, REPLAY_SLACK)

    def _towards_failure(self, sets: Enclosures, span: Array, holds: NDArray[np.bool_]) -> Array:
        """A set that breaks no limit was too wide or too late, and then no coordinate leads to a limit."""
        slopes = super()._towards_failure(sets, span, holds)
        return np.asarray(np.nan_to_num(slopes) * ~holds.all(axis=1, keepdims=True))
