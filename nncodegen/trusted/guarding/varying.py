"""What a measured disturbance d can add to a limit, while it keeps its range and its rate.

Let Gₖ be the effect, k steps later, of a change δ of d. For any numbers Bₖ, with B₋₁ = 0,

    Gₖ δ − Bₖ₋₁ d⁺  =  (Gₖ − Bₖ) δ + (Bₖ − Bₖ₋₁) d⁺ − Bₖ d

since d⁺ = d + δ. The rate bounds the first term on the right, and the range the second. So a limit's row k less
Bₖ₋₁ d steps back to row k + 1 less Bₖ d, at that price. B = 0 would use the rate alone and grow without end. B = G uses
the range alone. Any B is sound, and the one here only makes the sum of the prices small.
"""

import numpy as np

from nncodegen.model import Array
from nncodegen.model.tracking import Measured

LONGEST_SWEEP = 512
"""A disturbance that takes more steps to cross its range is treated as if it took these."""


def _largest(values: Array, length: int) -> Array:
    """Of each `length` neighbours along the first axis."""
    covered = 1
    while step := min(covered, length - covered):
        values, covered = np.maximum(values[:-step], values[step:]), covered + step
    return values


def _levelled(values: Array, length: int) -> Array:
    """With the dips filled, and then the peaks cut, that last fewer than `length` steps."""
    return _largest(-_largest(-_largest(values, length), 2 * length - 1), length)


def ranged_effects(rows: Array, step: Array, pushes: Array, measured: Measured, steps: int) -> Array:
    """B by step from 0 to `steps`, by row and by disturbance. `pushes` has a column for a change of each.

    It is G less any swing that is over before d could cross its range, since the rate bounds those at a lower price.
    """
    lengths = np.minimum(np.ceil(np.ptp(measured.range, axis=0) / measured.change), LONGEST_SWEEP).astype(int)
    later, power = pushes[None], step
    while len(later) <= steps + 2 * lengths.max():
        later, power = np.concatenate([later, power @ later]), power @ power
    found = []
    for column, length in zip(later.transpose(2, 0, 1), lengths, strict=True):
        effects = np.pad(column[: steps + 2 * length - 1] @ rows.T, ((2 * length - 2, 0), (0, 0)))
        found.append((_levelled(effects, length) - _levelled(-effects, length)) / 2)
    return np.stack(found, axis=2)
