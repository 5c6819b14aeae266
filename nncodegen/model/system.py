"""A linear system with limits and a set point: what the closed loop and the MPC's model have in common."""

from dataclasses import dataclass, field

import numpy as np

from nncodegen.model.arrays import Array, frozen
from nncodegen.model.errors import InputError
from nncodegen.model.polytope import Polytope


def require_shape(name: str, values: Array, *shape: int) -> None:
    """NumPy would broadcast a short array where the C would read past it, so every shape is exact."""
    if values.shape != shape:
        raise InputError(name, f"expected the shape {shape}, found {values.shape}")
    if not np.isfinite(values).all():
        raise InputError(name, "a number is not finite")


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """x⁺ − x_eq = A (x − x_eq) + B (u − u_eq), in discrete time. A deviation is x − x_eq or u − u_eq.

    Args:
        state_set, input_set: The limits, in the user's coordinates. Both hold the set point strictly inside.
        x_eq, u_eq: The set point.
        joint_set: Limits on (x, u) together, which outputs with a feedthrough give.
    """

    A: Array
    B: Array
    state_set: Polytope
    input_set: Polytope
    x_eq: Array
    u_eq: Array
    joint_set: Polytope | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if np.ndim(self.B) != 2:
            raise InputError("B", "expected a matrix")
        n, m = np.shape(self.B)
        self._freeze(A=(n, n), B=(n, m), x_eq=(n,), u_eq=(m,))
        sets = (
            ("state_set", self.state_set, n),
            ("input_set", self.input_set, m),
            ("joint_set", self.joint_limits, n + m),
        )
        for name, limits, size in sets:
            rows = len(np.atleast_1d(limits.F))
            require_shape(f"{name}: F", limits.F, rows, size)
            require_shape(f"{name}: g", limits.g, rows)

    def _freeze(self, **shapes: tuple[int, ...]) -> None:
        for name, shape in shapes.items():
            object.__setattr__(self, name, frozen(getattr(self, name)))
            require_shape(name, getattr(self, name), *shape)

    @property
    def states(self) -> int:
        """The length of x."""
        return int(self.B.shape[0])

    @property
    def inputs(self) -> int:
        """The length of u."""
        return int(self.B.shape[1])

    @property
    def joint_limits(self) -> Polytope:
        """`joint_set`, or a polytope of no rows."""
        return self.joint_set or Polytope(np.zeros((0, self.states + self.inputs)), np.zeros(0))

    @property
    def set_point(self) -> Array:
        """(x_eq, u_eq)."""
        return np.concatenate([self.x_eq, self.u_eq])

    def next_deviation(self, x: Array, u: Array) -> Array:
        """The successor of each deviation (the last axis), in float64. It simulates, and proves nothing."""
        return x @ self.A.T + u @ self.B.T

    def step(self, x: Array, u: Array) -> Array:
        """The same in the user's coordinates."""
        return self.x_eq + (x - self.x_eq) @ self.A.T + (u - self.u_eq) @ self.B.T
