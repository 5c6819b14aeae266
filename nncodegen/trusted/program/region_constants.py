"""Chooses the constants of the region test. The checker replays them, so nothing rests on this choice.

A model.json without a region test gets one from here, and its C must then match. So the result must never change.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model import Array
from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.program.region import RegionTest
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.exact import exceeds

COVERING_MARGINS = (1e-12, 1e-9, 1e-6, 1e-3)
"""Shares of its diagonal that are added to S, in turn, until its Cholesky factor is proved to cover it."""
LENGTH_STEPS = 2**32
"""The radius is rounded down to these steps, which hides last bits that differ between machines."""


def with_region_test(program: Program, ellipsoid: ArrayLike | None) -> Program:
    """The program with a test for this ellipsoid, or with one that no state passes."""
    return replace(program, region_test=_region_test(program, ellipsoid))


def _region_test(program: Program, ellipsoid: ArrayLike | None) -> RegionTest:
    """A test that encode(x) passes only if (x − x_eq)ᵀ S (x − x_eq) ≤ 1, for S = `ellipsoid` and any real x.

    With LᵀL ⪰ S, the layer computes L (x − x_eq), and the limit allows for all its errors. Without an
    ellipsoid, no state passes. No constant depends on how a linear algebra library rounds, so `check` can
    generate the same source on any machine.
    """
    numbers, center = program.numbers, program.controller.loop.x_eq
    size = len(center)
    factor = None if ellipsoid is None else _covering_factor(np.asarray(ellipsoid, dtype=np.float64))
    weight = Ball(np.zeros((size, size)) if factor is None else factor)
    target = Affine(weight, -(weight * center).sum())
    # Outputs are clamped at 2, and at this scale the sum of their squares fits an accumulator.
    scale = np.repeat(numbers.scale_for(np.array([2 * np.sqrt(size)])), size)
    while True:
        try:
            layer = numbers.layer(target, program.state_scale, program.accepted, scale)
            break
        except FormatError:
            if scale[0] >= 1:
                return _region_test(program, None)
            scale = 2 * scale
    clamp = numbers.at_most(2 / scale)
    layer = replace(layer, lower=-clamp, upper=clamp)

    # A state whose stored value is accepted is less than twice that value, in magnitude, unless it rounds to zero.
    # Errors grow no faster than the distance, so those on any box around the ellipsoid are enough.
    box = program.working_box
    magnitude = 2 * box.magnitude / program.state_scale
    conversion = Ball(np.zeros(size), numbers.conversion_error(magnitude) * program.state_scale)
    length = float((1 - Ball((weight @ conversion + layer.error(target, box)).length())).lower)
    length = float(np.floor(length * LENGTH_STEPS) / LENGTH_STEPS)
    if factor is None or length <= 0:
        return RegionTest(layer, numbers.nearest(np.zeros(())), weight.mid)
    return RegionTest(layer, numbers.squared_limit(length / scale[0], size), weight.mid)


def _cholesky(matrix: Array) -> Array:
    """An upper triangular factor, entry by entry. It is not finite if the matrix is not positive definite."""
    factor = np.zeros(matrix.shape)
    with np.errstate(all="ignore"):
        for row in range(len(matrix)):
            factor[row, row:] = matrix[row, row:] / np.sqrt(matrix[row, row])
            matrix = matrix - np.outer(factor[row], factor[row])
    return factor


def _covering_factor(S: Array) -> Array | None:
    """L such that LᵀL − S is positive definite, which is checked in exact rationals."""
    for margin in COVERING_MARGINS:
        factor = _cholesky((S + S.T) / 2 + margin * np.diag(np.diag(S)))
        if np.isfinite(factor).all() and exceeds(factor, S):
            return factor
    return None
