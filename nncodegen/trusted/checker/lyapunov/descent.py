"""What either route establishes, and the further disturbance that the region then tolerates."""

from dataclasses import dataclass, field, replace

import numpy as np

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.checker.facts import Fact, Facts, Nearest, require_same
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.region import LimitsKept
from nncodegen.trusted.formats.certificate import Certificate, RouteName, Rung
from nncodegen.trusted.formats.claims import ToleratedDisturbance
from nncodegen.trusted.rejection import Rejected, at_most, require, shaped
from nncodegen.trusted.rigorous.ball import Ball, upper_root
from nncodegen.trusted.rigorous.digits import downward, upward
from nncodegen.trusted.rigorous.matrices import inverse, squared_lengths


@dataclass(frozen=True)
class Descends(Fact):
    """Under the code, V ≤ level is invariant, and V falls geometrically to `floor` and stays there.

    Args:
        rate: That of the MPC on the error route, and of the code on the direct route.
        margin: Every successor stays this far below the level.
    """

    route: RouteName
    level: float
    floor: float
    rate: float
    margin: Ball
    ladder: list[Rung] = field(default_factory=list)
    preface: str = ""

    @property
    def sentence(self) -> str:
        region = f"The region V ≤ {downward(self.level, 6)} is invariant under the code"
        return f"{self.preface}{region}, and V falls to {upward(self.floor)} ({self.route} route)."

    def require_stated(self, certificate: Certificate) -> None:
        require_same(certificate.route, self.route, "route")
        require_same(certificate.region.level, self.level, "region.level")
        require_same(certificate.decrease_rate, self.rate, "decrease_rate")
        require(certificate.ladder == self.ladder, "ladder is not the one that the proof is of")
        tolerated = self.ladder[0].tolerated_error if self.ladder else None
        require_same(certificate.tolerated_error, tolerated, "tolerated_error")
        if self.ladder:
            is_mpc = certificate.region.function == "mpc_cost"
            require(is_mpc, "the error route needs V to be the cost of the MPC itself")
            upper = certificate.worst_case_error and certificate.worst_case_error.upper
            at_most(self.ladder[0].worst_case_error, shaped(upper), "worst_case_error.upper")

    def limits_reached(self, facts: Facts) -> Nearest:
        """The region is in the largest level set, and in ½ xᵀPx ≤ outer, where a row f is ≤ √(2 outer · fᵀP⁻¹f)."""
        cost, rows = facts[Lyapunov].cost, Ball(facts.loop.state_set.F)
        squares = squared_lengths(rows, inverse(Ball(cost.P))) * (2 * cost.outer(self.level))
        states = np.fmin(upper_root(squares.upper), facts[LimitsKept].reach)
        return replace(Nearest.of_nothing(facts.loop), states=states)


@dataclass(frozen=True)
class Tolerates(Fact):
    loop: ClosedLoop
    half_widths: Array

    @property
    def sentence(self) -> str:
        return "The region stays invariant under the tolerated disturbance."

    def require_stated(self, certificate: Certificate) -> None:
        stated, loop = certificate.disturbance, self.loop
        if stated is None:
            raise Rejected("it states no disturbance")
        declared = [loop.process_disturbance.tolist(), loop.measurement_noise.tolist()]
        require([stated.process, stated.measurement] == declared, "the problem has other disturbances")
        require_same(stated.tolerated_process, self.half_widths, "disturbance.tolerated_process")


def replay_tolerated_disturbance(claim: ToleratedDisturbance, facts: Facts) -> Tolerates:
    """Let w be the part of the disturbance beyond the declared one, and x⁺ a successor without it.

    V(x⁺) ≤ level − margin. From x⁺ to x⁺ + w, V rises by at most max wᵀ∇V for as long as it is below the level. If
    that is less than the margin, V never gets there.
    """
    descends, loop = facts[Descends], facts.loop
    tolerated = shaped(claim.half_widths, loop.states)
    extra = np.maximum((Ball(tolerated) - loop.process_disturbance).upper, 0.0)
    rise = facts[Lyapunov].rise(claim.gradient, descends.level, extra)
    require(rise.upper < descends.margin.lower, "it may leave the region")
    return Tolerates(loop, tolerated)
