"""On the region, the limits still hold if the gain of each input is wrong."""

from dataclasses import replace

from nncodegen.trusted.checker.argument import replay_each
from nncodegen.trusted.checker.facts import Facts
from nncodegen.trusted.checker.gain_tolerated import GainTolerated
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.descent import Descends
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.step import LoopStep
from nncodegen.trusted.formats.certificate import GainMargin
from nncodegen.trusted.formats.claims import GainOnRegion
from nncodegen.trusted.rejection import require
from nncodegen.trusted.rigorous.dynamics import gain_corners


def replay_gain_on_region(claim: GainOnRegion, facts: Facts) -> GainTolerated:
    """V is convex. So at a successor in the hull of those of the corners, it is no higher than at one of them."""
    require(0 < claim.gain < 1, "the gain is out of range")
    bound, (first, *_) = facts[CodeBound], claim.claims
    corners = gain_corners(bound.step, claim.gain, facts.program.input_range)
    require(len(claim.claims) == len(corners), "a corner has no claim")
    require(first.level <= facts[Descends].level, "its level is above the region's")
    for decrease, (controller, disturbance) in zip(claim.claims, corners, strict=True):
        is_same = (decrease.level, decrease.floor, decrease.ideal) == (first.level, first.floor, False)
        require(is_same, "the corners differ in their level or floor, or one is not of the code")
        wrong = Facts(facts.program)
        wrong.add(facts[Lyapunov])
        wrong.add(replace(bound, step=LoopStep(controller, bound.step.input_error, disturbance)))
        list(replay_each([decrease], wrong))
    return GainTolerated(GainMargin(share=claim.gain, level=first.level, floor=first.floor))
