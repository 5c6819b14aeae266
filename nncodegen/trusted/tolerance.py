"""How near to its equilibrium a loop must end to be called exponentially stable.

Doubles hold no equilibrium exactly, so some distance must count as none. It is a share of how far each signal
*travels*. That follows from the problem alone, and from differences only. So it moves with the units, and neither the
origin, the network nor the code has any part in it. It is a yardstick and no bound, so nothing here is enclosed.
"""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.matrices import covering_shape

NEGLIGIBLE = 1e-6
"""The share of its travel within which a signal counts as at its equilibrium."""
UNSTATED = 1e-5
"""The same for a certificate that states no tolerance. About the origin, their releases allowed nearly this much."""
DOUBLINGS = 30
"""Runs are followed, and the Riccati equation iterated, for 2 to this power steps."""


@dataclass(frozen=True, eq=False)
class Distances:
    """One for each state, and one for each tracked output, in the user's units."""

    states: Array
    outputs: Array

    def __mul__(self, factor: float) -> "Distances":
        return Distances(self.states * factor, self.outputs * factor)

    @property
    def joined(self) -> Array:
        """Those of the states, and then those of the outputs."""
        return np.append(self.states, self.outputs)

    def is_within(self, other: "Distances") -> bool:
        """Whether none is larger than the other's."""
        return bool((self.joined <= other.joined).all())


def _lqr_gain(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """By the doubling algorithm, in which each pass doubles the horizon."""
    step, reach, P = A, B @ np.linalg.solve(R, B.T), Q
    for _ in range(DOUBLINGS):
        moved, reached = np.hsplit(np.linalg.solve(np.eye(len(A)) + reach @ P, np.hstack([step, reach])), 2)
        step, reach, P = step @ moved, reach + step @ reached @ step.T, P + step.T @ P @ moved
    return np.asarray(-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A))


def _lqr_run(problem: Problem) -> tuple[Array, Array]:
    """The LQR gain, and its loop's matrices for 0, 1, 2, 4, … steps. If that loop does not settle, nothing moves."""
    design = problem.design
    A, B, n = design.A.copy(), design.B, design.states
    A[problem.extension.measured] = 0.0  # a measured disturbance that stayed would never let the loop settle
    still = np.zeros(B.T.shape), np.eye(n)[None]
    try:
        K = _lqr_gain(A, B, design.Q, design.R + problem.extension.tracking.change_weight)
    except np.linalg.LinAlgError:
        return still
    steps = [np.eye(n), A + B @ K]
    for _ in range(DOUBLINGS):
        steps.append(steps[-1] @ steps[-1])
    return (K, np.array(steps)) if np.abs(steps[-1]).max() < 1 else still


@np.errstate(all="ignore")
def travel(problem: Problem, region: Array | None = None) -> Distances:
    """How far each signal moves between the starts and the equilibria, under the LQR law and within its limits.

    Args:
        region: The half-widths that stand for the starts, where the problem names none.
    """
    plant, tracking, n = problem.plant, problem.extension.tracking, problem.states
    box = np.outer([-1, 1], np.zeros(n) if region is None else region)
    box = box if plant.start is None else plant.start - plant.x_eq
    extension, widths = problem.extension, tracking.offset_widths
    ends = np.hstack([[-widths, widths], extension.signal_range - extension.signal_eq])
    moves = extension.resting * ends[:, None]
    rests = np.array([moves.min(axis=0).sum(axis=1), moves.max(axis=0).sum(axis=1)])
    pushes = plant.process_disturbance + np.abs(plant.B) @ tracking.offset
    spans, (K, steps) = np.ptp(np.vstack([box, rests[:, :n]]), axis=0) + pushes, _lqr_run(problem)
    state_room, input_room = (
        np.ptp(each.axis_limits(), axis=0) for each in (plant.state_set, plant.input_set)
    )
    inputs = np.fmin(np.abs(K @ steps).max(axis=0) @ spans + np.ptp(rests[:, n:], axis=0), input_room)
    by_input = np.abs(steps @ plant.B).max(axis=0)
    states = np.fmin(np.maximum(np.abs(steps).max(axis=0) @ spans, by_input @ inputs), state_room)
    # A state that stays at rest in every run has only the limits for a measure, or else its own unit.
    for measure in (by_input @ np.nan_to_num(input_room, posinf=0.0), state_room, np.ones(n)):
        states = np.where((states > 0) & np.isfinite(states), states, np.fmin(measure, state_room))
    ranges, implied = np.ptp(tracking.range, axis=0), np.abs(tracking.tracked) @ np.append(states, inputs)
    return Distances(states, np.where(ranges > 0, ranges, implied))


def region_widths(P: Array, level: float) -> Array:
    """The half-widths of ½ xᵀPx ≤ level."""
    return np.asarray(Ball(covering_shape(Ball(P) / 2)).length() * np.sqrt(level))


def standing_error(problem: Problem, P: Array, factor: float) -> Distances:
    """How far the set point's residual r moves the end of a loop whose steps multiply xᵀPx by at most `factor`.

    In the norm of P, ‖x⁺‖ ≤ √factor · ‖x‖ + ‖r‖. So the loop ends within ‖r‖ / (1 − √factor).
    """
    residual = problem.plant.set_point_residual
    if not residual.any() or not factor < 1:
        return Distances(np.where(residual.any(), np.inf, residual), np.zeros(0))
    size = np.nextafter(np.sqrt((Ball(residual) @ np.abs(P) @ residual).upper), np.inf)
    length = Ball(size) / (1 - Ball(np.nextafter(np.sqrt(factor), np.inf)))
    widths = Ball(covering_shape(Ball(P))).length()
    return Distances((Ball(widths) * length.upper).upper, np.zeros(0))
