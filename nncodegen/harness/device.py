"""What the harness needs of a compiled controller, wherever it runs."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from nncodegen.trusted.program.layer import Stored


class Device(Protocol):
    def step(self, states: Stored) -> tuple[Stored, NDArray[np.int32]]:
        """The input and the status for each state."""

    def in_region(self, states: Stored) -> NDArray[np.bool_]: ...

    def self_test(self) -> int: ...
