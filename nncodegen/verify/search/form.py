"""Affine enclosures of quantities over a batch of cells."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model import Array
from nncodegen.model.cutoff import product
from nncodegen.trusted.rigorous.ball import Ball, inflated, rounding


class Form:
    """In cell b, quantity i lies within radius[b, i] of terms[b, i] · (1, y, ε).

    y is the point of the unit ball. Each ε is an error term in [-1, 1] that all forms of a `Relaxation`
    share. Columns past the end are zero. The radius collects rounding.
    """

    def __init__(self, terms: Array, radius: Array) -> None:
        self.terms = terms
        self.radius = radius
        self._size: Array | None = None  # cached_property would make all threads share one lock

    @staticmethod
    def stack(forms: Sequence["Form"]) -> "Form":
        """The rows of all, in turn, at the width of the widest."""
        width = max(form.width for form in forms)
        terms = np.concatenate([form.padded(width) for form in forms], axis=1)
        return Form(terms, np.concatenate([form.radius for form in forms], axis=1))

    @property
    def width(self) -> int:
        """The columns: one, the states, and the error terms so far."""
        return int(self.terms.shape[2])

    @property
    def rows(self) -> int:
        """The quantities in each cell."""
        return int(self.terms.shape[1])

    @property
    def size(self) -> Array:
        """The sum of each row's absolute terms, as computed: it bounds the row up to rounding."""
        if self._size is None:
            self._size = (np.abs(self.terms).reshape(-1, self.width) @ np.ones(self.width)).reshape(
                self.radius.shape
            )
        return self._size

    def padded(self, width: int) -> Array:
        """The terms with columns of zeros up to this width."""
        if width == self.width:
            return self.terms
        terms = np.zeros((*self.terms.shape[:2], width))
        terms[..., : self.width] = self.terms
        return terms

    def __getitem__(self, rows: slice) -> "Form":
        return Form(self.terms[:, rows], self.radius[:, rows])

    def mapped(self, matrix: Ball | Array, constant: Ball | ArrayLike = 0.0) -> "Form":
        """Encloses matrix · self + constant. Both may be shared or differ from cell to cell."""
        matrix, constant = Ball.of(matrix), Ball.of(constant)
        terms = product(matrix.mid, self.terms)
        terms[..., 0] += constant.mid
        lost = rounding(self.rows + 1)
        radius = _times(np.abs(matrix.mid), self.radius + lost * self.size)
        if matrix.radius.any():
            radius += _times(matrix.radius, self.radius + self.size)
        radius += constant.radius + lost * np.abs(constant.mid)
        return Form(terms, inflated(radius, self.rows + self.width + 6))

    def shifted(self, constant: Ball | ArrayLike) -> "Form":
        """Encloses self + constant, with the rounding of that sum."""
        constant = Ball.of(constant)
        terms = self.terms.copy()
        terms[..., 0] += constant.mid
        return Form(terms, inflated(self.radius + constant.radius + rounding(1) * np.abs(terms[..., 0]), 3))

    def widened(self, radius: Array) -> "Form":
        """Encloses all that lies within this radius of it."""
        return Form(self.terms, inflated(self.radius + radius, 1))


def _times(matrix: Array, vectors: Array) -> Array:
    return vectors @ matrix.T if matrix.ndim == 2 else (matrix @ vectors[..., None])[..., 0]
