"""Encloses quantities over a batch of cells.

A form is a `Ball` with the axes (cell, row, column). At each point y of a cell, its row's quantity is in
row · (1, y, ε), in interval arithmetic. The error terms ε lie in [-1, 1], and all forms of a batch share them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nncodegen.model import Array
from nncodegen.trusted.checker.lyapunov.domain import combined, over_ball
from nncodegen.trusted.formats.tape import Tape
from nncodegen.trusted.rigorous.ball import Ball

Form = Ball
Span = tuple[Array, Array]
"""Lower and upper bounds on each row over each cell."""
UNKNOWN: Span = np.array(-np.inf), np.array(np.inf)


def widened(form: Form, width: int) -> Form:
    """The same form, with zeros on the error terms that were added since."""
    missing = width - form.shape[2]
    return Ball.join([form, np.zeros((*form.shape[:2], missing))], axis=2) if missing else form


def stacked(*forms: Form) -> Form:
    """The rows of all these forms."""
    width = max(form.shape[2] for form in forms)
    return Ball.join([widened(form, width) for form in forms], axis=1)


def plus(form: Form, constant: Ball | ArrayLike) -> Form:
    """The form with a constant added to each row."""
    return Ball.join([(form[..., 0] + constant)[..., None], form[..., 1:]], axis=2)


def within(radius: Array) -> Ball:
    """Zero, give or take this radius."""
    return Ball(np.zeros(radius.shape), radius)


def knots(span: Span, limits: Span) -> tuple[Array, Array]:
    """The ends of each span and the kinks of clip between them, on a new last axis; and clip there."""
    (lower, upper), (low, high) = span, limits
    places = np.stack([lower, np.clip(low, lower, upper), np.clip(high, lower, upper), upper], axis=-1)
    return places, np.clip(places, low[:, None], high[:, None])


@dataclass(frozen=True)
class Line:
    """clip(z) is within `error` of slope · z + offset. Rows in `order` have an error term, from column `first`."""

    slope: Array
    offset: Array
    error: Array
    order: tuple[NDArray[np.intp], NDArray[np.intp]]
    first: int


class Batch:
    """One pass over some cells. Units come in the same order in every pass, so children inherit their spans."""

    def __init__(self, tape: Tape, cuts: Array, inherited: Span) -> None:
        self.tape, self.cuts, self.inherited = tape, cuts, inherited
        self.count, self.errors_from, self.width = len(cuts), cuts.shape[2], cuts.shape[2]
        self.empty = np.zeros(self.count, np.bool_)
        self.spans: list[Span] = []
        self.graphs: list[tuple[int, Form, Array, Ball]] = []
        self.sides: tuple[Form, Array] | None = None
        """Where a split may fix a unit's side: the units' inputs, and ±1 where two have equal or opposite signs."""

    def upper(self, rows: Ball) -> Array:
        """An upper bound on each row · (1, y) over its cell.

        The cell is the part of the unit ball with C · (1, y) ≥ 0. For any λ ≥ 0, the row plus λᵀC is no smaller
        there, and is bounded over the whole ball. If λᵀC alone is negative on all of the ball, the cell is empty.
        """
        multipliers = self.tape.read("multipliers", *rows.shape[:2], self.cuts.shape[1])
        upper, used = over_ball(rows), np.nonzero(multipliers.any(axis=2))
        more = combined(multipliers, self.cuts)[used]
        self.empty[used[0][over_ball(more) < 0]] = True
        upper[used] = np.fmin(upper[used], over_ball(rows[used] + more))
        return upper

    def spread(self, form: Form) -> Array:
        """A bound on the part of each row that is due to error terms."""
        return Ball(form[..., self.errors_from :].magnitude).sum().upper

    def span(self, form: Form, known: Span = UNKNOWN) -> Span:
        """Bounds on each row over each cell, no wider than those that are `known`. Marks the cells found empty."""
        rows = form[..., : self.errors_from]
        both = (Ball(self.upper(stacked(rows, -rows))) + np.tile(self.spread(form), 2)).upper
        upper, lower = np.split(both, 2, axis=1)
        lower, upper = np.fmax(-lower, known[0]), np.fmin(upper, known[1])
        self.empty |= (lower > upper).any(axis=1)
        lower[self.empty] = upper[self.empty] = 0.0
        return lower, upper

    def known(self, units: int) -> Span:
        """What the parents proved of the next units."""
        start = sum(lower.shape[1] for lower, _ in self.spans)
        if not self.inherited[0].size:
            return np.full((self.count, units), -np.inf), np.full((self.count, units), np.inf)
        return self.inherited[0][:, start : start + units], self.inherited[1][:, start : start + units]

    def with_errors(self, form: Form, gains: Ball | Array) -> Form:
        """Adds gains · ε, for new error terms."""
        form = Ball.join([widened(form, self.width), gains], axis=2)
        self.width = form.shape[2]
        return form

    def relaxed(self, form: Form, span: Span, limits: Span) -> tuple[Form, Line]:
        """Encloses slope · form + (clip(z) − slope · z), for any z in the span.

        The bracket is piecewise affine in z, so it is extreme at the knots. It is therefore offset + error · ε for
        a new error term ε, where offset is the middle of its values there and error their reach. Any slope is sound.
        """
        places, values = knots(span, limits)
        slope = self.tape.read("slopes", *form.shape[:2]) + 0.0
        gaps = values - Ball(places) * slope[..., None]
        offset = (gaps.mid.min(axis=2) + gaps.mid.max(axis=2)) / 2
        error = (gaps - offset[..., None]).magnitude.max(axis=2)

        undecided = self.tape.flags("undecided", *error.shape)
        terms = int(undecided.sum(axis=1).max())
        order = np.arange(self.count)[:, None], np.argsort(~undecided, axis=1, kind="stable")[:, :terms]
        gains, line = np.zeros((*error.shape, terms)), Line(slope, offset, error, order, self.width)
        gains[*order, np.arange(terms)] = (error * undecided)[order]
        return self.with_errors(plus(form * slope[..., None], Ball(offset, error * ~undecided)), gains), line

    def remember(self, z: Form, span: Span, limits: Span, line: Line) -> None:
        """Keeps the span for the children, and each error term's graph as a function of its unit's input."""
        self.spans.append(span)
        places, values = (part[line.order] for part in knots(span, limits))
        slope, offset, error = (part[line.order][..., None] for part in (line.slope, line.offset, line.error))
        terms = (values - Ball(places) * slope - offset) / error
        vague = ~(terms.radius < 1).all(axis=2, keepdims=True)
        terms = Ball(np.where(vague, 0.0, terms.mid), np.where(vague, 1.0, terms.radius))
        self.graphs.append((line.first, z[line.order], places, terms))

    def clip(self, z: Form, low: Array, high: Array) -> Form:
        """Encloses clip(z, low, high). A ReLU has the limits 0 and infinity."""
        span = self.span(z, self.known(z.shape[1]))
        clipped, line = self.relaxed(z, span, (low, high))
        self.remember(z, span, (low, high), line)
        return clipped
