"""Convex sets of states, as parts of the unit ball. States are deviations from a centre that the caller knows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.formats.witnesses import Cover
from nncodegen.trusted.rejection import at_most, require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.matrices import is_positive_definite, scaled_inverse, spectral_norm

SHORTEST_CUT = 2.0**-200
"""A shorter row is not scaled up, which could overflow. Any positive scale is sound."""


def axes(size: int) -> Array:
    """The unit vectors, and then their opposites."""
    return np.vstack([np.eye(size), -np.eye(size)])


def over_ball(rows: Ball) -> Array:
    """An upper bound on each row (c₀, c) · (1, y) for ‖y‖ ≤ 1: by Cauchy–Schwarz, c₀ + ‖c‖."""
    return (rows[..., 0] + rows[..., 1:].length()).upper


def combined(multipliers: Array, cuts: Array) -> Ball:
    """Rows that are not negative wherever the cuts hold. Adding one to a row keeps it an upper bound."""
    require(multipliers >= 0, "a multiplier is negative")
    return Ball(multipliers) @ cuts


def exact_cuts(rows: Ball) -> Array:
    """Cuts c, of length about one, such that row · (1, y) ≥ 0 implies c · (1, y) ≥ 0 on the ball.

    No entry of (1, y) is above 1 in size, so adding the radii to the constant covers every row enclosed.
    """
    size = np.maximum(np.linalg.norm(rows.mid[..., 1:], axis=-1), np.abs(rows.mid[..., 0]) / 4)
    scaled = rows * (1 / np.maximum(size, SHORTEST_CUT))[..., None]
    cuts = scaled.mid.copy()
    cuts[..., 0] = np.minimum((Ball(scaled.radius).sum() + cuts[..., 0]).upper, 2.0)
    return np.where(np.isfinite(cuts).all(axis=-1, keepdims=True), cuts, 0.0)


@dataclass(frozen=True)
class Domain:
    """Contains a set: each state of it is shape · y, with ‖y‖ ≤ 1 and cuts · (1, y) ≥ 0.

    For a level set, `tangents` turns stored rows into further limits r with r · (1, x) ≥ 0 on the set.
    """

    shape: Array
    cuts: Array
    tangents: Callable[[Array], Ball] | None = None

    @staticmethod
    def ball(shape: Array) -> "Domain":
        """The whole unit ball, with no cut."""
        return Domain(shape, np.zeros((1, 1 + len(shape))))

    @staticmethod
    def ellipsoid(P: Array, level: float, cover: Cover) -> "Domain":
        """Contains ½ xᵀPx ≤ level, because shapeᵀ P shape ≻ 2 level I makes ‖y‖² ≤ xᵀPx / (2 level)."""
        shape = shaped(cover.shape, *P.shape)
        covers = level > 0 and is_positive_definite(
            shape.T @ (Ball(P) / (2 * level)) @ shape - np.eye(len(P))
        )
        require(covers, f"the ball of the proof does not cover the level {level:.9g}")
        return Domain.ball(shape)

    @staticmethod
    def around(half_widths: Array, cover: Cover) -> "Domain":
        """Contains the box of these half-widths."""
        shape = np.diag(np.diag(shaped(cover.shape, len(half_widths), len(half_widths))))
        at_most(
            (Ball(half_widths) / np.diag(shape)).length(), 1.0, "a corner of the box, in radii of its ball"
        )
        return Domain.ball(shape)

    def cuts_from(self, limits: Ball) -> Array:
        """Cuts in y for limits r with r · (1, x) ≥ 0."""
        return exact_cuts(Ball.join([limits[:, :1], limits[:, 1:] @ self.shape], axis=1))

    def within(self, rows: Ball, limits: Ball) -> "Domain":
        """Contains the part of the set with rows · x ≤ limits."""
        more = self.cuts_from(Ball.join([limits[:, None], -rows], axis=1))
        return replace(self, cuts=np.vstack([self.cuts, more]))

    def reach(self, rows: Ball, multipliers: Array) -> Array:
        """An upper bound on each row · x over the set."""
        count, alone = rows.shape[0], rows @ self.shape
        more = combined(shaped(multipliers, count, len(self.cuts)), self.cuts)
        return np.fmin(over_ball(more + Ball.join([np.zeros((count, 1)), alone], axis=1)), alone.length())

    def measured(self, noise: Array, cover: Cover) -> "Domain":
        """Contains x + w, for each x of the set and |w| ≤ noise.

        With T the new shape, ‖T⁻¹(x + w)‖ ≤ ‖T⁻¹ shape‖ + Σ noiseᵢ ‖T⁻¹eᵢ‖. A cut r · x ≤ c moves by |r| · noise.
        """
        if not noise.any():
            return self
        shape = shaped(cover.shape, *self.shape.shape)
        inverse = scaled_inverse(shape)
        radius = Ball((inverse * noise).T.length()).sum() + spectral_norm(inverse @ self.shape)
        at_most(radius.upper, 1.0, "a noisy measurement, in radii of its ball")
        rows = -self.cuts[1:, 1:] @ scaled_inverse(self.shape)
        return Domain.ball(shape).within(rows, Ball(rows.magnitude) @ noise + self.cuts[1:, 0])
