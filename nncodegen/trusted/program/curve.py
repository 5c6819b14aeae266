"""A smooth activation as the code computes it: by lines between the entries of a table."""

from dataclasses import dataclass

import numpy as np

from nncodegen.trusted.program.floating import flushed
from nncodegen.trusted.program.layer import Stored


@dataclass(frozen=True, eq=False)
class Curve:
    """It follows a layer of ReLUs, each of which gives a place in the table. Beyond the end, the last line goes on.

    Args:
        fraction: In fixed point, the bits of that place after the point.
        scale: The real value of one unit of an entry.
        largest: In fixed point, results are clamped to this size.
    """

    table: Stored
    fraction: int
    scale: float
    largest: int

    def __call__(self, places: Stored) -> Stored:
        table, last = self.table, len(self.table) - 2
        if table.dtype.kind == "f":
            index = np.minimum(places, last).astype(np.intp)
            return flushed(table[index] + (places - index.astype(table.dtype)) * np.diff(table)[index])
        index = np.minimum(places >> self.fraction, last)
        rises = (places - (index << self.fraction)) * np.diff(table)[index] >> self.fraction
        return np.asarray(np.clip(table[index] + rises, -self.largest, self.largest))
