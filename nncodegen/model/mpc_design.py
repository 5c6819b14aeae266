"""The MPC that the network stands in for."""

from dataclasses import dataclass, fields
from itertools import accumulate
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model.arrays import Array, frozen
from nncodegen.model.errors import InputError
from nncodegen.model.soft_limits import SoftLimits
from nncodegen.model.system import LinearSystem, require_shape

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
        cross_weight: N, where a stage also costs xᵀNu, as a weight on an output with a feedthrough does.
        control_horizon: The plan holds its input after this many moves, fewer than T. None if it never does.
        blocks: In its place, the steps for which each planned input is held.
        soft: Limits that the plan may break, at their price.
    """

    horizon: int
    Q: Array
    R: Array
    terminal_weight: Array | None = None
    terminal_set: TerminalSet = "none"
    cross_weight: Array | None = None
    control_horizon: int | None = None
    blocks: tuple[int, ...] = ()
    soft: SoftLimits | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        n, m = self.B.shape
        self._freeze(Q=(n, n), R=(m, m))
        if self.terminal_weight is not None:
            self._freeze(terminal_weight=(n, n))
        if self.cross_weight is not None:
            self._freeze(cross_weight=(n, m))
        if type(self.horizon) is not int or self.horizon < 1:
            raise InputError("horizon", "it is no positive whole number")
        if self.control_horizon is not None and self.control_horizon not in range(1, self.horizon):
            raise InputError("control_horizon", "it is no positive whole number below the horizon")
        is_whole = all(type(steps) is int and steps > 0 for steps in self.blocks)
        if self.blocks and (self.control_horizon or not is_whole or sum(self.blocks) != self.horizon):
            raise InputError("blocks", "they are not positive whole numbers that add up to the horizon")
        if self.soft:
            require_shape("soft: F", self.soft.F, len(self.soft.g), n + m)
        if self.terminal_set not in get_args(TerminalSet):
            raise InputError("terminal_set", "it is unknown")

    @staticmethod
    def of(model: LinearSystem, horizon: int, Q: ArrayLike, R: ArrayLike) -> "MpcDesign":
        """The design that predicts with this system, and has the LQR terminal weight."""
        shared = {each.name: getattr(model, each.name) for each in fields(LinearSystem)}
        return MpcDesign(**shared, horizon=horizon, Q=frozen(Q), R=frozen(R))

    @property
    def N(self) -> Array:
        """The cross weight between the state and the input, or zeros."""
        return np.zeros(self.B.shape) if self.cross_weight is None else self.cross_weight

    @property
    def has_feedthrough(self) -> bool:
        """Whether a limit or a weight joins states and inputs. No V but a quadratic one is used then."""
        return self.joint_set is not None or self.cross_weight is not None

    @property
    def moves(self) -> list[int]:
        """The steps at which the plan has a new input. It holds each until the next."""
        if self.blocks:
            return [0, *accumulate(self.blocks[:-1])]
        return list(range(self.control_horizon or self.horizon))

    @property
    def is_lqr_at_set_point(self) -> bool:
        """Whether the MPC is the LQR law where no limit binds."""
        return self.terminal_weight is None and len(self.moves) == self.horizon

    def stage_cost(self, x: Array, u: Array) -> Array:
        """For deviations on the last axis."""
        return np.asarray(
            (((x @ self.Q) * x).sum(axis=-1) + ((u @ self.R + 2 * x @ self.N) * u).sum(axis=-1)) / 2
        )

    def stage_weight(self, K: Array) -> Array:
        """M such that a stage under u = Kx costs ½ xᵀMx."""
        return np.asarray(self.Q + K.T @ self.R @ K + (self.N @ K + (self.N @ K).T))

    def predicts(self, system: LinearSystem) -> bool:
        """Whether the prediction model has exactly these dynamics."""
        return np.array_equal(self.A, system.A) and np.array_equal(self.B, system.B)
