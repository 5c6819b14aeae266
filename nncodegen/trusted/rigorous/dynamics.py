"""The matrices of one step of the closed loop. No other module of the prover or the checker reads them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from nncodegen.model import Array, ClosedLoop, Controller
from nncodegen.trusted.rigorous.ball import Ball, inflated
from nncodegen.trusted.rigorous.matrices import scaled_inverse


@dataclass(frozen=True, eq=False)
class Dynamics:
    """x⁺ = Ax + B(κ(x) + d) + w in deviations, for every |d| ≤ input_error and |w| ≤ disturbance."""

    controller: Controller
    input_error: Array
    disturbance: Array

    @classmethod
    def ideal(cls, controller: Controller) -> Self:
        """The loop in real arithmetic, undisturbed."""
        return cls(controller, np.zeros(controller.loop.inputs), np.zeros(controller.loop.states))

    @property
    def loop(self) -> ClosedLoop:
        """The loop that has A and B."""
        return self.controller.loop

    @property
    def transition(self) -> Array:
        """Maps (x, u) to the successor."""
        return np.hstack([self.loop.A, self.loop.B])

    def in_ball(self, shape: Array, gain: Array | None = None) -> tuple[Ball, Ball]:
        """Φ and Γ such that y⁺ = Φy + Γe, where x = shape · y and the input is gain · x + e."""
        inverse = scaled_inverse(shape)
        free = inverse @ self.loop.A @ shape if gain is None else inverse @ (self.closed(gain) @ shape)
        return free, inverse @ self.loop.B

    def closed(self, gain: Array) -> Ball:
        """A + B · gain."""
        return self.loop.A + Ball(self.loop.B) @ gain

    def forcing(self, input_error: Array) -> Ball:
        """D such that Bd + w is Dδ with |δ| ≤ 1, for every |d| ≤ this input error and |w| ≤ disturbance."""
        return Ball.join([Ball(self.loop.B) * input_error, np.diag(self.disturbance)], axis=1)

    @cached_property
    def generators(self) -> Array:
        """The same for the loop's own input error, in doubles. The rounding of the first columns joins w."""
        through = Ball(self.loop.B) * self.input_error
        disturbed = (self.disturbance > 0) | self.input_error.any()
        rest = inflated(through.radius.sum(axis=1) + self.disturbance, self.loop.inputs + 1)
        return np.hstack([through.mid, np.diag(rest * disturbed)])


MOST_SIGNED_GAINS = 3
"""Each of the first inputs doubles the number of loops. The error of any further one counts as a disturbance."""


def gain_corners(step: Dynamics, gain: float, input_range: Array) -> list[tuple[Controller, Array]]:
    """Loops and their disturbances, whose successors have in their hull those of `step` with wrong gains.

    A factor 1 + g on the whole input u adds Bg (u − u_eq) + Bg u_eq to a step, and that is linear in g.
    """
    loop, problem = step.loop, step.controller.problem
    signed, sizes = min(loop.inputs, MOST_SIGNED_GAINS), (Ball(input_range) - loop.u_eq).magnitude.max(axis=0)
    loose = Ball(np.abs(loop.u_eq)) + sizes * (np.arange(loop.inputs) >= signed)
    corners = []
    for signs in product((-1.0, 1.0), repeat=signed):
        B = loop.B + Ball(loop.driven) * (gain * np.pad(signs, (0, loop.inputs - signed)))
        added = Ball(np.abs(loop.driven)) @ loose * gain + Ball(B.radius) @ sizes
        controller = Controller(replace(problem, true_A=loop.A, true_B=B.mid), step.controller.network)
        corners.append((controller, (added + step.disturbance).upper))
    return corners
