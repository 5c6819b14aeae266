"""Balls ‖Lx‖ ≤ r that the code's loop shrinks, for every plant in the hull of the vertices.

An enclosure forgets that the plant's error follows the state, so it may grow where a quadratic Lyapunov function falls.
On a set that holds the ball, the code gives u = Kx + d with a bounded d. Vertex i then takes x to

    (Aᵢ + BᵢK) x + Bᵢd + Δᵢ (x_eq, u_eq) + w

and a wrong gain adds Bᵢg (u + u_eq). A norm is convex, so the largest bound over the vertices holds on their hull.
"""

import math

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.admissible import admissible_band
from nncodegen.trusted.reachability.sets import cube
from nncodegen.trusted.reachability.stepper import Stepper
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.matrices import scaled_inverse, spectral_norm


def has_balls(loop: Loop) -> bool:
    """Whether this argument applies: the plant is linear, and the code has no memory."""
    return not (loop.extension.has_memory or loop.problem.equations)


def _longest(columns: Ball, sizes: Array) -> Array:
    """For each vertex, a bound on the length of columns · v for |v| ≤ sizes."""
    return np.asarray((Ball(columns.T.length()) @ sizes).upper)


def next_radius(loop: Loop, factor: Array, radius: float) -> float:
    """Bounds ‖Lx⁺‖ for ‖Lx‖ ≤ radius. It is infinite if a state of the ball may break a limit, or a clamp may act."""
    plant, n, around = loop.plant, loop.plant.states, cube(loop, factor)
    stepper, (rows, lower, upper) = Stepper(loop, factor, 0), admissible_band(loop)
    sets = around.enclosures(*radius * around.root[:, None])
    least, most = sets.span(rows.mid)[:, 0]
    if (
        sets.center.any()
        or not ((lower <= least) & (most <= upper)).all()
        or not (stepper.step(sets).joint <= 1).all()
    ):
        return np.inf
    ((K,), d), changes = stepper.law(sets), loop.departures
    moves = factor @ (changes + np.hstack([plant.A, plant.B]))
    linear, by_input = (moves[..., :n] + moves[..., n:] @ K) @ around.inverse, moves[..., n:]
    inputs = (Ball((K @ around.inverse).length()) * radius + d[0].magnitude + np.abs(plant.u_eq)).upper
    slipping = factor @ (changes[..., n:] + plant.driven)
    if not np.isfinite(linear.magnitude).all():
        return np.inf
    total = (
        Ball(spectral_norm(linear)) * radius
        + (by_input @ d.mid[0] + factor @ changes @ plant.set_point).length()
        + _longest(by_input, d.radius[0])
        + Ball(_longest(slipping, inputs)) * loop.gain
        + _longest(Ball(factor), plant.unmodelled_step)
    )
    return float(total.upper.max())


def inner_rows(factor: Array) -> Array:
    """The cube |rows · x| ≤ 1 lies in the ball of radius one. Their scale is a power of two, so they are exact."""
    return np.asarray(factor * 2.0 ** math.ceil(math.log2(len(factor)) / 2))


def box_of(factor: Array, radius: float) -> Array:
    """The half-widths of a box around ‖factor · x‖ ≤ radius."""
    return np.asarray((Ball(scaled_inverse(factor).length()) * radius).upper)
