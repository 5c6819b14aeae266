"""What the harness needs of a compiled controller, wherever it runs."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from nncodegen.emit.convention import Answer
from nncodegen.trusted.program.layer import Stored


class Device(Protocol):
    """`states` has a row for each call, as the program's `Convention` lays it out."""

    def step(self, states: Stored) -> Answer:
        """The inputs with any next memory, and the status, for each call."""

    def in_region(self, states: Stored) -> NDArray[np.bool_]:
        """Whether `<name>_in_region` accepts each call's readings."""

    def self_test(self) -> int:
        """What `<name>_self_test` returns."""
