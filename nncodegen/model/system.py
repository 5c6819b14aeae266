"""A linear system with limits and a set point: what the closed loop and the MPC's model have in common."""

from dataclasses import dataclass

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
    """

    A: Array
    B: Array
    state_set: Polytope
    input_set: Polytope
    x_eq: Array
    u_eq: Array

    def __post_init__(self) -> None:
        if np.ndim(self.B) != 2:
            raise InputError("B", "expected a matrix")
        n, m = np.shape(self.B)
        self._freeze(A=(n, n), B=(n, m), x_eq=(n,), u_eq=(m,))
        for name, limits, size in (("state_set", self.state_set, n), ("input_set", self.input_set, m)):
            rows = len(np.atleast_1d(limits.F))
            require_shape(f"{name}: F", limits.F, rows, size)
            require_shape(f"{name}: g", limits.g, rows)

    def _freeze(self, **shapes: tuple[int, ...]) -> None:
        for name, shape in shapes.items():
            object.__setattr__(self, name, frozen(getattr(self, name)))
            require_shape(name, getattr(self, name), *shape)

    @property
    def states(self) -> int:
        return int(self.B.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    def next_deviation(self, x: Array, u: Array) -> Array:
        """The successor of each deviation (the last axis), in float64. It simulates, and proves nothing."""
        return x @ self.A.T + u @ self.B.T

    def step(self, x: Array, u: Array) -> Array:
        """The same in the user's coordinates."""
        return self.x_eq + (x - self.x_eq) @ self.A.T + (u - self.u_eq) @ self.B.T
