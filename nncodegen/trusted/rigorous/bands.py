"""Pairs of parallel planes, of which the sets of a proof are made."""

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.rigorous.ball import Ball

Band = tuple[Ball, Array, Array]
"""Rows r and their two bounds: lower ≤ r · w ≤ upper."""


def joined(*bands: Band) -> Band:
    """The band in which all of these hold."""
    rows, lower, upper = zip(*bands, strict=True)
    return Ball.join(rows), np.concatenate(lower), np.concatenate(upper)
