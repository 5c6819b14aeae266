"""Tight bounds on linear rows, from the way each error term depends on its unit's input."""

import numpy as np

from nncodegen.model import Array
from nncodegen.numerics.kernel import Indices, propose_multipliers
from nncodegen.trusted.rigorous.ball import inflated, rounding
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.recording import REPLAY_MARGIN, coarse
from nncodegen.verify.search.relaxation import Relaxation

MULTIPLIER_STEP = 2.0**-8
"""The relative precision of a recorded multiplier."""


def lagrangian_bound(
    relaxation: Relaxation, form: Form, cell: Indices, row: Indices, enough: Array
) -> tuple[Array, Array, Array]:
    """Proved upper bounds on rows over their cells, their maximisers, and the error terms' final weights.

    For any multipliers t, add Σ tⱼzⱼ to the row as a form and take it away again unit by unit. Each pair
    (zⱼ, εⱼ) lies on a piecewise-affine graph, so its part is largest at a knot. The kernel proposes t.
    """
    cells, width, start = relaxation.cells, relaxation.width, relaxation.errors_from
    units = width - start
    relaxation.terms = max(relaxation.terms, (units + form.rows) * width // 2)
    inputs, radius = np.zeros((len(cells), units, width)), np.zeros((len(cells), units))
    graphs = np.tile([0.0, 0.0, 0.0, 0.0, -1.0, 1.0, -1.0, 1.0], (len(cells), units, 1))
    lost, exact = np.zeros(radius.shape), np.zeros(radius.shape, np.bool_)
    for part in relaxation.graphs:
        columns = slice(part.first - start, part.first - start + part.inputs.rows)
        inputs[:, columns, : part.inputs.width] = part.inputs.terms
        radius[:, columns] = part.inputs.radius + rounding(width + 2) * part.inputs.size
        graphs[:, columns], lost[:, columns], exact[:, columns] = part.points, part.lost, part.exact
    terms = form.padded(width)[cell, row]
    multipliers, points = propose_multipliers(
        cells.normals, cells.offsets, cell, inputs, graphs, terms, enough
    )
    multipliers = np.where(exact[cell], coarse(multipliers, np.abs(multipliers) * MULTIPLIER_STEP), 0.0)

    dense = np.zeros((len(cells), form.rows, units))
    dense[cell, row] = multipliers
    relaxation.notes.add("tilts", dense)
    terms = terms + (dense @ inputs)[cell, row]
    weights, knots, values = terms[:, start:], graphs[cell, :, :4], graphs[cell, :, 4:]
    heights = (weights[..., None] * values - multipliers[..., None] * knots).max(axis=2)
    reach = relaxation.support(form.rows, cell, row, terms[:, 1:start])
    ends = np.maximum(-knots[..., 0], knots[..., 3])
    sizes = form.size[cell, row] + 2 * np.abs(terms).sum(axis=1) + (np.abs(multipliers) * ends).sum(axis=1)
    margin = (np.abs(multipliers) * radius[cell] + np.abs(weights) * lost[cell]).sum(axis=1)
    margin = inflated(margin + form.radius[cell, row] + rounding(2 * width + 8) * sizes, 2 * width + 6)
    return terms[:, 0] + heights.sum(axis=1) + reach + REPLAY_MARGIN * margin, points, np.abs(weights)
