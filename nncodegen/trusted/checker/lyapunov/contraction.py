"""Near the set point the ideal loop contracts, by one of three tests. With the descent, it converges."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nncodegen.model import Array, Controller, Norm
from nncodegen.trusted.checker.facts import Fact, Facts, present, require_same
from nncodegen.trusted.checker.lyapunov.batch import Batch, Form, plus
from nncodegen.trusted.checker.lyapunov.descent import Descends
from nncodegen.trusted.checker.lyapunov.direct_route import IdeallyDescends
from nncodegen.trusted.checker.lyapunov.domain import Domain, axes
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.limits import input_shares
from nncodegen.trusted.checker.lyapunov.objectives import (
    jacobians,
    largest,
    quadratic,
    sign_relations,
    stages_of,
)
from nncodegen.trusted.checker.lyapunov.step import LoopStep
from nncodegen.trusted.checker.lyapunov.tree import maximum
from nncodegen.trusted.checker.resting import Rests
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import (
    Contraction,
    ContractionByLipschitz,
    ContractionBySlopes,
    ContractionBySteps,
    Convergence,
)
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.rejection import at_most, require
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.digits import downward, upward
from nncodegen.trusted.rigorous.matrices import (
    distortion,
    is_positive_definite,
    row_sum_norm,
    scaled_inverse,
    spectral_norm,
)
from nncodegen.trusted.tolerance import region_widths, standing_error

HOLE_GROWTH, LARGEST_HOLE = 1.5, 0.5
"""The law must be homogeneous on a cube this much larger than the hole. With n states and n · hole below the
second figure, that cube lies inside the ball."""
NORM_MISMATCH = 1e-3
"""The share by which the stated rate may be lowered to make up for a ball that is not quite P's ellipsoid."""


@dataclass(frozen=True)
class Contracts(Fact):
    """On the ball x = shape · y, which holds ½ xᵀPx ≤ level, each ideal step multiplies ‖y‖ by at most `rate` < 1."""

    level: float
    factor: float
    shape: Array
    rate: float
    lipschitz: tuple[Norm, float] | None = None

    @property
    def sentence(self) -> str:
        return (
            f"In real arithmetic, below the level {downward(self.level)}, "
            f"each step multiplies ½xᵀPx by at most {upward(self.factor, 9)}."
        )

    def require_stated(self, certificate: Certificate) -> None:
        if origin := certificate.origin:
            require_same(origin.level, self.level, "origin.level")
            require_same(origin.contraction, self.factor, "origin.contraction")
            stated = certificate.norm, origin.lipschitz
            require(self.lipschitz in (None, stated), "origin.lipschitz is not the one that the proof is of")


def _ball(claim: Contraction, facts: Facts) -> tuple[Domain, Contracts]:
    """The ball, and the fact that holds once its rate is proved there.

    The proof chooses the ball, and with it the norm ‖y‖ that shrinks. Where the ratio of xᵀPx to ‖y‖² varies by
    a factor d, a rate r in that norm proves the factor d r². So the rate is lowered to what the claim needs.
    """
    P, what = facts[Lyapunov].cost.P, "the factor on V's terminal cost ½xᵀPx"
    domain = Domain.ellipsoid(P, claim.level, claim.tree)
    require(0 <= claim.rate < 1, "the rate is not below one")
    at_most((Ball(claim.rate) * claim.rate).upper, claim.factor, what)
    needed = np.sqrt((Ball(claim.factor) / distortion(P, domain.shape)).lower)
    require(
        needed > claim.rate * (1 - NORM_MISMATCH),
        f"{what} does not follow: the proof measures in another norm",
    )
    rate = min(claim.rate, float(np.nextafter(needed, 0)))
    return domain, Contracts(claim.level, claim.factor, domain.shape, rate)


def _around_hole(controller: Controller, shape: Array, hole: float) -> Array | None:
    """Cells that cover all but a cube at the centre.

    In a slightly larger cube, every kink passes through the centre. There the law is positively homogeneous, so
    each Jacobian in the hole recurs outside it. The cells are the pyramids on the cube's faces.
    """
    if not hole:
        return None
    n, loop, network = len(shape), controller.loop, controller.network
    require(0 < hole * n < LARGEST_HOLE, "the hole is too large")
    reach = Ball(np.abs(shape)).sum() * (HOLE_GROWTH * hole)
    for depth, (layer, values) in enumerate(
        zip(network.layers, controller.exact_preactivations, strict=True)
    ):
        reach = np.abs(layer.weight) @ reach
        if depth < len(network.hidden):
            require(
                [not z or abs(z) > far for z, far in zip(values, reach.upper, strict=True)],
                "a kink is in the hole",
            )
    at_most(
        (input_shares(loop).magnitude @ reach).upper,
        1.0,
        "the share of a limit in the hole",
    )
    faces = axes(n)
    normals = np.concatenate([faces[:, None], (faces[:, None] - faces) / 2], axis=1)
    return np.concatenate([np.tile(-hole * np.eye(2 * n + 1, 1), (2 * n, 1, 1)), normals], axis=2)


def replay_contraction_by_steps(claim: ContractionBySteps, facts: Facts) -> Contracts:
    """‖y⁺‖² − rate² ‖y‖² ≤ 0 around the hole. That is homogeneous in the hole, so it holds there too."""
    (domain, fact), step = _ball(claim, facts), LoopStep.ideal(facts.controller)
    inverse, identity = scaled_inverse(domain.shape), Ball(np.eye(facts.loop.states))

    def objective(batch: Batch, x: Form) -> Array:
        then = step.successor(batch, x, left=inverse)
        return quadratic(batch, (inverse @ x, identity * fact.rate * -fact.rate), (then, identity))

    cells = _around_hole(facts.controller, domain.shape, claim.tree.hole)
    at_most(maximum(claim.tree, domain, objective, 1, cells), 0.0, "the growth of ‖y‖²")
    return fact


def _largest_slope(
    controller: Controller,
    domain: Domain,
    tree: TreeProof,
    unprojected: TreeProof | None,
    left: Ball,
    size: Callable[[Ball], Array],
) -> float:
    """A proved bound on size(left · J), over the Jacobians J of κ on the ball.

    The ball is convex and κ(0) = 0, so κ(x) = J̄x for the mean J̄ of the Jacobians from 0 to x. A bound on a convex
    `size` holds for that mean too.
    """
    loop, stages = controller.loop, stages_of(controller.network)
    if loop.input_set.is_box:
        (low, high), shift = loop.input_set.axis_limits(), Ball.rounded(controller.shift)
        stages[-1] = stages[-1]._replace(bias=stages[-1].bias - shift, low=low, high=high)
    else:
        rows = Ball.join([np.zeros((len(loop.input_set.g), loop.states)), input_shares(loop)], axis=1)
        usage = largest(present(unprojected), domain, rows, LoopStep.ideal(controller).unsaturated)
        at_most(usage, 1.0, "the share of an input limit")
    related = sign_relations(stages, exact=True)

    def objective(batch: Batch, x: Form) -> Array:
        return size(jacobians(batch, plus(x, loop.x_eq), stages, related, left, exact=True)[0])[:, None]

    return float(maximum(tree, domain, objective, 1, _around_hole(controller, domain.shape, tree.hole))[0])


def replay_contraction_by_slopes(claim: ContractionBySlopes, facts: Facts) -> Contracts:
    """y⁺ = (Φ + Γ J̄ · shape) y, so the 2-norm of that matrix bounds the rate."""
    domain, fact = _ball(claim, facts)
    free, forced = LoopStep.ideal(facts.controller).in_ball(domain.shape)
    tree = replace(claim.tree, bound=np.array([fact.rate]))

    def size(slopes: Ball) -> Array:
        return spectral_norm(free + slopes @ domain.shape)

    _largest_slope(facts.controller, domain, tree, claim.unprojected, forced, size)
    return fact


def replay_contraction_by_lipschitz(claim: ContractionByLipschitz, facts: Facts) -> Contracts:
    """Let e = κ(x) − Kx have the Lipschitz constant L. Then ‖e‖₂² ≤ kL²‖x‖₂², where k counts the inputs for the
    ∞-norm and the states for the 1-norm. If rate²‖y‖² − ‖y⁺‖² − τ (kL²‖x‖₂² − ‖e‖₂²) is positive for all (y, e) ≠ 0
    with some τ ≥ 0, then ‖y⁺‖ ≤ rate · ‖y‖. That is the S-procedure.
    """
    (domain, fact) = _ball(claim, facts)
    K = facts[Lyapunov].cost.K
    n = facts.loop.states
    m = facts.loop.inputs

    def size(slopes: Ball) -> Array:
        return row_sum_norm(slopes - K if claim.norm == "inf" else (slopes - K).T)

    gain = _largest_slope(facts.controller, domain, claim.tree, claim.unprojected, Ball(np.eye(m)), size)
    at_most(gain, claim.lipschitz, "the Lipschitz constant")
    then = Ball.join(LoopStep.ideal(facts.controller).in_ball(domain.shape, K), axis=1)
    y, e = Ball(np.eye(n, n + m)) * fact.rate, np.eye(m, n + m, n)
    x = Ball(np.pad(domain.shape, ((0, 0), (0, m))))
    allowed = x.T @ x * (Ball(gain) * gain * float(m if claim.norm == "inf" else n)) - e.T @ e
    holds = is_positive_definite(y.T @ y - then.T @ then - allowed * claim.multiplier)
    require(claim.multiplier >= 0 and holds, "it is too steep")
    return replace(fact, lipschitz=(claim.norm, claim.lipschitz))


class Converges(Rests):
    @property
    def sentence(self) -> str:
        return "In real arithmetic, the loop converges to the set point exponentially." + self.ending


def replay_convergence(claim: Convergence, facts: Facts) -> Converges:
    """The ideal loop is one of those that the descent covers. It must fall on into the contraction's ellipsoid."""
    lowest = facts[Descends].floor
    if ideal := facts.get(IdeallyDescends):
        require(lowest <= ideal.level, "the ideal decrease does not start at the floor")
        lowest = ideal.floor
    at_most(facts[Lyapunov].cost.outer(lowest), facts[Contracts].level, "the level that the loop reaches")
    problem, P = facts.controller.problem, facts[Lyapunov].cost.P
    end = standing_error(problem, P, facts[Contracts].factor)
    return Converges(problem, end, region_widths(P, facts[Descends].level) if end.states.any() else None)
