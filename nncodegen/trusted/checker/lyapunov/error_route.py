"""V falls under the MPC, and the code is too near the MPC to undo that.

Symbols: f(x) is the MPC's own successor, with V(f(x)) ≤ γV(x) + η. On a rung's level a, ē bounds the controller's
distance from the MPC, ε the code's from the controller, Λ the dual norm of Bᵀ∇V, and Ω the disturbance's wᵀ∇V.
"""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.checker.facts import Fact, Facts
from nncodegen.trusted.checker.lyapunov.batch import Batch, Form, stacked
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.descent import Descends
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.checker.lyapunov.mpc_cost import SameAsMpc
from nncodegen.trusted.checker.lyapunov.objectives import largest, norm_rows, quadratic
from nncodegen.trusted.checker.lyapunov.step import Saturation
from nncodegen.trusted.checker.lyapunov.tree import maximum
from nncodegen.trusted.formats.claims import ErrorLadder, MpcDecrease
from nncodegen.trusted.rejection import at, at_most, require
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.digits import upward

LARGEST_SLACK = 1e-4
"""η, as a share of the level or of lqr.level. Any γ would hold with a large one."""
USABLE_SHARE = 0.99
"""ρ = γ + share · (1 − γ) is the rate at which V falls on a rung."""
TOLERATED_ROUNDING = 1e-9
"""The stated tolerated error may be too high by this share. The other 1% of 1 − γ covers far more."""


@dataclass(frozen=True)
class MpcDescends(Fact):
    level: float
    rate: float
    slack: float

    @property
    def sentence(self) -> str:
        return f"Under the MPC, each step takes V to at most {upward(self.rate, 6)} V + {upward(self.slack)}."


def replay_mpc_decrease(claim: MpcDecrease, facts: Facts) -> MpcDescends:
    """The optimal plan, one step on and ended with any admissible input, is admissible at f(x). So its cost bounds
    V(f(x)). The last input here is the saturated Kx.
    """
    lyapunov, same, (n, m) = facts[Lyapunov], facts[SameAsMpc], facts.design.B.shape
    cost, saturated, tree = lyapunov.cost, Saturation(facts.design), claim.tree
    require(0 <= claim.rate < 1 and claim.slack >= 0, "the rate or the slack is out of range")
    require(claim.level <= same.level, "V is not proved to be the MPC's cost on so large a level")
    at_most(claim.slack, LARGEST_SLACK * min(claim.level, same.lqr_level), "the slack in the MPC's decrease")

    def objective(batch: Batch, x: Form) -> Array:
        z = stacked(x, lyapunov.plan(batch, x))
        shifted = stacked(cost.states[1] @ z, z[:, n + m :], saturated(batch, cost.K @ cost.states[-1] @ z))
        return quadratic(batch, (z, cost.W * 0.5 * -claim.rate), (shifted, cost.W * 0.5))

    bound = maximum(tree, cost.level_set(claim.level, tree), objective, 1, cost.half(tree))
    at_most(bound, claim.slack, "V(f(x)) − γV(x)")
    return MpcDescends(claim.level, claim.rate, claim.slack)


def replay_error_ladder(claim: ErrorLadder, facts: Facts) -> Descends:
    """The loop's successor is f(x) + Be + w, with ‖e‖ ≤ ē + ε. Along that segment V rises by at most Λ(ē + ε) + Ω,
    for as long as it stays below a. Let rise = Λ(ē + ε) + Ω + η, and let the next level b ≤ a have rise ≤ (ρ − γ) b.

    Then γa + rise < a, so the segment never gets to a. Hence V(x⁺) ≤ γV(x) + rise ≤ ρ max(V(x), b): the level a is
    invariant, and V falls to b. A later rung with b = a claims nothing.
    """
    lyapunov, mpc, design = facts[Lyapunov], facts[MpcDescends], facts.design
    require(design.predicts(facts.loop), "the loop's dynamics are not the MPC's model")
    require(claim.norm == facts[CodeBound].claim.norm, "it has another norm than the code's rounding")
    step, cost, (n, m) = facts[CodeBound].step_on(mpc.level), lyapunov.cost, design.B.shape
    rounding = Ball(step.input_error).sum() if claim.norm == "1" else Ball(step.input_error.max())
    difference = norm_rows(m, claim.norm) @ np.hstack(
        [np.zeros((m, n)), np.eye(m), -np.eye(m, m * cost.horizon)]
    )
    directions = Ball(norm_rows(m, "1" if claim.norm == "inf" else "inf")) @ design.B.T
    level, error, usable, margins = mpc.level, np.inf, (1 - Ball(mpc.rate)) * USABLE_SHARE, []
    for index, proof in enumerate(claim.rungs):
        with at(f"rung {index}"):
            rung = proof.rung
            require(rung.level == level >= rung.next_level > 0, "it does not start where the last one ended")
            if tree := proof.error:
                with at("worst-case error"):
                    error = largest(
                        tree, cost.level_set(level, tree), difference, step.law, lyapunov.plan
                    ).max()
            at_most(error, rung.worst_case_error, "the worst-case error")
            with at("gradient of V"):
                steepness = lyapunov.steepness(proof.input_gradient, level, directions).max()
                at_most(steepness, rung.cost_gradient, "Λ")
                others = lyapunov.rise(proof.state_gradient, level, step.disturbance) + mpc.slack
            if rung.next_level < level or not index:
                rise = (rounding + error) * steepness + others
                at_most((rise / usable).upper, rung.next_level, "the next level")
                margins.append((1 - Ball(mpc.rate)) * level - rise)
            if rung.tolerated_error > 0:
                tolerated = ((usable * (1 + TOLERATED_ROUNDING) * level - others) / steepness).lower
                require(rung.tolerated_error <= tolerated, "the tolerated error is stated too high")
            level = rung.next_level
    return Descends("error", mpc.level, level, mpc.rate, margins[0], [proof.rung for proof in claim.rungs])
