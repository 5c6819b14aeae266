"""One step of the closed loop. No other module of the search side reads the loop's matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncodegen.model import Array, ClosedLoop, Controller
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.prove.lowering import LoweredCode
from nncodegen.trusted.rigorous.ball import Ball, inflated
from nncodegen.trusted.rigorous.matrices import scaled_inverse
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.lifted_inequality import LiftedInequality
from nncodegen.verify.search.maps import Beside, Chain, ControlLaw, Map, Product

GAIN_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class LoopStep:
    """x⁺ = Ax + B(κ(x) + d) + w in deviations, for every |d| ≤ input_error and |w| ≤ disturbance.

    Args:
        code: What the input error is that of, unless the loop is ideal.
    """

    controller: Controller
    input_error: Array
    disturbance: Array
    code: LoweredCode | None = None

    @staticmethod
    def of(code: LoweredCode) -> "LoopStep":
        controller = code.program.controller
        return LoopStep(controller, code.errors.total, controller.loop.unmodelled_step, code)

    @staticmethod
    def ideal(controller: Controller) -> "LoopStep":
        """The loop in real arithmetic, undisturbed."""
        return LoopStep(controller, np.zeros(controller.loop.inputs), np.zeros(controller.loop.states))

    @property
    def loop(self) -> ClosedLoop:
        return self.controller.loop

    @cached_property
    def law(self) -> ControlLaw:
        return ControlLaw(self.controller)

    @property
    def transition(self) -> Array:
        """Maps (x, u) to the successor."""
        return np.hstack([self.loop.A, self.loop.B])

    def successor(self) -> Map:
        """From x to Ax + Bκ(x)."""
        return Chain(Beside(self.law), Product(self.transition))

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
        through, disturbed = (
            Ball(self.loop.B) * self.input_error,
            (self.disturbance > 0) | self.input_error.any(),
        )
        rest = inflated(through.radius.sum(axis=1) + self.disturbance, self.loop.inputs + 1)
        return np.hstack([through.mid, np.diag(rest * disturbed)])

    def lifted(self, cost: InputLimitedCost, level: float, rate: float, slack: float) -> LiftedInequality:
        return LiftedInequality(self.controller, self.transition, self.generators, cost, level, rate, slack)

    def nearest_gain(self, domain: Domain) -> Array:
        """The linear law nearest to the controller over samples of the domain."""
        y = domain.sample(GAIN_SAMPLES, np.random.default_rng(0))
        slopes = np.linalg.lstsq(y, self.law(y @ domain.shape.T), rcond=None)[0]
        return np.asarray(np.linalg.solve(domain.shape.T, slopes).T)
