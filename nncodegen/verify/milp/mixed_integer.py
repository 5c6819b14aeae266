"""A mixed-integer program under construction, in affine rows over its variables."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from pyscipopt import LP

from nncodegen.model import Array
from nncodegen.model.cutoff import product
from nncodegen.verify.query import Budget

LP_MARGIN = 1e-6
"""Bounds from linear programs are widened by this share, which is the LP solver's tolerance."""


@dataclass(frozen=True)
class Rows:
    """Affine functions: column 0 is the constant, and columns past the end are zero."""

    terms: Array
    __array_ufunc__ = None  # makes `array @ rows` call __rmatmul__

    def padded(self, width: int) -> Array:
        """The terms with columns of zeros up to this width."""
        return np.hstack([self.terms, np.zeros((len(self), width - self.terms.shape[1]))])

    @staticmethod
    def stack(parts: "list[Rows]") -> "Rows":
        """The rows of all, in turn, at the width of the widest."""
        width = max(part.terms.shape[1] for part in parts)
        return Rows(np.vstack([part.padded(width) for part in parts]))

    def __len__(self) -> int:
        return len(self.terms)

    def __add__(self, other: "Rows | ArrayLike") -> "Rows":
        if not isinstance(other, Rows):
            other = Rows((np.zeros(len(self)) + np.asarray(other))[:, None])
        width = max(self.terms.shape[1], other.terms.shape[1])
        return Rows(self.padded(width) + other.padded(width))

    def __mul__(self, factors: ArrayLike) -> "Rows":
        return Rows(self.terms * np.reshape(factors, (-1, 1)))

    def __neg__(self) -> "Rows":
        return self * -1.0

    def __sub__(self, other: "Rows | ArrayLike") -> "Rows":
        return self + (-other if isinstance(other, Rows) else -np.asarray(other))

    def __rmatmul__(self, matrix: Array) -> "Rows":
        return Rows(product(matrix, self.terms))

    def __getitem__(self, index: ArrayLike) -> "Rows":
        return Rows(self.terms[np.asarray(index)])

    def at(self, solution: Array) -> Array:
        """Their values for these values of the variables."""
        return np.asarray(self.padded(1 + len(solution)) @ np.append(1.0, solution))


@dataclass
class MixedIntegerProgram:
    """Variables with bounds, and constraints.

    Args:
        stages: The binaries of each layer. Fixing earlier layers first makes the later ones exact.
        constraints: Rows that are at most zero, or zero where the flag says so.
        indicators: Rows that are at most zero if their binary variable has the given value.
        balls: Rows whose squares sum to at most one.
    """

    budget: Budget
    lower: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    binary: list[bool] = field(default_factory=list)
    stages: list[Rows] = field(default_factory=list)
    constraints: list[tuple[Rows, bool]] = field(default_factory=list)
    indicators: list[tuple[Rows, Rows, bool]] = field(default_factory=list)
    balls: list[Rows] = field(default_factory=list)

    def variables(self, count: int, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf) -> Rows:
        """Adds so many continuous ones, and gives a row for each."""
        start = 1 + len(self.lower)
        self.lower.extend((np.zeros(count) + np.asarray(lower)).tolist())
        self.upper.extend((np.zeros(count) + np.asarray(upper)).tolist())
        self.binary.extend(False for _ in range(count))
        return Rows(np.eye(count, start + count, start))

    def binaries(self, count: int) -> Rows:
        """Adds so many variables that are 0 or 1, and gives a row for each."""
        rows = self.variables(count, 0.0, 1.0)
        self.binary[len(self.binary) - count :] = [True for _ in range(count)]
        return rows

    def at_most_zero(self, *parts: Rows) -> None:
        """Adds these rows as inequalities."""
        self.constraints.extend((rows, False) for rows in parts)

    def zero(self, rows: Rows) -> None:
        """Adds these rows as equations."""
        self.constraints.append((rows, True))

    def interval(self, rows: Rows) -> tuple[Array, Array]:
        """Bounds on the rows from the variables' own bounds."""
        terms = rows.padded(1 + len(self.lower))
        with np.errstate(invalid="ignore"):
            ends = np.where(terms[:, 1:] == 0, 0.0, [terms[:, 1:] * self.lower, terms[:, 1:] * self.upper])
        return terms[:, 0] + ends.min(axis=0).sum(axis=1), terms[:, 0] + ends.max(axis=0).sum(axis=1)

    def ranges(self, rows: Rows) -> tuple[Array, Array]:
        """Bounds on the rows over the linear relaxation so far, or from `interval` once time is short."""
        lp, width = LP(sense="maximize"), len(self.lower)
        endless = lp.infinity()
        limits = np.clip([self.lower, self.upper], -endless, endless).tolist()
        lp.addCols([[] for _ in range(width)], np.zeros(width).tolist(), *limits)
        for block, equal in self.constraints:
            entries = [[(int(j), row[1 + j]) for j in np.flatnonzero(row[1:])] for row in block.terms]
            right = (-block.terms[:, 0]).tolist()
            if entries:
                lp.addRows(entries, right if equal else [-endless] * len(right), right)
        least, most = self.interval(rows)
        for sign, best in ((-1.0, least), (1.0, most)):
            for i, row in enumerate(rows.terms):
                used = np.flatnonzero(row[1:]).tolist()
                if not used or not self.budget.remaining:
                    continue
                for j in used:
                    lp.chgObj(j, sign * row[1 + j])
                try:
                    value = lp.solve(dual=False)
                except Exception:  # PySCIPOpt has no narrower type; the bounds so far still hold
                    return least, most
                if lp.isOptimal():
                    value += LP_MARGIN * (abs(value) + np.abs(row[1:]).max())
                    best[i] = sign * min(sign * best[i], value + sign * row[0])
                for j in used:
                    lp.chgObj(j, 0.0)
        return least, most
