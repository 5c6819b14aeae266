"""The MPC that the network stands in for."""

from dataclasses import dataclass, fields
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model.arrays import Array, frozen
from nncodegen.model.errors import InputError
from nncodegen.model.system import LinearSystem

TerminalSet = Literal["none", "lqr"]


@dataclass(frozen=True, eq=False)
class MpcDesign(LinearSystem):
    """A prediction model with its limits, weights and horizon. It teaches the network, and gives the proof its V.

    Costs weigh the deviations from the set point and carry a factor ½. State limits bind x₀ … x_{T−1}.

    Args:
        horizon: The horizon T.
        Q, R: The stage weights, as symmetric matrices.
        terminal_weight: The terminal weight, or None for the solution of the Riccati equation.
        terminal_set: "lqr" keeps x_T in the LQR invariant set.
    """

    horizon: int
    Q: Array
    R: Array
    terminal_weight: Array | None = None
    terminal_set: TerminalSet = "none"

    def __post_init__(self) -> None:
        super().__post_init__()
        n, m = self.B.shape
        self._freeze(Q=(n, n), R=(m, m))
        if self.terminal_weight is not None:
            self._freeze(terminal_weight=(n, n))
        if type(self.horizon) is not int or self.horizon < 1:
            raise InputError("horizon", "it is no positive whole number")
        if self.terminal_set not in get_args(TerminalSet):
            raise InputError("terminal_set", "it is unknown")

    @staticmethod
    def of(model: LinearSystem, horizon: int, Q: ArrayLike, R: ArrayLike) -> "MpcDesign":
        """The design that predicts with this system, and has the LQR terminal weight."""
        shared = {each.name: getattr(model, each.name) for each in fields(LinearSystem)}
        return MpcDesign(**shared, horizon=horizon, Q=frozen(Q), R=frozen(R))

    def predicts(self, system: LinearSystem) -> bool:
        """Whether the prediction model has exactly these dynamics."""
        return np.array_equal(self.A, system.A) and np.array_equal(self.B, system.B)
