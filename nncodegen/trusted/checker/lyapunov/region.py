"""The level sets lie inside the state limits, and an ellipsoid lies inside the region."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.checker.facts import Fact, Facts, require_same
from nncodegen.trusted.checker.lyapunov.domain import Domain
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.limits import inside_clearance
from nncodegen.trusted.checker.lyapunov.regulator import require_fit
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import InnerEllipsoid, WithinLimits
from nncodegen.trusted.rejection import at_most, require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.digits import downward


@dataclass(frozen=True)
class LimitsKept(Fact):
    """`domain` contains V ≤ level. There, each limit's row F (x − x_eq) is at most `reach`."""

    level: float
    ellipsoid_level: float
    domain: Domain
    reach: Array

    @property
    def sentence(self) -> str:
        return f"The level set V ≤ {downward(self.level, 6)} lies inside the state limits."

    def require_stated(self, certificate: Certificate) -> None:
        region = certificate.region
        require(0 < region.level <= region.largest_level, "region.level is above region.largest_level")
        require(region.largest_level <= self.level, "region.largest_level is above the level that is proved")
        require_same(region.ellipsoid_level, self.ellipsoid_level, "region.ellipsoid_level")


def replay_within_limits(claim: WithinLimits, facts: Facts) -> LimitsKept:
    """A limit F x ≤ g holds for every measurement of x if F x ≤ g − |F| · noise."""
    cost, loop = facts[Lyapunov].cost, facts.loop
    limits, domain = loop.state_set, cost.level_set(claim.level, claim.extent)
    left = inside_clearance(limits, loop.x_eq) - Ball(np.abs(limits.F)) @ loop.measurement_noise
    require(left.lower > 0, "the noise alone reaches one")
    rows = limits.F / left[:, None]
    shares = domain.reach(rows, claim.extent.multipliers)
    at_most(shares, 1.0, "the share of a limit")
    require_fit(cost.P, claim.ellipsoid_level, rows, "region.ellipsoid_level")
    return LimitsKept(claim.level, claim.ellipsoid_level, domain, (left * shares).upper)


@dataclass(frozen=True)
class EllipsoidInside(Fact):
    level: float
    S: Array

    @property
    def sentence(self) -> str:
        return "The inner ellipsoid lies inside the region."

    def require_stated(self, certificate: Certificate) -> None:
        require_same(certificate.region.inner_ellipsoid, self.S, "region.inner_ellipsoid")
        require(
            self.level <= certificate.region.level, "the inner ellipsoid is of a level above region.level"
        )


def replay_inner_ellipsoid(claim: InnerEllipsoid, facts: Facts) -> EllipsoidInside:
    """`Cost.require_inside` has the argument."""
    n, m = facts.loop.states, facts.loop.inputs
    require(claim.level > 0, "its level is not positive")
    facts[Lyapunov].cost.require_inside(shaped(claim.S, n, n), claim.level, shaped(claim.gain, m, n))
    return EllipsoidInside(claim.level, claim.S)
