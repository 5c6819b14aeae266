"""The limits on states and inputs together hold on the region. `checker.joint_limits` derives the claim."""

from dataclasses import replace

import numpy as np

from nncodegen.model import ClosedLoop, Controller
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.prove.lyapunov.levels import Levels
from nncodegen.prove.lyapunov.route import Descent
from nncodegen.prove.lyapunov.settings import JointProof
from nncodegen.trusted.formats.claims import JointLimits
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.verify.query import Budget
from nncodegen.verify.search.goal import Goal
from nncodegen.verify.search.linear import Linear
from nncodegen.verify.search.maps import Beside, ControlLaw
from nncodegen.verify.search.recording import PADDING, padded
from nncodegen.verify.search.tree import maximise, maximise_with_proof


def _shares(loop: ClosedLoop) -> Ball:
    return loop.joint_limits.F / clearance(loop.joint_limits, loop.set_point)[:, None]


def within_joint_limits(levels: Levels, controller: Controller, budget: Budget) -> Levels:
    """These level sets, up to where this controller leaves a margin to those limits."""
    loop = controller.loop
    if loop.joint_set is None:
        return levels
    rows, K = _shares(loop), solve_lqr(levels.cost.design).K
    noise = np.abs(rows.mid[:, loop.states :] @ K) @ loop.measurement_noise
    objective, allowed = (
        Linear(Beside(ControlLaw(controller)), rows),
        JointProof.IDEAL_SHARE - 2 * float(noise.max()),
    )
    for _ in range(JointProof.MOST_SHRINKS if allowed > 0 else 0):
        found = maximise(
            objective, levels.whole, Goal.at_most(allowed), replace(budget, nodes=JointProof.MOST_NODES)
        )
        if found.upper.max() <= allowed or not budget.remaining:
            break
        levels = replace(levels, largest=JointProof.SHRINKING * levels.largest)
    return levels


def joint_limits(descent: Descent, budget: Budget) -> JointLimits | None:
    """None unless they are proved for the code."""
    step, rows = descent.step, _shares(descent.step.loop)
    errors = (Ball(rows[:, step.loop.states :].magnitude) @ step.input_error).upper
    allowed, effort = (
        1 - float(padded(errors).max()) - PADDING,
        replace(budget, nodes=4 * JointProof.MOST_NODES),
    )
    if allowed <= 0:
        return None
    objective, domain = Linear(Beside(step.law), rows), descent.levels.domain(descent.level)
    found, tree = maximise_with_proof(objective, domain, Goal.at_most(allowed), effort)
    return JointLimits(level=descent.level, tree=tree) if found.upper.max() <= allowed else None
