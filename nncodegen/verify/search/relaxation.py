"""One pass over a batch of cells: bounds on units, their relaxations, and where to cut next."""

from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Array
from nncodegen.numerics.kernel import Indices, Mask
from nncodegen.numerics.support import Duals
from nncodegen.trusted.rigorous.ball import UNDERFLOW, inflated, rounding
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.recording import SLOPE_STEP, Notes, coarse

NEGLIGIBLE = 1e-10
"""A unit that passes a kink by less than this share of its size is no longer worth a term or a cut."""
SLIGHT = 2.0**-7
"""A bound may be loose by this share of its distance from a kink, which keeps the stored proof small."""
VAGUE = 1e-3
"""An error term whose graph loses more than this to rounding is just known to lie in [-1, 1]."""


@dataclass(frozen=True)
class Span:
    """Proved bounds on the rows of a form. `spread` is the part due to error terms."""

    lower: Array
    upper: Array
    spread: Array


@dataclass(frozen=True)
class Line:
    """clip(z) lies within `error` of slope · z + offset over a span."""

    slope: Array
    offset: Array
    error: Array


@dataclass(frozen=True)
class Graphs:
    """The error terms from column `first`, each as a piecewise-affine function of its unit's input.

    `points` holds four knots, then the values there, which are right to within `lost`. Only `exact` ones count.
    """

    first: int
    inputs: Form
    points: Array
    lost: Array
    exact: Mask


@dataclass(frozen=True)
class Suspects:
    """Planes that could cut each cell: terms · (1, y) = 0. They only steer the search.

    `own` is the share of a suspect's gap that its cut removes. The rest passes to the error terms in
    proportion to `causes`. Suspect j answers for the columns `first + j`, or with `shares`, for a share of all
    the columns from `first` to `last`.
    """

    planes: Array
    own: Array
    causes: Array
    first: int = 0
    last: int = 0
    shares: Array | None = None


class Relaxation:
    """Carries forms through units, in the same order for every batch, so that children inherit bounds."""

    def __init__(self, cells: Cells, notes: Notes) -> None:
        self.cells = cells
        self.notes = notes
        self.count = len(cells)
        self.errors_from = 1 + cells.dimension
        self.width = self.errors_from
        self.empty: Mask = np.zeros(self.count, np.bool_)
        self.suspects: list[Suspects] = []
        self.spans: list[Span] = []
        self.graphs: list[Graphs] = []
        self.terms = 0
        self._centers: Array | None = None

    def centers(self) -> Array:
        """A point inside each cell, which is found once for each pass."""
        if self._centers is None:
            self._centers = self.cells.centers()
        return self._centers

    def point(self, shape: Array) -> Form:
        """The form shape · y, which is exact."""
        terms = np.zeros((self.count, len(shape), self.errors_from))
        terms[..., 1:] = shape
        return Form(terms, np.zeros(terms.shape[:2]))

    def spread(self, form: Form) -> Array:
        """How far each row can be from its part that is affine in y, with a margin for adding its parts up."""
        self.terms = max(self.terms, form.rows * form.width)
        errors = np.abs(form.terms[..., self.errors_from :]) @ np.ones(form.width - self.errors_from)
        return inflated(errors + form.radius + rounding(form.width + 8) * form.size, form.width + 4)

    def span(self, form: Form, known: Span | None = None, kinks: tuple[Array, Array] | None = None) -> Span:
        """Bounds each row over its cell. With `kinks`, only rows that may straddle one are bounded tightly."""
        constant, slope = form.terms[..., 0], form.terms[..., 1 : self.errors_from]
        spread = self.spread(form)
        reach = np.sqrt(np.einsum("brn,brn->br", slope, slope)) + spread
        lower, upper = constant - reach, constant + reach
        if known is not None:
            lower, upper = np.maximum(lower, known.lower), np.minimum(upper, known.upper)
        wanted = ~self.empty[:, None] & slope.any(axis=2)
        if kinks is not None:
            wanted &= overlap(lower, upper, *kinks) > NEGLIGIBLE * form.size
        lower, upper = self._tightened(form, Span(lower, upper, spread), wanted, kinks)
        self.empty |= (lower > upper).any(axis=1)
        lower[self.empty] = upper[self.empty] = 0.0
        return Span(lower, upper, spread)

    def _tightened(
        self, form: Form, loose: Span, wanted: Mask, kinks: tuple[Array, Array] | None
    ) -> tuple[Array, Array]:
        """Lower and upper bounds from the cuts. A lower bound is found as an upper bound on the negated row."""
        cell, row = (np.tile(index, 2) for index in np.nonzero(wanted))
        sign = np.repeat([1.0, -1.0], len(cell) // 2)
        terms = form.terms[cell, row, : self.errors_from] * sign[:, None]
        directions, base = np.ascontiguousarray(terms[:, 1:]), terms[:, 0] + loose.spread[cell, row]
        bounds, place = np.hstack([loose.upper, -loose.lower]), row + form.rows * (sign < 0)
        enough, first, last = None, 0.0, 0.0  # other rows may go into |·|, whose kink is at zero
        if kinks is not None:  # stop at the first kink that settles the unit
            first, last = np.sort([kinks[0][row] * sign, kinks[1][row] * sign], axis=0)
            other_end = -bounds[cell, row + form.rows * (sign > 0)]
            enough = np.where(other_end < first, first, last) - base
        duals = self.cells.propose(cell, directions, enough)

        guess = base + np.einsum("qn,qn->q", directions, duals.points)
        size = np.tile(np.abs(guess.reshape(2, -1).sum(axis=0)), 2)
        size = np.fmin(size, np.minimum(np.abs(guess - first), np.abs(guess - last)))
        step = SLIGHT / 2 * np.fmin(size, np.abs(directions).max(axis=1))
        duals = duals._replace(multipliers=coarse(duals.multipliers, step[:, None]))
        proved = base + self.cells.dual_bound(cell, directions, duals)
        useful = proved < bounds[cell, place] - SLIGHT * size
        cell, place = cell[useful], place[useful]
        bounds[cell, place] = proved[useful]
        self.note(bounds.shape[1], cell, place, Duals(*(part[useful] for part in duals)))
        return -bounds[:, form.rows :], bounds[:, : form.rows]

    def note(self, rows: int, cell: Indices, row: Indices, duals: Duals) -> None:
        """Records the multipliers of these directions, each of which is one of so many rows over its cell."""
        self.notes.add_multipliers((self.count, rows, self.cells.offsets.shape[1]), cell, row, duals)

    def support(self, rows: int, cell: Indices, row: Indices, directions: Array) -> Array:
        """A proved and noted bound on each direction, which is one of this many rows over its cell."""
        duals = self.cells.propose(cell, directions)
        self.note(rows, cell, row, duals)
        return self.cells.dual_bound(cell, directions, duals)

    def inherited(self, units: int) -> Span:
        """What the parents knew of the next units."""
        start = sum(span.lower.shape[1] for span in self.spans)
        if self.cells.lower.shape[1] < start + units:
            unknown = np.full((self.count, units), np.inf)
            return Span(-unknown, unknown, unknown)
        lower, upper = self.cells.lower[:, start : start + units], self.cells.upper[:, start : start + units]
        return Span(lower, upper, upper - lower)

    def updated_cells(self) -> Cells:
        """The cells with this pass's bounds on their units."""
        nothing = [np.zeros((self.count, 0))]
        lower = np.hstack(nothing + [span.lower for span in self.spans])
        upper = np.hstack(nothing + [span.upper for span in self.spans])
        return replace(self.cells, lower=lower, upper=upper, depth=self.cells.depth + 1)

    def clip(self, form: Form, low: Array, high: Array) -> Form:
        """Encloses clip(z, low, high) for each row z; a ReLU has the limits 0 and infinity."""
        span = self.span(form, self.inherited(form.rows), (low, high))
        self.spans.append(span)
        line = secant(span, low, high)
        first = self.width
        clipped, order = self.through(form, line)
        self.record(form, span, line, (low, high), order, first)
        return clipped

    def record(
        self, z: Form, span: Span, line: Line, limits: tuple[Array, Array], order: Indices, first: int
    ) -> None:
        """Notes that the error terms from column `first` measure how far clip(z) is from the line."""
        index = np.arange(self.count)[:, None], order
        low, high = limits[0][order], limits[1][order]
        lower, upper = span.lower[index], span.upper[index]
        knots = np.stack([lower, np.clip(low, lower, upper), np.clip(high, lower, upper), upper], axis=2)
        clipped = np.clip(knots, low[..., None], high[..., None])
        slope, offset, error = (part[index][..., None] for part in (line.slope, line.offset, line.error))
        values = (clipped - slope * knots - offset) / error
        lost = rounding(4) * ((np.abs(clipped) + np.abs(knots) + np.abs(offset)) / error).max(axis=2)
        vague = ~(lost < VAGUE)
        knots[vague], values[vague], lost[vague] = 0.0, (-1.0, 1.0, -1.0, 1.0), 0.0
        inputs = Form(z.terms[index], z.radius[index])
        self.graphs.append(Graphs(first, inputs, np.concatenate([knots, values], axis=2), lost, ~vague))
        nearer_low = np.minimum(low - lower, upper - low) >= np.minimum(high - lower, upper - high)
        kink = np.clip(np.where(nearer_low, low, high), lower, upper)
        self.suspects.append(self.accuse(inputs, Span(lower, upper, span.spread[index]), kink, first))

    def through(self, form: Form, line: Line) -> tuple[Form, Indices]:
        """Applies the line, with a new error term for each undecided row. Also gives those terms' rows."""
        undecided = line.error > NEGLIGIBLE * form.size
        self.notes.add("slopes", line.slope)
        self.notes.add("undecided", undecided)
        order = np.argsort(~undecided, axis=1, kind="stable")[:, : undecided.sum(axis=1).max()]
        terms = np.zeros((self.count, form.rows, self.width + order.shape[1]))
        np.multiply(form.terms, line.slope[..., None], out=terms[..., : form.width])
        terms[..., 0] += line.offset
        cell = np.arange(self.count)[:, None]
        terms[cell, order, self.width + np.arange(order.shape[1])] = (line.error * undecided)[cell, order]
        self.width += order.shape[1]
        radius = line.slope * (form.radius + rounding(2) * form.size) + rounding(1) * np.abs(line.offset)
        return Form(terms, inflated(radius + line.error * ~undecided, form.width + 5)), order

    def add_errors(self, form: Form, gains: Array) -> Form:
        """Adds gains · ε for new error terms ε. No cut shrinks them unless a suspect answers for them."""
        terms = np.concatenate(
            [form.padded(self.width), np.broadcast_to(gains, (self.count, *gains.shape[-2:]))], 2
        )
        self.width = terms.shape[2]
        return Form(terms, form.radius)

    def accuse(self, form: Form, span: Span, kink: Array, first: int = 0) -> Suspects:
        """The cuts at the rows' kinks. Error terms count treble: removing one helps every unit after it."""
        side = np.maximum(np.minimum(kink - span.lower, span.upper - kink) - span.spread, 0.0)
        planes = form.terms[..., : self.errors_from].copy()
        planes[..., 0] -= kink
        causes = np.abs(form.terms[..., self.errors_from :])
        return Suspects(planes, side / (side + 3 * span.spread), causes, first, first + form.rows)

    def best_cut(self, blame: Array, extra: list[tuple[Suspects, Array]]) -> tuple[Array, Array]:
        """The plane that seems to close most of each cell's gap, and how much.

        `blame` is the gap due to each error term, and `extra` holds suspects that come with their own gaps.
        """
        owed = np.zeros((self.count, self.width))
        owed[:, self.errors_from : self.errors_from + blame.shape[1]] = blame
        planes, scores = [np.zeros((self.count, 1, self.errors_from))], [np.zeros((self.count, 1))]
        for suspects, given in [*extra, *((suspects, None) for suspects in reversed(self.suspects))]:
            gap = owed[:, suspects.first : suspects.last] if given is None else given
            if suspects.shares is not None:
                gap = gap.sum(axis=1, keepdims=True) * suspects.shares
            passed = gap * (1 - suspects.own) / (suspects.causes.sum(axis=2) + UNDERFLOW)
            planes.append(suspects.planes)
            scores.append(gap * suspects.own)
            causes = slice(self.errors_from, self.errors_from + suspects.causes.shape[2])
            owed[:, causes] += (passed[:, None] @ suspects.causes)[:, 0]
        score = np.concatenate(scores, axis=1)
        best = np.arange(self.count), score.argmax(axis=1)
        return np.concatenate(planes, axis=1)[best], score[best]


def overlap(lower: Array, upper: Array, low: Array, high: Array) -> Array:
    """How far each interval reaches to both sides of a kink; not positive if it straddles neither."""
    return np.maximum(np.minimum(low - lower, upper - low), np.minimum(high - lower, upper - high))


def secant(span: Span, low: Array, high: Array) -> Line:
    """The tightest band around the secant of clip(z, low, high) over each span.

    clip(z) − slope · z is piecewise affine, so its extremes lie at the ends and the kinks.
    """
    lower, upper = span.lower, span.upper
    knots = np.stack([lower, np.clip(low, lower, upper), np.clip(high, lower, upper), upper])
    values = np.clip(knots, low, high)
    slope = np.clip((values[3] - values[0]) / np.maximum(upper - lower, UNDERFLOW), 0.0, 1.0)
    slope = coarse(slope, SLOPE_STEP)
    slope[(lower >= low) & (upper <= high)] = 1.0
    products = slope * knots
    gaps = values - products
    least, most = gaps.min(axis=0), gaps.max(axis=0)
    offset = (least + most) / 2
    inexact = (slope > 0) & ((slope < 1) | (lower < low) | (upper > high))
    lost = rounding(2) * inexact * (np.abs(values) + np.abs(products)).max(axis=0)
    error = inflated(np.maximum(most - offset, offset - least) + lost, 2)
    return Line(slope, offset, error)
