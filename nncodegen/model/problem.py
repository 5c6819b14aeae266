"""The plant, its limits and the MPC design."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from nncodegen.model.arrays import Array, digest, frozen
from nncodegen.model.nonlinear import NonlinearPlant
from nncodegen.model.polytope import Polytope


@dataclass(frozen=True, eq=False)
class Problem:
    """A discrete-time MPC problem. The readers build and validate it.

    The plant is x⁺ − x_eq = A (x − x_eq) + B (u − u_eq). Costs weigh the deviations from the set point and
    carry a factor ½. Limits are in the user's own coordinates, and state limits bind x₀ … x_{T−1}.

    Args:
        name: The C prefix and the stem of the output files.
        A, B: The plant.
        state_set, input_set: The limits. Both hold the set point strictly inside.
        horizon: The MPC's horizon T.
        Q, R: The stage weights, as symmetric matrices.
        terminal_weight: The terminal weight, or None for the solution of the Riccati equation.
        terminal_set: "lqr" keeps x_T in the LQR invariant set.
        x_eq, u_eq: The set point.
        dt: The sampling time, where it is known.
        process_disturbance: For each state, the half-width of what may be added to x⁺ at each step.
        measurement_noise: For each state, the half-width of the error in what the controller reads.
        state_names, input_names: Labels, as free text; x0, x1, … and u0, u1, … unless given.
        state_units, input_units: Units, as free text; empty unless given.
        nonlinear: The model that A and B linearise, if one was given. No proof uses it.
        set_point_residual: For each state, a bound on how far the plant moves in one step from the set point,
            which doubles cannot hold exactly. The proof covers it as a further disturbance.
        notes: What the reader changed or doubted in the user's figures, in plain words.
    """

    name: str
    A: Array
    B: Array
    state_set: Polytope
    input_set: Polytope
    horizon: int
    Q: Array
    R: Array
    terminal_weight: Array | None
    terminal_set: Literal["none", "lqr"]
    x_eq: Array
    u_eq: Array
    dt: float | None = None
    process_disturbance: Array = field(default_factory=lambda: np.zeros(0))
    measurement_noise: Array = field(default_factory=lambda: np.zeros(0))
    state_names: tuple[str, ...] = ()
    state_units: tuple[str, ...] = ()
    input_names: tuple[str, ...] = ()
    input_units: tuple[str, ...] = ()
    nonlinear: NonlinearPlant | None = None
    set_point_residual: Array = field(default_factory=lambda: np.zeros(0))
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for key in ("A", "B", "Q", "R", "terminal_weight", "x_eq", "u_eq"):
            if getattr(self, key) is not None:
                object.__setattr__(self, key, frozen(getattr(self, key)))
        for key in ("process_disturbance", "measurement_noise", "set_point_residual"):
            given = getattr(self, key)
            object.__setattr__(self, key, frozen(given if len(given) else np.zeros(self.states)))
        for kind, symbol, count in (("state", "x", self.states), ("input", "u", self.inputs)):
            names = getattr(self, f"{kind}_names") or [f"{symbol}{i}" for i in range(count)]
            object.__setattr__(self, f"{kind}_names", tuple(names))
            object.__setattr__(self, f"{kind}_units", tuple(getattr(self, f"{kind}_units") or [""] * count))

    @property
    def states(self) -> int:
        return int(self.B.shape[0])

    @property
    def inputs(self) -> int:
        return int(self.B.shape[1])

    @property
    def is_disturbed(self) -> bool:
        """Whether any process disturbance or measurement noise is declared."""
        return bool(self.process_disturbance.any() or self.measurement_noise.any())

    @property
    def unmodelled_step(self) -> Array:
        """For each state, a bound on what `step` leaves out: the process disturbance and the set point's residual."""
        total = self.process_disturbance + self.set_point_residual
        return np.where(self.set_point_residual > 0, np.nextafter(total, np.inf), total)

    def step(self, x: Array, u: Array) -> Array:
        """The successor of each state (the last axis), in the user's coordinates."""
        return self.x_eq + (x - self.x_eq) @ self.A.T + (u - self.u_eq) @ self.B.T

    def digest(self) -> str:
        """A hash of the numbers that the proof depends on. The set point stands for its residual."""
        terminal_weight = "lqr" if self.terminal_weight is None else self.terminal_weight
        limits = (self.state_set.F, self.state_set.g, self.input_set.F, self.input_set.g)
        design = (self.horizon, self.Q, self.R, terminal_weight, self.terminal_set)
        disturbances = (self.process_disturbance, self.measurement_noise) if self.is_disturbed else ()
        return digest(self.A, self.B, *limits, *design, self.x_eq, self.u_eq, *disturbances)
