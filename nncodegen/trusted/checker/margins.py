"""How near the proved sets come to each limit. Every state of every covered run lies in one of those sets."""

import numpy as np

from nncodegen.model import Array
from nncodegen.model.named_limits import named_limits
from nncodegen.trusted.checker.facts import CodeKnown, Facts
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.region import LimitsKept
from nncodegen.trusted.formats.certificate import Certificate, Margin
from nncodegen.trusted.rigorous.affine import between
from nncodegen.trusted.rigorous.ball import Ball, upper_root
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.trusted.rigorous.matrices import inverse, squared_lengths


def _on_region(facts: Facts, level: float) -> Array:
    """V ≤ level lies in ½ xᵀPx ≤ outer, where a row f is at most √(2 outer · fᵀP⁻¹f), and in the largest level set."""
    cost, rows = facts[Lyapunov].cost, Ball(facts.loop.state_set.F)
    squares = squared_lengths(rows, inverse(Ball(cost.P))) * (2 * cost.outer(level))
    return np.asarray(np.fmin(upper_root(squares.upper), facts[LimitsKept].reach))


def margins(facts: Facts, certificate: Certificate) -> list[Margin]:
    """Premise: the facts give the certificate's verdict. They hold for the model, with no error of its gain."""
    plant = facts.controller.problem.plant
    states, joint = plant.state_set, plant.joint_limits
    reaches = [fact.nearest.states for fact in facts if fact.nearest]
    shares = [fact.nearest.joint for fact in facts if fact.nearest]
    if certificate.region.level:
        reaches.append(_on_region(facts, certificate.region.level))
    # A passage counts from step 1. Step 0 is any state that the code's test of the starts accepts.
    if known := facts.get(CodeKnown):
        reaches.append((Ball(states.F) @ (between(*known.code.starts) - plant.x_eq)).upper)
    left = [
        clearance(states, plant.x_eq) - np.max(reaches, axis=0),
        clearance(joint, plant.set_point)
        * (1 - Ball(np.max(shares, axis=0) if len(joint.g) else np.zeros(0))),
    ]
    return [
        Margin(signal=limit.name, unit=limit.unit, side=limit.side, limit=limit.bound, margin=margin)
        for limit, margin in zip(
            named_limits(facts.controller.problem), np.fmax(Ball.join(left).lower, 0.0), strict=True
        )
    ]
