"""Cuts cells in two along planes."""

import numpy as np

from nncodegen.model import Array
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.recording import Notes

WORTHWHILE = 1e-3
"""A cut that promises less than this share of the gap gives way to halving the cell."""


def split_along(cells: Cells, planes: Array, promise: Array, gap: Array, notes: Notes) -> tuple[Cells, Cells]:
    """The two sides of each plane · (1, y) = 0. They cover the cell exactly, as they share one row."""
    length = np.linalg.norm(planes[:, 1:], axis=1)
    normals, offsets = planes[:, 1:] / length[:, None], -planes[:, 0] / length
    poor = ~((promise > WORTHWHILE * gap) & (np.abs(offsets) < 1) & (length > 1e-100) & np.isfinite(length))
    if poor.any():
        normals[poor], offsets[poor] = halved(cells[poor])
    notes.add("planes", np.column_stack([offsets, -normals]))
    return cells.cut(normals[:, None], offsets[:, None]), cells.cut(-normals[:, None], -offsets[:, None])


def halved(cells: Cells) -> tuple[Array, Array]:
    """The plane across the middle of each cell's widest axis."""
    n = cells.dimension
    extremes = np.clip(np.nan_to_num(cells.extremes()), -1, 1)
    upper, lower = (np.diagonal(part, axis1=1, axis2=2) for part in (extremes[:, :n], extremes[:, n:]))
    axis = (upper - lower).argmax(axis=1)
    return np.eye(n)[axis], (upper + lower)[np.arange(len(cells)), axis] / 2
