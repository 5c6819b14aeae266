"""The limits on states and inputs together, which outputs with a feedthrough give, hold on the region."""

from dataclasses import dataclass, replace

import numpy as np

from nncodegen.trusted.checker.facts import Fact, Facts, Nearest
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.limits import shares
from nncodegen.trusted.checker.lyapunov.objectives import largest
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import JointLimits
from nncodegen.trusted.rejection import at_most, require
from nncodegen.trusted.rigorous.ball import Ball


@dataclass(frozen=True)
class JointLimitsKept(Fact):
    level: float

    @property
    def sentence(self) -> str:
        return "On the region, the code keeps the limits of the outputs with a feedthrough."

    def require_stated(self, certificate: Certificate) -> None:
        require(
            certificate.region.level <= self.level,
            "the outputs' limits are not proved on all of region.level",
        )


def replay_joint_limits(claim: JointLimits, facts: Facts) -> JointLimitsKept:
    """The code's input is κ(x) + d with |d| ≤ input_error. A row (r, s) gives at most r · x + s · κ(x) + |s| · |d|."""
    loop, step = facts.loop, facts[CodeBound].step_on(claim.level)
    rows = shares(loop.joint_limits, loop.set_point)
    domain = facts[Lyapunov].cost.level_set(claim.level, claim.tree)
    errors = Ball(rows[:, loop.states :].magnitude) @ step.input_error
    used = (errors + largest(claim.tree, domain, rows, step.law)).upper
    at_most(used, 1.0, "the share of a limit")
    return JointLimitsKept(
        claim.level,
        nearest=replace(Nearest.of_nothing(loop), joint=np.broadcast_to(used, len(loop.joint_limits.g))),
    )
