"""One step of the closed loop, for every replay."""

from functools import cached_property

import numpy as np

from nncodegen.model import LinearSystem
from nncodegen.trusted.checker.lyapunov.batch import Batch, Form, plus, stacked
from nncodegen.trusted.checker.lyapunov.objectives import layer_inputs
from nncodegen.trusted.checker.lyapunov.plans import LocalLaw
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.dynamics import Dynamics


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


class LoopStep(Dynamics):
    """Encloses the step over a batch of cells."""

    @cached_property
    def _saturation(self) -> Saturation:
        return Saturation(self.loop)

    def unsaturated(self, batch: Batch, x: Form) -> Form:
        """The shifted network's output, as a deviation from the set point's input."""
        network, last = self.controller.network, self.controller.network.layers[-1]
        read = layer_inputs(batch, network, plus(x, self.loop.x_eq))[-1]
        return plus(last.weight @ read, last.bias - Ball.rounded(self.controller.shift) - self.loop.u_eq)

    def law(self, batch: Batch, x: Form) -> Form:
        """κ."""
        return self._saturation(batch, self.unsaturated(batch, x))

    def successor(self, batch: Batch, x: Form, left: Ball | None = None) -> Form:
        """Ax + Bκ(x), or `left` times that."""
        return (self.transition if left is None else left @ self.transition) @ stacked(x, self.law(batch, x))
