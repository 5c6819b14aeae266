"""Convex sets of states, in coordinates that put them inside the unit ball."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nncodegen.model import Array, InputError, Polytope
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.numerics.support import NO_CUT, half_widths, unit_cuts
from nncodegen.trusted.formats.witnesses import Cover, Extent
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.trusted.rigorous.matrices import covering_shape
from nncodegen.verify.search.cells import Cells

BEYOND_CORNERS = 1.001
"""The ball around a box is wider by this factor, so that rounding leaves the corners inside."""
JUST_INSIDE = 1 + 1e-9
"""Points are pulled in by this factor more than they must be, so that rounding leaves them inside."""


@dataclass(frozen=True, eq=False)
class Domain:
    """The states center + shape · y with ‖y‖ ≤ 1, normals · y ≤ offsets and, given a cost, V ≤ level.

    It contains the set that it was made for, and exceeds it by rounding alone. `solutions` holds the
    points of the cost's tangent planes, if those are the first cuts.
    """

    center: Array
    shape: Array
    normals: Array
    offsets: Array
    cost: InputLimitedCost | None = None
    level: float = np.inf
    solutions: Array | None = None

    @staticmethod
    def ball(center: Array, shape: Array) -> "Domain":
        """The whole image of the unit ball, with no cut."""
        return Domain(center, shape, np.zeros((1, len(center))), np.array([NO_CUT]))

    @staticmethod
    def ellipsoid(center: Array, P: Array, level: float) -> "Domain":
        """Covers ½ (x − center)ᵀP(x − center) ≤ level."""
        return Domain.ball(center, covering_shape(Ball(P) / (2 * level)))

    @staticmethod
    def sublevel(cost: InputLimitedCost, level: float) -> "Domain":
        """Covers V ≤ level, which lies in an ellipsoid because V ≥ θ · ½ xᵀPx."""
        if cost.floor <= 0:
            raise InputError(
                "mpc.Q", "the MPC's cost is not positive definite, so its level sets are unbounded"
            )
        outer = Domain.ellipsoid(cost.design.x_eq, cost.P, float((Ball(level) / cost.floor).upper))
        return replace(outer, cost=cost, level=level)

    @staticmethod
    def polytope(center: Array, polytope: Polytope) -> "Domain":
        """Covers a bounded polytope that holds `center` inside."""
        widths = half_widths(polytope, center)
        if not np.isfinite(widths).all():
            raise InputError(
                "over", "this set of states is unbounded: limit every state, or bound over 'level'"
            )
        return Domain.ball(center, np.diag(widths * (BEYOND_CORNERS * np.sqrt(len(center))))).within(polytope)

    def within(self, polytope: Polytope) -> "Domain":
        """The part that is in a polytope which holds the centre inside."""
        return self.cut(Ball(polytope.F), clearance(polytope, self.center))

    def cut(self, rows: Ball, limits: Ball) -> "Domain":
        """The part with rows · (x − center) ≤ limits."""
        normals, offsets = unit_cuts(rows @ self.shape, limits)
        return replace(
            self, normals=np.vstack([self.normals, normals]), offsets=np.append(self.offsets, offsets)
        )

    def touching(self, deviations: Array) -> "Domain":
        """The same set, with the cost's tangent planes at these points as cuts from the start."""
        if self.cost is None:
            return self
        solutions = self.cost.solutions(deviations)
        slopes, constants = self.cost.tangents_at(solutions)
        return replace(self.cut(slopes, constants + self.level), solutions=solutions)

    def root(self) -> Cells:
        """The domain as one cell, before any level is cut from it."""
        return Cells.roots(self.normals[None], self.offsets[None])

    def cover(self) -> Cover:
        """What a replay needs to build this domain."""
        return Cover(self.shape, np.zeros(0) if self.solutions is None else self.solutions)

    def extent(self, rows: Ball) -> Extent:
        """The same, with the multipliers of these rows' `reach`."""
        duals = self.root().propose(np.zeros(rows.shape[0], np.int64), (rows @ self.shape).mid)
        cover, multipliers = self.cover(), np.zeros((rows.shape[0], len(self.offsets)))
        np.add.at(multipliers, (np.arange(rows.shape[0])[:, None], duals.rows), duals.multipliers)
        return Extent(cover.shape, cover.tangents, multipliers)

    def reach(self, rows: Ball) -> Array:
        """A proved upper bound on each row times x − center, from the ball and the cuts alone."""
        directions = rows @ self.shape
        bound = self.root().support(np.zeros(rows.shape[0], np.int64), directions.mid)[0]
        return (Ball(directions.radius).length() + Ball(bound)).upper

    @cached_property
    def lower(self) -> Array:
        """A proved lower bound on each state."""
        return (Ball(self.center) - self.reach(Ball(-np.eye(len(self.center))))).lower

    @cached_property
    def upper(self) -> Array:
        """A proved upper bound on each state."""
        return (Ball(self.center) + self.reach(Ball(np.eye(len(self.center))))).upper

    def pulled_in(self, y: Array) -> tuple[Array, Array]:
        """Each point moved along its ray until it is inside, and the share of its length that the level left."""
        gauge = np.maximum(np.linalg.norm(y, axis=1), (y @ self.normals.T / self.offsets).max(axis=1))
        y = y / (np.maximum(gauge, 1.0) * JUST_INSIDE)[:, None]
        kept = np.ones(len(y))
        if self.cost is not None:
            x = y @ self.shape.T
            excess = self.cost(x) / self.level * JUST_INSIDE
            out = excess > 1
            if out.any():
                # V(tx) ≤ t²V(x) for t ≤ 1. That overshoots, so a power law fitted to it gives a better guess.
                x, excess = x[out], excess[out]
                drop = np.log(excess * self.level / self.cost(x / np.sqrt(excess)[:, None]))
                guess = excess ** (-0.5 * np.log(excess) / np.fmax(drop, np.log(excess)))
                left = self.cost(x * guess[:, None]) / self.level * JUST_INSIDE
                kept[out] = guess / np.sqrt(np.maximum(left, 1.0))
        return y * kept[:, None], kept

    def tangent_cuts(self, y: Array, kept: Array) -> tuple[Array, Array, Array]:
        """Half-spaces that contain the level set and leave out y / kept, for points that `pulled_in` moved.

        Also gives the solutions that they come from.
        """

        def tangents(points: Array) -> tuple[Array, Array, Array]:
            assert self.cost is not None
            solutions = self.cost.solutions(points @ self.shape.T)
            slopes, constants = self.cost.tangents_at(solutions)
            return *unit_cuts(slopes @ self.shape, constants + self.level), solutions

        normals, offsets, solutions = tangents(y)
        shallow = (normals * y).sum(axis=1) < offsets * np.sqrt(kept)
        if shallow.any():
            normals[shallow], offsets[shallow], solutions[shallow] = tangents(
                y[shallow] / kept[shallow, None]
            )
        return normals, offsets, solutions

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Points y of the set at all scales, half of them on or near its edge. They guide; they prove nothing."""
        y = rng.normal(size=(count, len(self.center)))
        y = self.pulled_in(y / np.linalg.norm(y, axis=1, keepdims=True))[0]
        return np.asarray(y * np.minimum(rng.uniform(0, 2, (count, 1)), 1.0))
