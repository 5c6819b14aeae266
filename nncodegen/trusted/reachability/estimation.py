"""The error of the code's own observer, for all time and whatever the inputs.

Let s = (x, d) follow s⁺ = s_eq + A (s − s_eq) + B (u − u_eq) + w, and the code compute p⁺ = Pp + Ly + Gu + b from the
stored measurement y = Cs + ν. With F = A − LC, the error e = s − p follows

    e⁺ = F e + (F − P) p + (B − G) u + (s_eq − A s_eq − B u_eq − b) − Lν + w − the rounding of p⁺

F − P and B − G are only what the number format has changed. p and u keep their ranges, so all but Fe is Dδ with |δ|
≤ 1. An uncertain plant adds to w. Premise: no measurement and no prediction is clamped, and the state keeps its limits.
"""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.hull import Hull
from nncodegen.trusted.rigorous.affine import between
from nncodegen.trusted.rigorous.ball import Ball, inflated
from nncodegen.trusted.rigorous.matrices import powers
from nncodegen.trusted.rigorous.real_layer import rounding_on

MOST_ESTIMATE_STEPS = 1 << 16
"""It only bounds the time that a damaged proof can take."""


@dataclass(frozen=True, eq=False)
class Estimation:
    """e⁺ = closed · e + forcing · δ, from |e| ≤ first."""

    closed: Ball
    forcing: Ball
    first: Array

    @staticmethod
    def of(loop: Loop) -> "Estimation":
        """Raises `ValueError` if the code has no observer."""
        if loop.first is None or loop.predict is None:
            raise ValueError("the code has no observer")
        extension, layer, (A, B, C) = loop.extension, loop.predict, loop.extension.observed
        size, weight, center = len(A), layer.affine.weight, extension.whole.x_eq[extension.parts.estimated]
        P, L, G = weight[:, :size], weight[:, size : size + len(C)], weight[:, size + len(C) :]
        closed, ranges = A - L @ C, loop.accepted[:, extension.reads.estimated]
        rest = (
            (closed - P) @ between(*ranges)
            + (B - G) @ between(*loop.inputs)
            + (center - Ball(A) @ center - Ball(B) @ extension.plant.u_eq - layer.affine.bias)
            + Ball(np.zeros(size), extension.whole.unmodelled_step[:size])
            + rounding_on(layer.rounding, between(*np.hstack([ranges, loop.measured, loop.inputs])))
        )
        if loop.problem.is_uncertain or loop.gain:
            limits = np.abs(extension.plant.state_set.axis_limits()).max(axis=0)
            offset = extension.tracking.offset
            added = Hull(loop).largest(
                np.append(limits, (Ball(np.abs(loop.inputs).max(axis=0)) + offset).upper)
            )
            rest = rest + Ball(np.zeros(size), np.pad(added, (0, size - len(added))))
        forcing = Ball.join([L * loop.sensor_error.magnitude, np.diag(rest.magnitude)], axis=1)
        guess, n = loop.first_prediction(loop.first), extension.plant.states
        offsets = np.append(np.zeros(n), extension.constant_range[1, : size - n])
        first = (
            (np.eye(size, n) - guess.weight) @ between(*loop.starts) - guess.bias + Ball(0 * offsets, offsets)
        )
        return Estimation(closed, forcing, first.magnitude)

    def bounds(self, box: Array, steps: int) -> Array:
        """Row k bounds |e| k steps after |e| ≤ box: it is |Fᵏ| box + Σ |FʲD| · 1, summed over j < k."""
        each = powers(self.closed, steps)
        stacked = Ball(np.array([power.mid for power in each]), np.array([power.radius for power in each]))
        forced = inflated((stacked @ self.forcing).magnitude.sum(axis=2), self.forcing.shape[1])
        before = inflated(np.cumsum(np.vstack([0 * box, forced[:-1]]), axis=0), steps + 1)
        return (Ball(stacked.magnitude) @ box + before).upper
