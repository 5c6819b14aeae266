"""Upper bounds over cells on linear rows, on quadratic forms, and on a network's Jacobians."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from nncodegen.model import Array, Network, Norm
from nncodegen.trusted.checker.lyapunov.batch import Batch, Form, plus, stacked, widened, within
from nncodegen.trusted.checker.lyapunov.domain import Domain, axes
from nncodegen.trusted.checker.lyapunov.tree import maximum
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.rejection import require
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.exact import of_like_size
from nncodegen.trusted.rigorous.matrices import largest_eigenvalue


def linear(batch: Batch, form: Form) -> Array:
    """An upper bound on each row, by Lagrangian relaxation of the link between each unit and its error term.

    Let zⱼ be the input of unit j, and εⱼ its error term. For any multipliers t, write row + Σ tⱼzⱼ as the form
    a · (1, y) + Σ bⱼεⱼ. Then the row is a · (1, y) + Σ (bⱼεⱼ − tⱼzⱼ). Each pair (zⱼ, εⱼ) lies on a piecewise-affine
    graph, so its term is largest at a knot. An error term with no graph has z = 0 and any ε.
    """
    start, shape = batch.errors_from, (batch.count, batch.width - batch.errors_from)
    inputs = Ball(np.zeros((*shape, batch.width)))
    places = np.zeros((*shape, 4))
    terms = within(np.ones((*shape, 4)))
    for first, z, at_knots, values in batch.graphs:
        own = np.s_[:, first - start : first - start + z.shape[1]]
        inputs.mid[own][..., : z.shape[2]], inputs.radius[own][..., : z.shape[2]] = z.mid, z.radius
        places[own], terms.mid[own], terms.radius[own] = at_knots, values.mid, values.radius
    cell, row = np.nonzero(batch.tape.flags("rows", *form.shape[:2]))
    multipliers = Ball(batch.tape.read("tilts", *form.shape[:2], shape[1]))
    form = widened(form, batch.width) + multipliers @ inputs
    heights = form[cell, row, start:, None] * terms[cell] - multipliers[cell, row, :, None] * places[cell]
    upper = np.full(form.shape[:2], np.inf)
    upper[cell, row] = (
        Ball(heights.upper.max(axis=2)).sum() + batch.upper(form[..., :start])[cell, row]
    ).upper
    return upper


def quadratic(batch: Batch, *parts: tuple[Form, Ball]) -> Array:
    """An upper bound on the sum of zᵀWz over the parts, through an affine function of y that lies above it.

    With z = Zξ + e for ξ = (1, y, ε) and |e| ≤ off, the sum is ξᵀMξ for M = Σ ZᵀWZ, up to a `margin` of
    2 |WZξ|ᵀoff + offᵀ|W| off. The blocks of M are bounded in turn:

    - y with y: the tape names squares c (a · y)² with c ≥ 0. On low ≤ s ≤ high, s² ≤ (low + high) s − low · high.
      The rest R has yᵀRy ≤ 2 pᵀRy − pᵀRp + max(λ_max(R), 0) (1 + ‖p‖)² for any point p, the `peak`.
    - ε with (1, y): each εⱼ has a factor fⱼ(y), and εⱼfⱼ ≤ |fⱼ|. That is convex, so a line that is above it at
      both ends of its span is above it between.
    - ε with ε: at most |Mᵢⱼ| off the diagonal, and max(Mⱼⱼ, 0) on it.
    """
    count, e, n, tape = batch.count, batch.errors_from, batch.errors_from - 1, batch.tape
    total, margin = Ball(0.0), Ball(0.0)
    for z, W in parts:  # z is within `off` of its midpoint's form
        mid, off = widened(z, batch.width).mid, Ball(z.radius).sum().upper
        weighted = W @ mid
        total = mid.swapaxes(1, 2) @ weighted + total
        margin = margin + ((Ball(weighted.magnitude).sum() * 2.0 + Ball(off) @ W.magnitude) * off).sum()
    total = (total + total.T) * 0.5
    M = np.nan_to_num(total.mid, posinf=0, neginf=0)  # where that changes anything, the radius is not finite

    curvatures, convex = tape.read("curvatures", count, n), tape.read("axes", count, n, n)
    require(curvatures >= 0, "a curvature is negative")
    factors = 2 * M[:, e:, :e]
    lower, upper = batch.span(stacked(Ball(np.pad(convex, ((0, 0), (0, 0), (1, 0)))), Ball(factors)))
    low, high, ends = lower[:, :n], upper[:, :n], np.stack([lower[:, n:], upper[:, n:]])
    chord = tape.read("slopes", count, batch.width - e)
    lift = (np.abs(ends) - Ball(ends) * chord).upper.max(axis=0)

    rest = M[:, 1:e, 1:e] - (Ball(convex).T * curvatures[:, None]) @ convex
    rest, peak = (rest + rest.T) * 0.5, Ball(tape.read("peak", count, n))
    tangent, farthest = (peak[:, None] @ rest)[:, 0], Ball(peak.length()) + 1.0
    bulge = farthest * farthest * np.maximum(largest_eigenvalue(rest), 0.0)

    products, diagonal = np.abs(M[:, e:, e:]), np.arange(batch.width - e)
    products[:, diagonal, diagonal] = np.maximum(M[:, e + diagonal, e + diagonal], 0.0)
    constant = Ball(lift).sum() - (Ball(low) * high * curvatures + tangent * peak).sum() + bulge
    constant = constant + Ball(products).sum().sum() + Ball(total.radius).sum().sum() + margin + M[:, 0, 0]
    slope = (((Ball(low) + high) * curvatures)[:, None] @ convex)[:, 0] + (tangent + M[:, 0, 1:e]) * 2.0
    return batch.upper(
        Ball.join([constant[:, None], slope], axis=1)[:, None] + Ball(chord[:, None]) @ factors
    )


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
    """Each hidden layer clips at zero, and the last one nowhere."""
    lows = [0.0] * len(network.hidden) + [-np.inf]
    return [
        Stage(each.weight, Ball(each.bias), np.full(len(each.bias), low), np.full(len(each.bias), np.inf))
        for each, low in zip(network.layers, lows, strict=True)
    ]


def sign_relations(stages: list[Stage], exact: bool) -> Array:
    """1 where two units' inputs always have the same sign, and -1 where they have opposite signs."""
    related, start = np.eye(sum(len(stage.low) for stage in stages)), 0
    for stage in stages:
        rows = of_like_size(np.column_stack([stage.weight, stage.bias.mid]))
        for unit, row in enumerate(rows if exact and not stage.bias.radius.any() else [], start):
            same, opposite = (rows == row).all(axis=1), (rows == -row).all(axis=1)
            related[unit, start : start + len(rows)] = np.where(same, 1.0, -1.0 * opposite)
        start += len(rows)
    return related


def jacobians(
    batch: Batch, x: Form, stages: list[Stage], related: Array, left: Ball, exact: bool
) -> list[Ball]:
    """Encloses left · ∂output/∂x on every piece that meets each cell, then the same for each stage's inputs.

    By the chain rule that is a product of the weights and of each unit's slope: 0, 1, or anywhere between if the
    unit's span holds a kink. `related` is from `sign_relations`.
    """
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
    batch.sides, found = (stacked(*inputs), related), []
    for stage, slope in zip(stages[::-1], slopes[::-1], strict=True):
        found.append(left * slope[:, None])
        left = found[-1] @ stage.weight
    return [left, *found[::-1]]


Signal = Callable[[Batch, Form], Form]
"""Encloses a function of the state."""


def norm_rows(size: int, norm: Norm) -> Array:
    """Rows whose largest product with a vector is its norm."""
    return axes(size) if norm == "inf" else np.array(list(product((1.0, -1.0), repeat=size)))


def largest(
    tree: TreeProof, domain: Domain, rows: Ball | Array, *signals: Signal, roots: Array | None = None
) -> Array:
    """A proved bound over the domain on each row · (x, signal₁(x), signal₂(x), …)."""

    def objective(batch: Batch, x: Form) -> Array:
        return linear(batch, rows @ stacked(x, *(signal(batch, x) for signal in signals)))

    return maximum(tree, domain, objective, rows.shape[0], roots)
