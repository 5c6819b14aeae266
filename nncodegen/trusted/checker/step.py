"""One step of the closed loop. No other module of the checker reads the loop's matrices."""

from functools import cached_property

import numpy as np

from nncodegen.model import Array, Controller, LinearSystem
from nncodegen.trusted.checker.batch import Batch, Form, plus, stacked
from nncodegen.trusted.checker.objectives import layer_inputs
from nncodegen.trusted.checker.plans import LocalLaw
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.matrices import scaled_inverse


class Saturation:
    """Encloses the projection onto the input set, in deviations."""

    def __init__(self, system: LinearSystem) -> None:
        self.system = system

    @cached_property
    def _projection(self) -> LocalLaw:
        identity, limits = Ball(np.eye(self.system.inputs)), self.system.input_set
        return LocalLaw(self.system, identity, -identity, limits.F, Ball(limits.g))

    def __call__(self, batch: Batch, v: Form) -> Form:
        limits, u = self.system.input_set, plus(v, self.system.u_eq)
        u = batch.clip(u, *limits.axis_limits()) if limits.is_box else self._projection.solution(batch, u)
        return plus(u, -self.system.u_eq)


class LoopStep:
    """x⁺ = Ax + B(κ(x) + d) + w, for every |d| ≤ input_error and |w| ≤ disturbance.

    With no `input_error` it is the ideal loop, which has neither d nor w.
    """

    def __init__(self, controller: Controller, input_error: Array | None = None) -> None:
        self.controller, self.loop = controller, controller.loop
        self.input_error = np.zeros(self.loop.inputs) if input_error is None else input_error
        self.disturbance = np.zeros(self.loop.states) if input_error is None else self.loop.unmodelled_step
        self.transition = np.hstack([self.loop.A, self.loop.B])
        """Maps (x, u) to the successor."""
        self._saturation = Saturation(self.loop)

    def unsaturated(self, batch: Batch, x: Form) -> Form:
        network, last = self.controller.network, self.controller.network.layers[-1]
        read = layer_inputs(batch, network, plus(x, self.loop.x_eq))[-1]
        return plus(last.weight @ read, last.bias - Ball.rounded(self.controller.shift) - self.loop.u_eq)

    def law(self, batch: Batch, x: Form) -> Form:
        """κ."""
        return self._saturation(batch, self.unsaturated(batch, x))

    def successor(self, batch: Batch, x: Form, left: Ball | None = None) -> Form:
        """Ax + Bκ(x), or `left` times that."""
        return (self.transition if left is None else left @ self.transition) @ stacked(x, self.law(batch, x))

    def in_ball(self, shape: Array, gain: Array | None = None) -> tuple[Ball, Ball]:
        """Φ and Γ such that y⁺ = Φy + Γe, where x = shape · y and the input is gain · x + e."""
        inverse = scaled_inverse(shape)
        free = inverse @ self.loop.A @ shape if gain is None else inverse @ (self.closed(gain) @ shape)
        return free, inverse @ self.loop.B

    def closed(self, gain: Array) -> Ball:
        """A + B · gain."""
        return self.loop.A + Ball(self.loop.B) @ gain

    def forcing(self, input_error: Array) -> Ball:
        """D such that Bd + w is Dδ, for every |d| ≤ this input error and |w| ≤ disturbance."""
        return Ball.join([Ball(self.loop.B) * input_error, np.diag(self.disturbance)], axis=1)

    @cached_property
    def generators(self) -> Array:
        """The same for the loop's own input error, in doubles. The rounding of the first columns joins w."""
        through = Ball(self.loop.B) * self.input_error
        rest = (Ball(through.radius).sum() + self.disturbance).upper
        return np.hstack([through.mid, np.diag(rest * ((self.disturbance > 0) | self.input_error.any()))])
