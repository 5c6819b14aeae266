"""Midpoint-radius arrays: every result encloses the exact one.

The bounds assume IEEE 754 doubles rounded to nearest. They hold for sums in any order, with or without fused
multiply-adds, so any BLAS that forms products the ordinary way will do.

Let u = 2⁻⁵³. One operation changes its exact result by a share of at most u, plus what underflow loses. For a and
b with midpoints â, b̂ and radii r, s:

    a + b    is within r + s of â + b̂
    a · b    is within |â| s + r (|b̂| + s) of â · b̂; a matrix product sums those
    a / b    is within max |a − b q| / min |b| of any q

To each radius is added the rounding of the midpoint: `rounding(k)` times Σ |terms| for a sum of k terms. The radius
is itself computed with rounding, from terms of one sign, so `inflated` raises it by its own count of operations.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model import Array
from nncodegen.model.cutoff import product

UNDERFLOW = 2.0**-400
"""More than all that underflow can lose in one operation, yet too large to make subnormals of its own."""


def rounding(operations: int) -> float:
    """A bound on the relative error of this many operations in a row: 2k·2⁻⁵³ ≥ (1 + 2⁻⁵³)ᵏ − 1."""
    return operations * 2.0**-52


def inflated(bound: Any, operations: int) -> Array:
    """An upper bound on a sum of products of non-negative numbers, computed in this many operations in a row."""
    return np.asarray(bound * (1 + rounding(operations + 2)) + UNDERFLOW)


def round_up(value: Any) -> Array:
    """An upper bound on the exact result of the one operation that gave `value`."""
    return np.asarray(np.nextafter(value, np.inf))


def round_down(value: Any) -> Array:
    """A lower bound on the exact result of the one operation that gave `value`."""
    return np.asarray(np.nextafter(value, -np.inf))


class Ball:
    """An array of real numbers, each within `radius` of `mid`. Plain arrays count as exact."""

    __slots__ = ("mid", "radius")
    __array_ufunc__ = None  # makes `array @ ball` call __rmatmul__

    def __init__(self, mid: ArrayLike, radius: ArrayLike = 0.0) -> None:
        self.mid: Array = np.asarray(mid, dtype=np.float64)
        spread = np.asarray(radius, dtype=np.float64)
        self.radius: Array = spread if spread.shape == self.mid.shape else np.full(self.mid.shape, spread)

    @staticmethod
    def of(value: "Ball | ArrayLike") -> "Ball":
        """A ball as it is, and numbers as balls of no radius."""
        return value if isinstance(value, Ball) else Ball(value)

    @staticmethod
    def rounded(value: ArrayLike) -> "Ball":
        """The real numbers whose nearest doubles are `value`."""
        return Ball(value, inflated(rounding(1) * np.abs(value), 1))

    @staticmethod
    def join(parts: Sequence["Ball | ArrayLike"], axis: int = 0) -> "Ball":
        """As `np.concatenate`."""
        balls = [Ball.of(part) for part in parts]
        return Ball(
            np.concatenate([b.mid for b in balls], axis), np.concatenate([b.radius for b in balls], axis)
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its arrays."""
        return self.mid.shape

    @property
    def upper(self) -> Array:
        """Doubles that no enclosed value is above."""
        return round_up(self.mid + self.radius)

    @property
    def lower(self) -> Array:
        """Doubles that none is below."""
        return round_down(self.mid - self.radius)

    @property
    def magnitude(self) -> Array:
        """An upper bound on each absolute value."""
        return inflated(np.abs(self.mid) + self.radius, 1)

    @property
    def T(self) -> "Ball":
        """The last two axes swapped."""
        return Ball(self.mid.swapaxes(-1, -2), self.radius.swapaxes(-1, -2))

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.mid[index], self.radius[index])

    def __neg__(self) -> "Ball":
        return Ball(-self.mid, self.radius)

    def __add__(self, other: "Ball | ArrayLike") -> "Ball":
        other = Ball.of(other)
        mid = self.mid + other.mid
        return Ball(mid, inflated(self.radius + other.radius + rounding(1) * np.abs(mid), 3))

    __radd__ = __add__

    def __sub__(self, other: "Ball | ArrayLike") -> "Ball":
        return self + -Ball.of(other)

    def __rsub__(self, other: ArrayLike) -> "Ball":
        return -self + other

    def __mul__(self, other: "Ball | ArrayLike") -> "Ball":
        other = Ball.of(other)
        mid = self.mid * other.mid
        spread = np.abs(self.mid) * other.radius + self.radius * (np.abs(other.mid) + other.radius)
        return Ball(mid, inflated(spread + rounding(1) * np.abs(mid), 5))

    __rmul__ = __mul__

    def __truediv__(self, other: "Ball | ArrayLike") -> "Ball":
        """The quotient; its radius is infinite where the divisor may be zero."""
        other = Ball.of(other)
        least = np.maximum(round_down(np.abs(other.mid) - other.radius), 0.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            mid = np.where(least > 0, self.mid / other.mid, 0.0)
            return Ball(mid, inflated((self - other * mid).magnitude / least, 1))

    def __rtruediv__(self, other: ArrayLike) -> "Ball":
        return Ball(other) / self

    def __matmul__(self, other: "Ball | ArrayLike") -> "Ball":
        other = Ball.of(other)
        terms = self.shape[-1]
        size = np.abs(other.mid)
        spread = product(np.abs(self.mid), other.radius + rounding(terms) * size)
        if self.radius.any():
            spread = spread + product(self.radius, size + other.radius)
        return Ball(product(self.mid, other.mid), inflated(spread, terms + 4))

    def __rmatmul__(self, other: ArrayLike) -> "Ball":
        return Ball(other) @ self

    def sum(self, axis: int = -1) -> "Ball":
        """Encloses the sum along this axis, in whatever order it is formed."""
        terms = self.shape[axis]
        spread = (self.radius + rounding(terms) * np.abs(self.mid)).sum(axis)
        return Ball(self.mid.sum(axis), inflated(spread, terms + 2))

    def length(self) -> Array:
        """An upper bound on the Euclidean length along the last axis."""
        return upper_root((self.magnitude**2).sum(-1), self.shape[-1] + 1)


def upper_root(value: Any, operations: int = 0) -> Array:
    """An upper bound on the square root of what `inflated(value, operations)` bounds."""
    return round_up(np.sqrt(inflated(np.maximum(value, 0.0), operations)))
