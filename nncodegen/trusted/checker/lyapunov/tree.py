"""Replays the splits of one search, and confirms that its cells cover the domain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.checker.lyapunov.batch import Batch, Form, plus
from nncodegen.trusted.checker.lyapunov.domain import Domain, exact_cuts
from nncodegen.trusted.formats.tape import Tape
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.rejection import Rejected, at, require
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.digits import downward, upward

Objective = Callable[[Batch, Form], Array]
"""From a batch and the form of its states to an upper bound on each row over each cell."""


class Cell(NamedTuple):
    """Cuts that contain the cell, and what is proved on it of each unit's input and of the objective."""

    cuts: Array
    lower: Array
    upper: Array
    bound: Array


def maximum(
    tree: TreeProof, domain: Domain, objective: Objective, rows: int, roots: Array | None = None
) -> Array:
    """The tree's bound on each row of the objective, once it is proved over the domain's set.

    Cells are numbered as they are made. One leaves `waiting` only when its bound is low enough or when two
    children that cover it take its place. `roots` has further cuts for each of several first cells.
    """
    claimed, nothing = tree.bound.reshape(rows), np.zeros(0)
    first = [domain.cuts] if roots is None else [np.vstack([domain.cuts, more]) for more in roots]
    waiting = {
        number: Cell(cuts, nothing, nothing, np.full(rows, np.inf)) for number, cuts in enumerate(first)
    }
    made = len(waiting)

    def close(number: int, bound: Array, cause: str = "is not closed") -> None:
        if not (bound <= claimed).all():
            row = np.argmin(bound <= claimed)
            shown = upward(bound[row], 9), downward(claimed[row], 9)
            raise Rejected(f"cell {number} {cause}: row {row} is bounded by {shown[0]}, not {shown[1]}")

    for index, packed in enumerate(tree.batches):
        with at(f"batch {index}"):
            tape = Tape(packed)
            settled = tape.offers("settled")
            names = tape.read("settled" if settled else "cells", -1).astype(int).tolist()
            cells = [waiting.pop(number) for number in names]
            bound, split = np.array([cell.bound for cell in cells]), np.zeros(len(cells), np.bool_)
            if not settled:
                batch = _gathered(tape, cells)
                x = np.pad(domain.shape, ((0, 0), (1, 0)))
                bound = np.fmin(bound, objective(batch, Ball(np.tile(x, (batch.count, 1, 1)))))
                bound[batch.empty] = -np.inf
                split = tape.flags("split", batch.count)
            for place in np.flatnonzero(~split):
                close(names[place], bound[place])
            if split.any():
                waiting.update(enumerate(_children(batch, domain, split, bound), made))
                made += 2 * int(split.sum())
    for number, cell in waiting.items():
        close(number, cell.bound, "is in no batch, so the cells do not cover the set")
    return claimed


def _gathered(tape: Tape, cells: list[Cell]) -> Batch:
    """The cells with the cuts that the tape keeps. Dropping a cut can only enlarge a cell."""
    keep = tape.flags("cuts", len(cells), -1)
    cuts = np.zeros((*keep.shape, cells[0].cuts.shape[1]))
    for rows, cell in zip(cuts, cells, strict=True):
        rows[: len(cell.cuts)] = cell.cuts
    order = np.argsort(~keep, axis=1, kind="stable")[:, : max(1, keep.sum(axis=1).max())]
    units = max(len(cell.lower) for cell in cells)  # a root knows nothing yet
    lower = np.array([cell.lower if len(cell.lower) else np.full(units, -np.inf) for cell in cells])
    upper = np.array([cell.upper if len(cell.upper) else np.full(units, np.inf) for cell in cells])
    return Batch(tape, np.take_along_axis(cuts * keep[..., None], order[..., None], axis=1), (lower, upper))


def _children(batch: Batch, domain: Domain, split: NDArray[np.bool_], bound: Array) -> list[Cell]:
    """One side of each split cell, then the other side of each. Every point of the set is on one of the two."""
    tape, cuts, count = batch.tape, batch.cuts[split], int(split.sum())
    if (outside := tape.flags("outside", count)).any():
        require(domain.tangents is not None, "only a level set has tangent planes")
        assert domain.tangents is not None
        cuts = np.pad(cuts, ((0, 0), (0, 1), (0, 0)))
        cuts[outside, -1] = domain.cuts_from(domain.tangents(tape.read("tangents", int(outside.sum()), -1)))
    planes = tape.read("planes", count, batch.errors_from).astype(np.float64)
    if batch.sides:
        unit, kink = tape.read("units", count).astype(int) - 1, tape.read("kinks", count)[:, None] + 0.0
        inputs, related = batch.sides[0][np.flatnonzero(split), unit][:, None], batch.sides[1][unit]
        # They share only signs.
        related = related * ((kink == 0) | (np.arange(related.shape[1]) == unit[:, None]))
    children = []
    for sign in (1.0, -1.0):
        lower, upper = (
            np.hstack([bound[:, :0], *(span[end] for span in batch.spans)])[split] for end in (0, 1)
        )
        side = sign * planes
        if batch.sides:  # the points whose unit is below the kink, and then those where it is above
            below, fixed = plus(-inputs, kink) * sign, unit[:, None] >= 0
            side = np.where(
                fixed, exact_cuts(plus(below, batch.spread(below))[:, 0, : batch.errors_from]), side
            )
            upper = np.where(fixed & (sign * related > 0), np.minimum(upper, related * kink), upper)
            lower = np.where(fixed & (sign * related < 0), np.maximum(lower, related * kink), lower)
        parts = zip(np.concatenate([cuts, side[:, None]], axis=1), lower, upper, bound[split], strict=True)
        children += [Cell(*(array.copy() for array in part)) for part in parts]
    return children
