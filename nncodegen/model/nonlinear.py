"""A nonlinear plant, as text."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nncodegen.model.arrays import Array


@dataclass(frozen=True)
class NonlinearPlant:
    """Each state's derivative or, unless `continuous`, its next value.

    Expressions use the states, the inputs and earlier definitions by name.

    Args:
        ranges: The name and the two ends of each constant that is known only to a range. Its definition is the middle.
        is_proved: The certificate covers these equations. Otherwise they are only simulated.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    definitions: tuple[tuple[str, str], ...]
    equations: tuple[str, ...]
    continuous: bool
    ranges: tuple[tuple[str, float, float], ...] = ()
    is_proved: bool = False

    @property
    def parameter_box(self) -> Array:
        """Two rows, with a column for each of `ranges`."""
        return np.array([ends for _, *ends in self.ranges], np.float64).reshape(-1, 2).T


Linearisation = Callable[[Array, Array], tuple[Array, Array, Array]]
"""From (x, u) to the state's change or derivative there, A and B."""
