"""Objectives that are quadratic in a piecewise-affine map."""

import numpy as np

from nncodegen.model import Array
from nncodegen.numerics.kernel import Indices, propose_peak
from nncodegen.trusted.rigorous.ball import UNDERFLOW, Ball, inflated
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.examining import Finding
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.maps import Map
from nncodegen.verify.search.recording import REPLAY_MARGIN, SLOPE_STEP, coarse
from nncodegen.verify.search.relaxation import Relaxation, Suspects
from nncodegen.verify.search.splitting import split_along


class Quadratic:
    """zᵀWz for z = signals(x − center) and a symmetric W."""

    rows = 1

    def __init__(self, signals: Map, W: Ball) -> None:
        self.signals = signals
        self.W = W

    def values(self, domain: Domain, y: Array, piece: Indices) -> Array:
        """The one row at each point, which needs no piece."""
        z = self.signals(y @ domain.shape.T)
        return np.asarray(np.einsum("bi,bi->b", z @ self.W.mid, z)[:, None])

    def _expanded(self, z: Form) -> tuple[Array, Array]:
        """M and a margin such that zᵀWz is within the margin of ξᵀMξ, for ξ = (1, y, ε)."""
        weighted = self.W @ z.terms
        M = z.terms.swapaxes(1, 2) @ weighted
        M = (M + M.T) * 0.5
        through = 2 * weighted.magnitude.sum(axis=2) + z.radius @ self.W.magnitude
        margin = (z.radius * through).sum(axis=1) + M.radius.sum(axis=(1, 2))
        return M.mid, inflated(margin, z.width**2 + 2 * z.rows + 4)

    def examine(self, relaxation: Relaxation, domain: Domain, threshold: Array) -> Finding:
        """Bounds ξᵀMξ by an affine function of y.

        Chords lie above the convex squares and above |·| of the factor of each error term. Tangents lie
        above the concave squares, wherever they touch.
        """
        cells, e = relaxation.cells, relaxation.errors_from
        z = self.signals.enclose(relaxation, relaxation.point(domain.shape))
        M, margin = self._expanded(z)
        usable = np.asarray(np.isfinite(M).all(axis=(1, 2)))
        M, margin = np.where(usable[:, None, None], M, 0.0), np.where(usable, margin, np.inf)
        curvature, axes = np.linalg.eigh(M[:, 1:e, 1:e])
        axes = axes.swapaxes(1, 2)
        unexplained = M[:, 1:e, 1:e] - (Ball(axes).T * curvature[:, None]) @ axes

        convex, concave = np.maximum(curvature, 0.0), np.minimum(curvature, 0.0)
        convex_axes = axes * (curvature > 0)[..., None]
        relaxation.notes.add("curvatures", convex)
        relaxation.notes.add("axes", convex_axes)

        # Rows: the coordinates along the convex axes, then the factors of the error terms.
        lines = np.concatenate([np.pad(convex_axes, ((0, 0), (0, 0), (1, 0))), 2 * M[:, e:, :e]], axis=1)
        form = Form(lines, np.zeros(lines.shape[:2]))
        span = relaxation.span(form)
        low, high, n = span.lower[:, : e - 1], span.upper[:, : e - 1], e - 1
        ends = np.stack([span.lower[:, n:], span.upper[:, n:]])
        chord = np.clip(ends.sum(axis=0) / (ends[1] - ends[0] + UNDERFLOW), -1, 1)
        chord = coarse(np.nan_to_num(chord), SLOPE_STEP)
        relaxation.notes.add("slopes", chord)
        lift = (np.abs(ends) - Ball(ends) * chord).upper.max(axis=0)

        affine = M[:, 0, :e] * np.append(1.0, np.full(n, 2.0)) + (Ball(chord[:, None]) @ lines[:, n:])[:, 0]
        chords = (Ball(low) + high) * convex
        slope = (axes @ affine.mid[:, 1:, None])[..., 0] + chords.mid
        peak = np.clip(
            np.nan_to_num(
                propose_peak(cells.normals @ axes.swapaxes(1, 2), cells.offsets, slope, -2 * concave)
            ),
            -1,
            1,
        )
        tangents = Ball(peak) * concave
        direction = affine[:, 1:] + ((chords + tangents * 2.0)[:, None] @ axes)[:, 0]
        products = np.abs(M[:, e:, e:])
        diagonal = np.arange(products.shape[1])
        products[:, diagonal, diagonal] = np.maximum(M[:, e + diagonal, e + diagonal], 0.0)
        constant = (
            affine[:, 0]
            - (Ball(low) * high * convex + tangents * peak).sum()
            + Ball(lift).sum()
            + Ball(products).sum().sum()
            + (Ball(unexplained.magnitude).sum().sum() + Ball(direction.radius).sum() + margin)
            * REPLAY_MARGIN
        )
        point = (peak[:, None] @ axes)[:, 0]
        relaxation.notes.add("peak", point)
        reach = relaxation.support(1, np.arange(len(cells)), np.zeros(len(cells), np.int64), direction.mid)
        upper = np.where(reach == -np.inf, -np.inf, (constant + np.maximum(reach, -1e300)).upper)

        def split(parents: Cells, index: Indices) -> tuple[Cells, Cells]:
            at_peak = lines[..., 0] + (lines[..., 1:] @ point[..., None])[..., 0]
            factors = at_peak[:, n:]
            # The mean of what a chord loses at the peak and at its worst place.
            squares = convex * ((high - peak) * (peak - low) + (high - low) ** 2 / 4) / 2
            corners = chord * factors + lift - np.abs(factors)
            planes = lines.copy()
            planes[:, :n, 0] = -(low + high) / 2
            own = Suspects(planes, np.ones(planes.shape[:2]), np.zeros((*planes.shape[:2], 0)))
            blame = np.abs(factors) + products.sum(axis=2)
            plane, promise = relaxation.best_cut(blame, [(own, np.hstack([squares, corners]))])
            return split_along(
                parents, plane[index], promise[index], (upper - threshold)[index], relaxation.notes
            )

        return Finding(upper[:, None], point, split)
