"""What the two tunings by gradients through whole runs share."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array

MOMENTUM, MEMORY = 0.9, 0.99
"""Adam's decay of the mean gradient and of its square. The runs change at each step, so the memory is short."""


@dataclass(eq=False)
class Moments:
    """Adam's running means of a gradient and of its square. Both start at zero."""

    mean: Array
    square: Array
    steps: int = 0

    def add(self, gradient: Array) -> None:
        """Takes in one step's gradient."""
        self.mean += (1 - MOMENTUM) * (gradient - self.mean)
        self.square += (1 - MEMORY) * (gradient**2 - self.square)
        self.steps += 1

    @property
    def filled(self) -> float:
        """The share of its full size that `square` has reached."""
        return 1 - MEMORY**self.steps


def clipping(pulls: Array, percentile: float, factor: float = 1.0) -> Array:
    """The share of each run's gradient that counts, so that none is longer than `factor` times this percentile.

    `pulls` are their lengths. Runs with no gradient are left out of the percentile.
    """
    pulls = pulls + 1e-300
    usual = np.percentile(pulls[pulls >= min(pulls.max(), 1e-200)], percentile)
    return np.asarray(np.minimum(1.0, factor * usual / pulls))
