"""A cheap test that a state lies in an ellipsoid about the set point: the constants of `<name>_in_region`."""

from dataclasses import dataclass

from nncodegen.model import Array
from nncodegen.trusted.program.layer import Stored, StoredLayer


@dataclass(frozen=True, eq=False)
class RegionTest:
    """A state passes if its status is zero and the squared length of `layer`'s output is below `limit`.

    The layer stands for `factor` · (x − x_eq). With a status of zero, a state between the two rows of `box` passes too.
    """

    layer: StoredLayer
    limit: Stored
    factor: Array
    box: Stored | None = None
