"""The code reaches its final box: a chain of ever smaller sets, each of which holds the loop for good."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.checker.facts import Fact, Facts
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.contraction import Contracts
from nncodegen.trusted.checker.lyapunov.descent import Descends
from nncodegen.trusted.checker.lyapunov.domain import Domain, axes
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.objectives import largest
from nncodegen.trusted.checker.lyapunov.step import LoopStep
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import FinalBox
from nncodegen.trusted.formats.witnesses import BoxRound
from nncodegen.trusted.rejection import at, at_most, require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.digits import upward
from nncodegen.trusted.rigorous.matrices import scaled_inverse

MOST_DOUBLINGS = 14
"""The sum for a box has up to 2^14 steps."""


@dataclass(frozen=True)
class Settles(Fact):
    box: Array

    @property
    def sentence(self) -> str:
        return f"The code reaches its final box, of half-widths up to {upward(self.box.max())}, and stays."

    def require_stated(self, certificate: Certificate) -> None:
        stated = shaped(certificate.implementation.ultimate_box, len(self.box))
        at_most(self.box, stated, "implementation.ultimate_box")


def replay_final_box(claim: FinalBox, facts: Facts) -> Settles:
    """The first box holds the sets that the loop is proved to stay in, and each round may narrow it."""
    cost, bound, n = facts[Lyapunov].cost, facts[CodeBound], facts.loop.states
    outer = cost.outer(facts[Descends].floor)
    balls = [Domain.ellipsoid(cost.P, outer, claim.cover).shape]
    if claim.radius is not None:
        balls.append(_smaller_ball(facts[Contracts], bound.step, outer, claim.radius))
    box = shaped(claim.first_box, n)
    at_most(Ball(balls).length().min(axis=0), box, "the first box")
    for index, proof in enumerate(claim.rounds):
        with at(f"round {index}"):
            box = _smaller_box(bound, balls[-1], box, proof)
    at_most(box, shaped(claim.box, n), "a half-width")
    return Settles(claim.box)


def _smaller_ball(near: Contracts, step: LoopStep, outer: float, radius: float) -> Array:
    """The shape of a ball that holds the loop for good, once ½ xᵀPx ≤ outer does.

    With the generators D, ‖y⁺‖ ≤ rate · ‖y‖ + s for s = Σ ‖shape⁻¹Dⱼ‖. So ‖y‖ gets below any radius above
    s / (1 − rate), and stays. The radius is a power of two, which scales the shape exactly.
    """
    require(outer <= near.level and np.frexp(radius)[0] == 0.5, "there is no contraction to start from")
    disturbance = Ball((scaled_inverse(near.shape) @ step.generators).T.length()).sum()
    resting = (disturbance / (1 - Ball(near.rate))).upper
    require(resting < min(radius, 1.0), "the errors drive the loop out of the smaller ball")
    return near.shape * radius


def _smaller_box(bound: CodeBound, ball: Array, box: Array, proof: BoxRound) -> Array:
    """A box that holds the loop for good, once `ball` and `box` do.

    For any gain G, the input is Gx up to the controller's residual and the code's error. So x⁺ = Φx + Dδ, with
    Φ = A + BG. From N steps after that holds for good, |x| ≤ Σ |ΦᵏD| · 1 + |Φᴺ| box, summed over k < N.
    """
    step, tree, (n, m) = bound.step, proof.residual, (len(box), len(bound.step.input_error))
    gain, claimed = shaped(proof.gain, m, n), shaped(proof.box, n)
    domain = Domain.ball(ball) if np.array_equal(tree.shape, ball) else Domain.around(box, tree)
    domain = domain.within(Ball(axes(n)), Ball(np.tile(box, 2)))
    error = np.fmin(
        step.input_error, bound.code.errors(domain, proof.rounding)[1] if proof.rounding else np.inf
    )
    residual = largest(tree, domain, axes(m) @ np.hstack([-gain, np.eye(m)]), step.law)
    miss = (Ball(np.maximum(residual.reshape(2, m).max(axis=0), 0.0)) + error).upper
    power, generators, best = step.closed(gain), step.forcing(miss), box
    for _ in range(MOST_DOUBLINGS):
        best = np.fmin(best, (Ball(generators.magnitude).sum() + Ball(power.magnitude) @ box).upper)
        if (best <= claimed).all():
            break
        generators, power = Ball.join([generators, power @ generators], axis=1), power @ power
    at_most(best, claimed, "a half-width")
    return claimed
