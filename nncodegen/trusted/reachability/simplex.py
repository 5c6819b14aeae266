"""Proposes Lagrange multipliers for many small linear programs at once. No bound rests on their being right."""

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array

MOST_PIVOTS = 40
"""Far more than are needed, so that the result does not depend on how ties were broken."""
MET = 1e-9
"""A variable counts as within its range up to this share of it."""
FAR = 1e3
"""Where no point is feasible, the bound is taken this many times ‖g‖₁ down."""


def _exchanged(table: Array, row: NDArray[np.intp], column: NDArray[np.intp]) -> Array:
    """Each table with the variables of its row and its column swapped."""
    each = np.arange(len(table))
    solved, uses = -table[each, row], table[each, :, column]
    solved[each, column], table[each, :, column] = 1.0, 0.0
    solved /= uses[each, row, None]
    table += uses[..., None] * solved[:, None]
    table[each, row] = solved
    return table


@np.errstate(all="ignore")
def multipliers(slopes: Array, normals: Array, room: Array) -> Array:
    """For the maximum of g · ξ over |ξ| ≤ 1 and Nξ ≤ b, by the dual simplex method with long steps. None is negative.

    The variables are ξ and the slacks b − Nξ. Each row of a table gives one of them from the n others and the number
    1, and its last row gives the objective. Each of the others is at the end that the objective prefers.
    """
    count, planes, n = normals.shape
    tables = np.block([[-normals, room[..., None]], [slopes[:, None], np.zeros((count, 1, 1))]])
    sizes, lows = np.abs(normals).sum(axis=2) + np.abs(room), np.repeat([-1.0, 0.0], [n, planes])
    spans, costs = 2 * np.hstack([np.ones((count, n)), sizes]) + 1e-300, np.zeros((count, n + planes))
    names, going = np.tile(np.arange(n + planes), (count, 1)), np.arange(count)
    for _ in range(MOST_PIVOTS):
        table, low, span = tables[going], lows[names[going]], spans[going[:, None], names[going]]
        each, is_high = np.arange(len(going)), table[:, -1, :n] > 0
        values = (table[:, :-1, :n] @ (low[:, :n] + is_high * span[:, :n])[..., None])[..., 0] + table[
            :, :-1, n
        ]
        excesses = np.abs(values - low[:, n:] - span[:, n:] / 2) - span[:, n:] * (0.5 + MET)
        row = (excesses / span[:, n:]).argmax(axis=1)
        excess, sign = excesses[each, row], np.where(values[each, row] < low[each, n + row], 1.0, -1.0)
        entries = sign[:, None] * table[each, row, :n]
        mends = np.maximum(np.where(is_high, -entries, entries) * span[:, :n], 0.0)
        order = np.argsort(np.where(mends > 0, np.abs(table[:, -1, :n] / entries), np.inf), axis=1)
        left = excess[:, None] - mends[each[:, None], order].cumsum(axis=1)
        if (is_empty := left[:, -1] > 0).any():  # that row is then a ray of the dual
            far, empty = FAR * np.abs(slopes[going]).sum(axis=1) / left[:, -1], going[is_empty]
            tables[empty, -1, :n] += (far[:, None] * entries)[is_empty]
            costs[empty, names[empty, n + row[is_empty]]] = (far * sign)[is_empty]
        is_on = (excess > 0) & ~is_empty
        going, row, column = going[is_on], row[is_on], order[each, (left <= 0).argmax(axis=1)][is_on]
        if not len(going):
            break
        tables[going] = _exchanged(table[is_on], row, column)
        names[going, column], names[going, n + row] = names[going, n + row], names[going, column]
    np.put_along_axis(costs, names[:, :n], -tables[:, -1, :n], axis=1)
    return np.where((costs > 0) & (costs < np.inf), costs, 0.0)[:, n:]
