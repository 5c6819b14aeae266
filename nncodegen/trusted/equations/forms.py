"""Affine arithmetic: each expression on a box of its variables, as an affine function plus a bounded rest.

The last axis of every array counts the boxes. Where a function cannot be enclosed, the rest is infinite or NaN.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.equations import elementary
from nncodegen.trusted.equations.expressions import Expressions, Node
from nncodegen.trusted.rigorous.ball import UNDERFLOW, Ball, round_down, round_up, rounding


class Form(NamedTuple):
    """For every z of the box, the value is within `rest` of mid + slopes · (z − center), and within `reach` of mid."""

    mid: Array
    slopes: Array
    rest: Array
    reach: Array

    @property
    def size(self) -> Array:
        """Bounds its magnitude."""
        return np.asarray(np.abs(self.mid) + self.reach)


class Smooth(NamedTuple):
    """A function of one number. x has a row for each of the `points` that span a range, from its lower end upwards.

    Args:
        values: Encloses f(x). It is NaN unless f is smooth on all of the range.
        slopes: About f′, from x and f(x). Any answer is sound.
        curvature: Bounds |f″| on the range, from those too, but for the rounding of a few operations.
    """

    values: Callable[[Array], Ball]
    slopes: Callable[[Array, Array], Array]
    curvature: Callable[[Array, Ball], Array | float]
    is_monotone: bool = True
    points: int = 5


def _positive(x: Array) -> Array:
    return np.where(x[0] > 0, x, np.nan)


def _inverse(x: Array) -> Ball:
    return Ball.rounded(1 / np.where((x[0] > 0) | (x[-1] < 0), x, np.nan))


SMOOTH = {
    "square": Smooth(lambda x: Ball.rounded(x * x), lambda x, _: 2 * x, lambda *_: 2.0, is_monotone=False),
    "inverse": Smooth(
        _inverse, lambda _, y: -y * y, lambda _, y: 2 * (most := y.magnitude.max(axis=0)) * most * most
    ),
    "sqrt": Smooth(
        lambda x: elementary.sqrt(_positive(x)), lambda _, y: 0.5 / y, lambda x, y: 0.25 / x[0] / y.mid[0]
    ),
    "exp": Smooth(elementary.exp, lambda _, y: y, lambda _, y: y.magnitude[-1]),
    "log": Smooth(lambda x: elementary.log(_positive(x)), lambda x, _: 1 / x, lambda x, _: 1 / x[0] / x[0]),
    "sin": Smooth(
        lambda x: elementary.sin_cos(x)[0], lambda x, _: np.cos(x), lambda *_: 1.0, is_monotone=False
    ),
    "atan": Smooth(elementary.atan, lambda x, _: 1 / (1 + x * x), lambda *_: 0.65, points=9),
    "tanh": Smooth(elementary.tanh, lambda _, y: 1 - y * y, lambda *_: 0.77, points=9),
}


class Forms:
    """Of every node, on the boxes center ± radius. Those two have a row for each variable."""

    def __init__(self, expressions: Expressions, center: Array, radius: Array) -> None:
        self._center, self._radius, self._error = center, radius, rounding(len(center) + 16)
        self.nodes = list[Form]()
        for node in expressions.nodes:
            self.nodes.append(self._of(node, *(self.nodes[place] for place in node.arguments)))
        self._results = [self.nodes[place] for place in expressions.results]

    def results(self) -> tuple[Array, Array, Array]:
        """The equations' mid, slopes and rest, by box, equation and variable."""
        count, shape = len(self._results), self._center.shape[::-1]
        mid = np.empty((shape[0], count))
        slopes = np.empty((shape[0], count, shape[1]))
        rest = np.empty((shape[0], count))
        for row, form in enumerate(self._results):
            mid[:, row], slopes[:, row], rest[:, row] = form.mid, form.slopes.T, form.rest
        return mid, slopes, rest

    def _constant(self, mid: Array, rest: Array) -> Form:
        return Form(mid, np.zeros((len(self._center), 1)), rest, rest)

    def _rounded(self, mid: Array, slopes: Array, rest: Array, size: Array) -> Form:
        """`size` bounds the sum of the terms that gave these three, so their rounding is a share of it."""
        rest = rest + (self._error * size + UNDERFLOW)
        return Form(
            mid, slopes, rest, ((np.abs(slopes) * self._radius).sum(axis=0) + rest) * (1 + self._error)
        )

    def _of(self, node: Node, *given: Form) -> Form:
        match node.kind, given:
            case "variable", _:
                place = int(node.number)
                return Form(
                    self._center[place],
                    np.eye(len(self._center))[:, [place]],
                    np.zeros(1),
                    self._radius[place],
                )
            case "constant", _:
                return self._constant(np.array([node.number]), np.zeros(1))
            case "pi", _:
                return self._constant(np.array([math.pi]), np.array([rounding(1)]))
            case "negative", [a]:
                return Form(-a.mid, -a.slopes, a.rest, a.reach)
            case "sum", [a, b]:
                return self._rounded(a.mid + b.mid, a.slopes + b.slopes, a.rest + b.rest, a.size + b.size)
            case "product", [a, b]:
                rest = np.abs(a.mid) * b.rest + np.abs(b.mid) * a.rest + a.reach * b.reach
                return self._rounded(
                    a.mid * b.mid, a.mid * b.slopes + b.mid * a.slopes, rest, a.size * b.size
                )
            case "step", [a]:
                return self._constant(
                    np.where(a.mid > 0, 1.0, 0.0), np.where(np.abs(a.mid) > a.reach, 0.0, np.inf)
                )
            case "kink", [a]:
                is_decided = np.abs(a.mid) > a.reach
                return self._constant(np.sign(a.mid) * is_decided, np.where(is_decided, 0.0, 1.0))
            case "select", [test, a, b]:
                is_true, is_false = np.abs(test.mid) > test.reach, test.size == 0
                return Form(
                    *(np.where(is_true, x, np.where(is_false, y, np.nan)) for x, y in zip(a, b, strict=True))
                )
            case "abs", [a]:
                return self._absolute(a)
        return self._smooth(SMOOTH[node.kind], *given)

    def _absolute(self, a: Form) -> Form:
        """For any slope s from −1 to 1, |v| − sv is convex and not negative. So it lies from zero to its larger end."""
        slope = np.clip(a.mid / (a.reach + UNDERFLOW), -1.0, 1.0)
        gap = np.maximum(*(np.abs(end) - slope * end for end in (a.mid - a.reach, a.mid + a.reach))) / 2
        return self._rounded(slope * a.mid + gap, slope * a.slopes, np.abs(slope) * a.rest + gap, 4 * a.size)

    def _smooth(self, function: Smooth, a: Form) -> Form:
        """For any slope s, f(v) − s (v − mid) is enclosed at some points of the range.

        Between two that are a gap apart, it is within max |f″| · gap² / 8 of their chord. On a wide range the
        values of a monotone function at its ends may say more, and are then taken instead.
        """
        x = a.mid + np.linspace(-1.0, 1.0, function.points)[:, None] * a.reach
        x[0], x[-1] = round_down(x[0]), round_up(x[-1])
        y, gap = function.values(x), np.abs(np.diff(x, axis=0)).max(axis=0)
        slopes = function.slopes(x, y.mid)
        slope = (slopes[1:] + slopes[:-1]).mean(axis=0) / 2
        off, lost = y.mid - slope * (x - a.mid), y.radius.max(axis=0)
        least, most = off.min(axis=0), off.max(axis=0)
        mid = (least + most) / 2
        rest = (most - least) / 2 + function.curvature(x, y) * gap * gap / 8 + np.abs(slope) * a.rest
        if function.is_monotone:
            span = np.abs(y.mid[-1] - y.mid[0]) / 2
            is_flat = span < rest
            mid, rest = np.where(is_flat, (y.mid[0] + y.mid[-1]) / 2, mid), np.where(is_flat, span, rest)
            slope = slope * ~is_flat
        size = np.abs(y.mid).max(axis=0) + np.abs(slope) * (x[-1] - x[0]) + rest + lost
        return self._rounded(mid, slope * a.slopes, rest + lost, size)
