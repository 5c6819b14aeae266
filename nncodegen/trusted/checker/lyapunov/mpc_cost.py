"""On the region, V is the cost of the user's own MPC."""

from dataclasses import dataclass

from nncodegen.model import Polytope
from nncodegen.trusted.checker.facts import Fact, Facts, present, require_same
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.limits import shares
from nncodegen.trusted.checker.lyapunov.objectives import largest
from nncodegen.trusted.checker.lyapunov.region import LimitsKept
from nncodegen.trusted.checker.lyapunov.regulator import (
    admissible,
    require_fit,
    require_riccati,
    require_terminal_set,
)
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import MpcCost
from nncodegen.trusted.rejection import at, at_most, require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.matrices import is_positive_definite, powers

STAGE_TOLERANCE = 1e-9
"""A semidefinite Q cannot be proved so in doubles. Q + tolerance · P is shown to be definite instead."""


@dataclass(frozen=True)
class SameAsMpc(Fact):
    level: float
    lqr_level: float
    terminal_set: Polytope | None

    @property
    def sentence(self) -> str:
        return "On the region, V is the cost of the MPC itself."

    def require_stated(self, certificate: Certificate) -> None:
        lqr = certificate.lqr
        require(
            certificate.region.level <= self.level,
            "V is not proved to be the MPC's cost on all of region.level",
        )
        require_same(lqr.level, self.lqr_level, "lqr.level")
        if self.terminal_set:
            require_same(lqr.F, self.terminal_set.F, "lqr.F")
            require_same(lqr.g, self.terminal_set.g, "lqr.g")


def replay_mpc_cost(claim: MpcCost, facts: Facts) -> SameAsMpc:
    """The MPC's QP is V's with more limits. Where V's plan meets those too, the two have the same solution."""
    lyapunov, design, terminal_set = facts[Lyapunov], facts.design, None
    cost = lyapunov.cost
    with at("state limits inactive"):
        require(
            design.is_lqr_at_set_point and design.horizon == cost.horizon and not design.has_feedthrough,
            "the MPC has another design",
        )
        require(claim.level <= facts[LimitsKept].level, "the first state may be outside its limits")
        if design.terminal_set == "lqr":
            F = shaped(claim.F, -1, design.states)
            terminal_set = Polytope(F, shaped(claim.g, len(F)))
            require_terminal_set(cost, claim.level, terminal_set)
        sets = [design.state_set] * (cost.horizon - 1) + ([terminal_set] if terminal_set else [])
        if sets:
            _require_inactive(lyapunov, claim, [shares(each, design.x_eq) for each in sets])
    with at("terminal weight"):
        require_riccati(design, cost.P, cost.K)
        require_fit(cost.P, claim.lqr_level, admissible(cost), "lqr.level")
    return SameAsMpc(claim.level, claim.lqr_level, terminal_set)


def _require_inactive(lyapunov: Lyapunov, claim: MpcCost, limits: list[Ball]) -> None:
    """Each predicted state x₁, x₂, … of the optimal plan meets its rows of `limits`.

    The cost from xᵢ on is at least θ · ½ xᵢᵀPxᵢ, and no stage costs less than −tolerance · ½ xᵢᵀPxᵢ. So the cost from
    xᵢ on is at most (1 + tolerance / θ)ⁱ times the level, and xᵢ lies in the domain's ball grown by that factor.
    That settles most rows, and the tree bounds the others.
    """
    cost, design = lyapunov.cost, lyapunov.cost.design
    domain = cost.level_set(claim.level, claim.cover)
    searched = shaped(claim.searched, sum(each.shape[0] for each in limits)) != 0
    weights = design.Q + Ball(cost.P) * STAGE_TOLERANCE, Ball(design.R)
    require(all(map(is_positive_definite, weights)), "a stage weight is indefinite")
    growth = powers(1 + Ball([[STAGE_TOLERANCE]]) / cost.theta, cost.horizon)[-1][0, 0]
    usage = (growth * (Ball.join(limits) @ domain.shape).length()).upper
    if searched.any():
        rows = Ball.join([each @ x for each, x in zip(limits, cost.states[1:], strict=False)])
        usage[searched] = largest(present(claim.tree), domain, rows[searched], lyapunov.plan)
    at_most(usage, 1.0, "the share of a limit that a plan uses")
