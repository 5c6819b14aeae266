"""How far the input that is applied can be from the controller's: rounding and measurement noise."""

from dataclasses import dataclass, field, replace

import numpy as np

from nncodegen.arithmetic import FormatError, Program, lower
from nncodegen.certify.levels import Levels
from nncodegen.certify.loop import Loop
from nncodegen.certify.origin import unshape
from nncodegen.model import Array, Controller, Problem
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.matrices import spectral_norm
from nncodegen.numerics.support import NO_CUT
from nncodegen.verify.query import Budget, Norm
from nncodegen.verify.search import Domain, perturbation_bound


def measured(problem: Problem, domain: Domain) -> Domain:
    """A domain that holds every noisy measurement of a state in this one."""
    if not problem.measurement_noise.any():
        return domain

    def radius(outer: Domain) -> float:
        inverse = unshape(outer)
        noise = Ball((inverse * problem.measurement_noise).T.length()).sum()
        return float((noise + spectral_norm(inverse @ domain.shape)).upper)

    grown = Domain.ball(domain.center, domain.shape)
    while (needed := radius(grown)) > 1:
        grown = Domain.ball(domain.center, grown.shape * (needed * 1.0001))
    rows = domain.normals[domain.offsets < NO_CUT] @ unshape(domain)
    return grown.cut(
        rows, Ball(rows.magnitude) @ problem.measurement_noise + domain.offsets[domain.offsets < NO_CUT]
    )


@dataclass(frozen=True)
class Shipped:
    """A program whose rounding is bounded over the largest of some level sets, and its loop."""

    program: Program
    rounding_error: Array
    loop: Loop


def noise_error(controller: Controller, domain: Domain, budget: Budget) -> Array:
    """A proved bound over the domain on how far measurement noise moves each input."""
    problem, network = controller.problem, controller.network
    if not problem.measurement_noise.any():
        return np.zeros(problem.inputs)
    move = perturbation_bound(network, domain, problem.measurement_noise, [0.0] * len(network.layers), budget)
    return move if problem.input_set.is_box else np.full(problem.inputs, Ball(move).length())


@dataclass
class Lowering:
    """Lowers the controller once for each family of level sets that a route asks for."""

    controller: Controller
    format: str
    norm: Norm
    budget: Budget
    done: dict[Levels, Shipped] = field(default_factory=dict)

    def __getitem__(self, levels: Levels) -> Shipped:
        if levels not in self.done:
            budget = self.budget.named(f"rounding in {self.format}")
            problem, domain = self.controller.problem, levels.domain(levels.largest)
            seen = measured(problem, domain)
            program = lower(self.controller, self.format, seen)
            rounding = program.rounding_error(seen)
            if not np.isfinite(rounding).all():
                raise FormatError("its rounding has no finite bound")
            error = (Ball(rounding) + noise_error(self.controller, domain, budget)).upper
            loop = Loop(self.controller, self.norm, error, problem.process_disturbance)
            self.done[levels] = Shipped(program, rounding, loop)
        return self.done[levels]

    def local_error(self, levels: Levels, domain: Domain) -> Array:
        """The same bound over a part of the region, where it is smaller."""
        rounding = self[levels].program.rounding_error(measured(self.controller.problem, domain))
        return (
            Ball(rounding) + noise_error(self.controller, domain, replace(self.budget, listener=None))
        ).upper
