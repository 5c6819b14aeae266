"""One step of the closed loop, for every route and every other step of the prover."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.prove.lyapunov.lowering import LoweredCode
from nncodegen.prove.lyapunov.settings import GainFit
from nncodegen.trusted.rigorous.dynamics import Dynamics
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.lifted_inequality import LiftedInequality
from nncodegen.verify.search.maps import Beside, Chain, ControlLaw, Map, Product


@dataclass(frozen=True, eq=False)
class LoopStep(Dynamics):
    """The step as a map for the search. `code` is what the input error is that of, unless the loop is ideal."""

    code: LoweredCode | None = None

    @staticmethod
    def of(code: LoweredCode) -> "LoopStep":
        """The loop under this code, with its errors and the declared disturbances."""
        controller = code.program.controller
        return LoopStep(controller, code.errors.total, controller.loop.unmodelled_step, code)

    @cached_property
    def law(self) -> ControlLaw:
        """κ, as the search encloses it."""
        return ControlLaw(self.controller)

    def successor(self) -> Map:
        """From x to Ax + Bκ(x)."""
        return Chain(Beside(self.law), Product(self.transition))

    def lifted(self, cost: InputLimitedCost, level: float, rate: float, slack: float) -> LiftedInequality:
        """The inequality V(x⁺) ≤ rate · V + slack on this level, for the lifted proof."""
        return LiftedInequality(self.controller, self.transition, self.generators, cost, level, rate, slack)

    def nearest_gain(self, domain: Domain) -> Array:
        """The linear law nearest to the controller over samples of the domain."""
        y = domain.sample(GainFit.GAIN_SAMPLES, np.random.default_rng(0))
        slopes = np.linalg.lstsq(y, self.law(y @ domain.shape.T), rcond=None)[0]
        return np.asarray(np.linalg.solve(domain.shape.T, slopes).T)
