"""Objectives that are linear in a piecewise-affine map, and norms as lists of such rows."""

from itertools import product

import numpy as np

from nncodegen.model import Array, Norm
from nncodegen.numerics.kernel import Indices
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.examining import Finding
from nncodegen.verify.search.lagrangian import lagrangian_bound
from nncodegen.verify.search.maps import Chain, Map, Product
from nncodegen.verify.search.relaxation import Relaxation
from nncodegen.verify.search.splitting import split_along


def norm_rows(size: int, norm: Norm) -> Array:
    """Rows whose largest product with a vector is its norm."""
    if norm == "inf":
        return np.vstack([np.eye(size), -np.eye(size)])
    return np.array(list(product((1.0, -1.0), repeat=size)))


class Linear:
    """The rows of matrix · signals(x − center). In place of the identity, `matrix` may be the number of signals."""

    def __init__(self, signals: Map, matrix: Ball | Array | int) -> None:
        if isinstance(matrix, int):
            self.signals, self.rows = signals, matrix
        else:
            self.signals, self.rows = Chain(signals, Product(matrix)), matrix.shape[0]

    def values(self, domain: Domain, y: Array, piece: Indices) -> Array:
        """The rows at each point, which needs no piece."""
        return self.signals(y @ domain.shape.T)

    def examine(self, relaxation: Relaxation, domain: Domain, threshold: Array) -> Finding:
        """Bounds each open row by its Lagrangian, and cuts where the most urgent ones lose most."""
        cells = relaxation.cells
        form = self.signals.enclose(relaxation, relaxation.point(domain.shape))
        wanted = (cells.bound > threshold) & ~relaxation.empty[:, None]
        relaxation.notes.add("rows", wanted)
        cell, row = np.nonzero(wanted)
        upper, where = np.full(wanted.shape, np.inf), np.zeros((*wanted.shape, cells.dimension))
        upper[cell, row], where[cell, row], weights = lagrangian_bound(
            relaxation, form, cell, row, threshold[row]
        )

        excess = np.where(wanted, np.fmin(upper, cells.bound) - threshold, -np.inf)
        urgency = np.maximum(excess / (np.abs(threshold) + 1e-100), 0.0)
        lead = np.arange(len(cells)), urgency.argmax(axis=1)

        def split(parents: Cells, index: Indices) -> tuple[Cells, Cells]:
            blame = np.zeros((len(cells), weights.shape[1]))
            np.add.at(blame, cell, weights * np.nan_to_num(urgency / urgency[lead][:, None])[cell, row, None])
            planes, promise = relaxation.best_cut(blame, [])
            return split_along(parents, planes[index], promise[index], excess[lead][index], relaxation.notes)

        return Finding(upper, where[lead], split)
