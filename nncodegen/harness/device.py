"""What the harness needs of a compiled controller, wherever it runs."""

from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Stored = NDArray[Any]
"""Values in the number format of the generated code, one state or input in each row."""


class Device(Protocol):
    def step(self, states: Stored) -> tuple[Stored, NDArray[np.int32]]:
        """The input and the status for each state."""

    def in_region(self, states: Stored) -> NDArray[np.bool_]: ...

    def self_test(self) -> int: ...
