"""Activation patterns over cells: enclosures of a network's Jacobians, and splits that fix a unit's side."""

from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Array, Network
from nncodegen.numerics.kernel import Indices
from nncodegen.numerics.support import unit_cuts
from nncodegen.trusted.rigorous.ball import UNDERFLOW, Ball
from nncodegen.trusted.rigorous.exact import of_like_size
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.relaxation import Relaxation, overlap
from nncodegen.verify.search.splitting import halved

LEAST_BALANCE = 0.05
"""A weighty unit is still worth a split when nearly all of its span is on one side."""


@dataclass(frozen=True)
class Stage:
    """clip(weight · input + bias + noise, low, high), where |noise| is at most `noise` or there is none."""

    weight: Array
    bias: Ball
    low: Array
    high: Array
    noise: Array | None = None


def stages_of(network: Network) -> list[Stage]:
    """The network's layers; the last one clips nothing."""
    stages = []
    for layer in network.layers:
        high = np.full(len(layer.bias), np.inf)
        stages.append(
            Stage(layer.weight, Ball(layer.bias), -high if layer is network.layers[-1] else 0 / high, high)
        )
    return stages


def slopes_at(stages: list[Stage], x: Array) -> tuple[list[Ball], Array]:
    """Each unit's slope at each state, and the outputs."""
    slopes = []
    for stage in stages:
        z = x @ stage.weight.T + stage.bias.mid
        slopes.append(Ball((z > stage.low) & (z < stage.high)))
        x = np.clip(z, stage.low, stage.high)
    return slopes, x


def sensitivities(stages: list[Stage], slopes: list[Ball], left: Ball) -> list[Ball]:
    """Encloses left · ∂output/∂state, then left · ∂output/∂(each stage's outputs)."""
    found = [left]
    for stage, slope in zip(reversed(stages), reversed(slopes), strict=True):
        found.append((found[-1] * slope[:, None]) @ stage.weight)
    return found[::-1]


class Patterns:
    """Which side of its kinks each unit is on, over a batch of cells.

    A split fixes a unit's side exactly and adds a half-space that contains that side. So each point of the
    parent is in a child, with its own pattern.
    """

    def __init__(self, stages: list[Stage], relaxation: Relaxation, x: Form) -> None:
        self.stages = stages
        self.relaxation = relaxation
        self.forms: list[Form] = []
        self.slopes: list[Ball] = []
        for depth, stage in enumerate(stages):
            z = x.mapped(stage.weight, stage.bias)
            self.forms.append(z if stage.noise is None else z.widened(stage.noise))
            x = relaxation.clip(self.forms[-1], stage.low, stage.high)
            span = relaxation.spans[-1]
            if depth and stage.noise is None and not stage.bias.radius.any():
                # A sum of terms of one sign has that sign exactly, which rounding margins would hide.
                firing = (relaxation.spans[-2].upper > 0).astype(float)
                span.lower[
                    (firing @ (stage.weight < 0).T == 0) & (stage.bias.mid >= 0) & (span.lower < 0)
                ] = 0.0
                span.upper[
                    (firing @ (stage.weight > 0).T == 0) & (stage.bias.mid <= 0) & (span.upper > 0)
                ] = 0.0
            flat = (span.upper <= stage.low) | (span.lower >= stage.high)
            undecided = overlap(span.lower, span.upper, stage.low, stage.high) > 0
            self.slopes.append(Ball(np.where(undecided, 0.5, ~flat), 0.5 * undecided))
        self.output = x

    def split(self, parents: Cells, index: Indices, weights: list[Array]) -> tuple[Cells, Cells]:
        """Fixes the weightiest undecided unit of the first stage that has one; halves cells that have none."""
        chosen, kinks = np.full(len(parents), -1), np.zeros(len(parents))
        sides = [replace(parents, lower=parents.lower.copy(), upper=parents.upper.copy()) for _ in range(2)]
        normals, offsets = np.zeros((2, len(parents), 1, parents.dimension)), np.zeros((2, len(parents), 1))
        start = 0
        for depth, (stage, weight) in enumerate(zip(self.stages, weights, strict=True)):
            units = slice(start, start + len(stage.low))
            start = units.stop
            lower, upper = parents.lower[:, units], parents.upper[:, units]
            balance = np.maximum(overlap(lower, upper, stage.low, stage.high), 0) / (
                upper - lower + UNDERFLOW
            )
            score = (balance > 0) * (LEAST_BALANCE + balance) * (weight[index] + UNDERFLOW)
            cell = np.flatnonzero((chosen < 0) & (score.max(axis=1) > 0))
            if not len(cell):
                continue
            unit = score[cell].argmax(axis=1)
            chosen[cell] = units.start + unit
            kink = np.where(lower[cell, unit] < stage.low[unit], stage.low[unit], stage.high[unit])
            kinks[cell], form = kink, self.forms[depth]
            terms, spread = form.terms[index[cell], unit], self.relaxation.spread(form)[index[cell], unit]
            same, opposite = _sign_relations(stage, unit)
            for side, sign in enumerate((1.0, -1.0)):
                limit = (kink - Ball(terms[:, 0])) * sign + spread
                normal = Ball(sign * terms[:, 1 : self.relaxation.errors_from])
                normals[side, cell, 0], offsets[side, cell, 0] = unit_cuts(normal, limit)
                below, above = (same, opposite) if sign > 0 else (opposite, same)
                sides[side].upper[cell, units] = np.minimum(
                    upper[cell], np.where(below, kink[:, None], np.inf)
                )
                sides[side].lower[cell, units] = np.maximum(
                    lower[cell], np.where(above, kink[:, None], -np.inf)
                )
        rest = chosen < 0
        if rest.any():
            axis, middle = halved(parents[rest])
            normals[:, rest, 0], offsets[:, rest, 0] = [axis, -axis], [middle, -middle]
        notes = self.relaxation.notes
        notes.add("planes", np.hstack([offsets[0], -normals[0, :, 0]]) * rest[:, None])
        notes.add("units", chosen + 1)
        notes.add("kinks", kinks)
        return sides[0].cut(normals[0], offsets[0]), sides[1].cut(normals[1], offsets[1])


def _sign_relations(stage: Stage, unit: Indices) -> tuple[Array, Array]:
    """The ReLUs whose inputs are each given unit's times a power of two, and times minus one of those."""
    itself = np.arange(len(stage.low)) == unit[:, None]
    if stage.noise is not None or stage.low.any() or np.isfinite(stage.high).any():
        return itself, np.zeros_like(itself)
    rows = of_like_size(np.column_stack([stage.weight, stage.bias.mid]))
    distinct, which = np.unique(unit, return_inverse=True)
    same, opposite = (np.array([(rows == sign * rows[i]).all(axis=1) for i in distinct]) for sign in (1, -1))
    return same[which], opposite[which]
