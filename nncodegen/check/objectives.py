"""Upper bounds over cells on linear rows, on quadratic forms, and on a network's Jacobians."""

from typing import NamedTuple

import numpy as np

from nncodegen.check.batch import Batch, Form, plus, stacked, widened, within
from nncodegen.check.record import require
from nncodegen.model import Array, Network
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.exact import of_like_size
from nncodegen.numerics.matrices import largest_eigenvalue


def linear(batch: Batch, form: Form) -> Array:
    """For any tilts t, adds Σ tⱼzⱼ to each row as a form, and takes it away again unit by unit.

    A unit's input zⱼ and its error term εⱼ lie on a piecewise-affine graph, so their part is largest at a knot.
    A term with no graph has z = 0 and any ε.
    """
    start, shape = batch.errors_from, (batch.count, batch.width - batch.errors_from)
    inputs, places, terms = (
        Ball(np.zeros((*shape, batch.width))),
        np.zeros((*shape, 4)),
        within(np.ones((*shape, 4))),
    )
    for first, z, at_knots, values in batch.graphs:
        own = np.s_[:, first - start : first - start + z.shape[1]]
        inputs.mid[own][..., : z.shape[2]], inputs.radius[own][..., : z.shape[2]] = z.mid, z.radius
        places[own], terms.mid[own], terms.radius[own] = at_knots, values.mid, values.radius
    cell, row = np.nonzero(batch.tape.flags("rows", *form.shape[:2]))
    tilts = Ball(batch.tape.read("tilts", *form.shape[:2], shape[1]))
    form = widened(form, batch.width) + tilts @ inputs
    heights = form[cell, row, start:, None] * terms[cell] - tilts[cell, row, :, None] * places[cell]
    upper = np.full(form.shape[:2], np.inf)
    upper[cell, row] = (
        Ball(heights.upper.max(axis=2)).sum() + batch.upper(form[..., :start])[cell, row]
    ).upper
    return upper


def quadratic(batch: Batch, *parts: tuple[Form, Ball]) -> Array:
    """Bounds the sum of zᵀWz, which is ξᵀMξ for ξ = (1, y, ε), by an affine function of y."""
    count, e, n, tape = batch.count, batch.errors_from, batch.errors_from - 1, batch.tape
    total, margin = Ball(0.0), Ball(0.0)
    for z, W in parts:  # z is within `off` of its midpoint's form
        mid, off = widened(z, batch.width).mid, Ball(z.radius).sum().upper
        weighted = W @ mid
        total = mid.swapaxes(1, 2) @ weighted + total
        margin = margin + ((Ball(weighted.magnitude).sum() * 2.0 + Ball(off) @ W.magnitude) * off).sum()
    total = (total + total.T) * 0.5
    M = np.nan_to_num(total.mid, posinf=0, neginf=0)  # where that changes anything, the radius is not finite

    # A chord lies above each convex square, and above |factor · (1, y)| for the factor of each error term.
    curvatures, convex = tape.read("curvatures", count, n), tape.read("axes", count, n, n)
    require(curvatures >= 0, "a curvature is negative")
    factors = 2 * M[:, e:, :e]
    lower, upper = batch.span(stacked(Ball(np.pad(convex, ((0, 0), (0, 0), (1, 0)))), Ball(factors)))
    low, high, ends = lower[:, :n], upper[:, :n], np.stack([lower[:, n:], upper[:, n:]])
    tilt = tape.read("slopes", count, batch.width - e)
    lift = (np.abs(ends) - Ball(ends) * tilt).upper.max(axis=0)

    # The rest is concave up to its largest eigenvalue, so it lies below its tangent at any point.
    rest = M[:, 1:e, 1:e] - (Ball(convex).T * curvatures[:, None]) @ convex
    rest, peak = (rest + rest.T) * 0.5, Ball(tape.read("peak", count, n))
    tangent, farthest = (peak[:, None] @ rest)[:, 0], Ball(peak.length()) + 1.0
    bulge = farthest * farthest * np.maximum(largest_eigenvalue(rest), 0.0)

    products, diagonal = np.abs(M[:, e:, e:]), np.arange(batch.width - e)
    products[:, diagonal, diagonal] = np.maximum(M[:, e + diagonal, e + diagonal], 0.0)
    constant = Ball(lift).sum() - (Ball(low) * high * curvatures + tangent * peak).sum() + bulge
    constant = constant + Ball(products).sum().sum() + Ball(total.radius).sum().sum() + margin + M[:, 0, 0]
    slope = (((Ball(low) + high) * curvatures)[:, None] @ convex)[:, 0] + (tangent + M[:, 0, 1:e]) * 2.0
    return batch.upper(Ball.join([constant[:, None], slope], axis=1)[:, None] + Ball(tilt[:, None]) @ factors)


def layer_inputs(batch: Batch, network: Network, x: Form) -> list[Form]:
    """What each layer reads: x, then the outputs of each layer of ReLUs."""
    reads = [x]
    for layer in network.layers[:-1]:
        zero = np.zeros(len(layer.bias))
        reads.append(batch.clip(plus(layer.weight @ reads[-1], layer.bias), zero, zero + np.inf))
    return reads


class Stage(NamedTuple):
    """clip(weight · input + bias, low, high). A bias with a radius stands for every bias within it."""

    weight: Array
    bias: Ball
    low: Array
    high: Array


def stages_of(network: Network) -> list[Stage]:
    lows = [0.0] * len(network.hidden) + [-np.inf]
    return [
        Stage(each.weight, Ball(each.bias), np.full(len(each.bias), low), np.full(len(each.bias), np.inf))
        for each, low in zip(network.layers, lows, strict=True)
    ]


def twins_of(stages: list[Stage], exact: bool) -> Array:
    """1 where two units' inputs always have the same sign, and -1 where they have opposite signs."""
    twins, start = np.eye(sum(len(stage.low) for stage in stages)), 0
    for stage in stages:
        rows = of_like_size(np.column_stack([stage.weight, stage.bias.mid]))
        for unit, row in enumerate(rows if exact and not stage.bias.radius.any() else [], start):
            same, opposite = (rows == row).all(axis=1), (rows == -row).all(axis=1)
            twins[unit, start : start + len(rows)] = np.where(same, 1.0, -1.0 * opposite)
        start += len(rows)
    return twins


def jacobians(
    batch: Batch, x: Form, stages: list[Stage], twins: Array, left: Ball, exact: bool
) -> list[Ball]:
    """Encloses left · ∂output/∂x on every piece that meets each cell, then the same for each stage's inputs."""
    inputs, slopes = [], []
    for depth, stage in enumerate(stages):
        inputs.append(plus(stage.weight @ x, stage.bias))
        x = batch.clip(inputs[-1], stage.low, stage.high)
        lower, upper = batch.spans[-1]
        if depth and exact and not stage.bias.radius.any():  # a sum of terms of one sign has that sign
            firing = ~(batch.spans[-2][1] <= 0)
            lower[~(firing @ (stage.weight < 0).T) & (stage.bias.mid >= 0) & (lower < 0)] = 0.0
            upper[~(firing @ (stage.weight > 0).T) & (stage.bias.mid <= 0) & (upper > 0)] = 0.0
        flat, on = (upper <= stage.low) | (lower >= stage.high), (lower >= stage.low) & (upper <= stage.high)
        slopes.append(Ball(np.where(flat, 0.0, np.where(on, 1.0, 0.5)), 0.5 * ~(flat | on)))
    batch.sides, found = (stacked(*inputs), twins), []
    for stage, slope in zip(stages[::-1], slopes[::-1], strict=True):
        found.append(left * slope[:, None])
        left = found[-1] @ stage.weight
    return [left, *found[::-1]]
