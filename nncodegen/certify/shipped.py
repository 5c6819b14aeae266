"""How far the input that is applied can be from the controller's: rounding and measurement noise."""

from dataclasses import dataclass, field, replace

import numpy as np

from nncodegen.arithmetic import FormatError, Program
from nncodegen.arithmetic.lowering import lower
from nncodegen.arithmetic.rounding import rounding_error
from nncodegen.certify.levels import Levels
from nncodegen.certify.loop import Loop
from nncodegen.certify.origin import unshape
from nncodegen.model import Array, Controller, Problem
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.matrices import spectral_norm
from nncodegen.verify.query import Budget, Norm
from nncodegen.verify.search import Domain, Evidence, perturbation_bound
from nncodegen.verify.search.evidence import padded
from nncodegen.verify.search.linear import norm_rows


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
    rows = domain.normals[1:] @ unshape(domain)
    return grown.cut(rows, Ball(rows.magnitude) @ problem.measurement_noise + domain.offsets[1:])


@dataclass(frozen=True)
class Shipped:
    """A program whose rounding is bounded over the largest of some level sets, and its loop."""

    program: Program
    rounding_error: Array
    loop: Loop
    evidence: Evidence


def noise_error(controller: Controller, domain: Domain, budget: Budget, evidence: Evidence) -> Array:
    """A proved bound over the domain on how far measurement noise moves each input."""
    problem, network = controller.problem, controller.network
    if not problem.measurement_noise.any():
        return np.zeros(problem.inputs)
    move = perturbation_bound(
        network, domain, problem.measurement_noise, [0.0] * len(network.layers), budget, evidence
    )
    return move if problem.input_set.is_box else np.full(problem.inputs, Ball(move).length())


@dataclass
class Lowering:
    """Lowers the controller once for each family of level sets that a route asks for.

    Unless `widely`, fixed point spends no bits on states beyond those level sets.
    """

    controller: Controller
    format: str
    norm: Norm
    budget: Budget
    widely: bool = True
    done: dict[Levels, Shipped] = field(default_factory=dict)

    def __getitem__(self, levels: Levels) -> Shipped:
        if levels not in self.done:
            budget = self.budget.named(f"rounding in {self.format}")
            problem, domain = self.controller.problem, levels.domain(levels.largest)
            evidence = Evidence()
            states = measured(problem, domain)
            program = lower(self.controller, self.format, states, evidence["pruning"], budget, self.widely)
            rounding, error = _errors(program, domain, budget, evidence)
            if not np.isfinite(rounding).all():
                raise FormatError("its rounding has no finite bound")
            evidence["input error"] = error
            loop = Loop(self.controller, self.norm, error, problem.unmodelled_step)
            self.done[levels] = Shipped(program, rounding, loop, evidence)
        return self.done[levels]

    def loop(self, levels: Levels) -> Loop:
        return self[levels].loop

    def finer(self, levels: Levels) -> "Lowering | None":
        """The lowering that gives range up for resolution, if that makes a difference."""
        if self[levels].program.dtype.kind != "i":
            return None
        other = replace(self, widely=False, done={})
        return other if (other[levels].rounding_error < 0.9 * self[levels].rounding_error).any() else None

    def local_error(self, levels: Levels, domain: Domain, evidence: Evidence) -> Array:
        """The same bound over a part of the region, where it is smaller."""
        return _errors(self[levels].program, domain, replace(self.budget, listener=None), evidence)[1]


def _errors(program: Program, domain: Domain, budget: Budget, evidence: Evidence) -> tuple[Array, Array]:
    """The rounding over a domain, and that with the effect of noise."""
    controller = program.controller
    evidence["domain"] = domain.evidence(Ball(norm_rows(len(domain.center), "inf")))
    rounding = rounding_error(program, measured(controller.problem, domain), evidence, budget)
    return rounding, padded(
        (Ball(rounding) + noise_error(controller, domain, budget, evidence["noise"])).upper
    )
