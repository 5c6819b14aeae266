"""Facts about the input-limited MPC alone: that it is the user's, how fast its cost falls, and how steep that is."""

from dataclasses import replace

import numpy as np

from nncodegen.model import Array, Norm
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import invariant_set, solve_lqr
from nncodegen.prove.lyapunov.effort import cells
from nncodegen.prove.lyapunov.levels import Levels, lqr_level
from nncodegen.prove.lyapunov.route import FailedCondition, failed_condition
from nncodegen.prove.lyapunov.settings import MpcRate
from nncodegen.trusted.formats.claims import MpcCost, MpcDecrease
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.query import Bracket, Budget
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.examining import Objective
from nncodegen.verify.search.goal import Goal, Maxima
from nncodegen.verify.search.linear import Linear, norm_rows
from nncodegen.verify.search.maps import Beside, Chain, Product, Saturation
from nncodegen.verify.search.plans import optimal_plan
from nncodegen.verify.search.quadratic import Quadratic
from nncodegen.verify.search.queries import USAGE_NODES, limit_usage
from nncodegen.verify.search.tree import maximise_with_proof

SAME_MPC = "In the region, the MPC's plan uses at most all of each state limit and of the terminal set."
MPC_FALLS = "Under the MPC, each step multiplies the cost by at most γ < 1."
INPUT_GRADIENT_GOAL, INPUT_GRADIENT_NODES = Goal(0.01), 2000
"""The tolerated error is inversely proportional to this bound, so it is bracketed closely."""
STATE_GRADIENT_GOAL, STATE_GRADIENT_NODES = Goal(0.05, each=True), 300
"""This one only weighs the disturbances, so a rough bound will do."""


def same_as_mpc(levels: Levels, level: float, budget: Budget) -> tuple[MpcCost | None, Bracket]:
    """The claim, if it holds on this level, and the largest share of a limit that a plan uses.

    Premise: `has_mpc_design(levels)`.
    """
    design, domain = levels.cost.design, levels.domain(level)
    usage = limit_usage(
        levels.cost, domain, replace(budget.named("state limits"), nodes=cells(design, USAGE_NODES))
    )
    if not usage.found.upper <= 1:
        return None, usage.found
    terminal = invariant_set(design) if design.terminal_set == "lqr" else None
    claim = MpcCost(
        level=level,
        lqr_level=lqr_level(design),
        F=terminal.F if terminal else None,
        g=terminal.g if terminal else None,
        cover=domain.cover(),
        searched=usage.searched.astype(np.float64),
        tree=usage.tree,
    )
    return claim, usage.found


def has_mpc_design(levels: Levels) -> bool:
    """Whether V has the horizon and the terminal weight of the user's MPC."""
    design = levels.cost.design
    return design.is_lqr_at_set_point and levels.cost.horizon == design.horizon and levels.has_lqr_weight


def _over_level_set(
    objective: Objective, cost: InputLimitedCost, domain: Domain, goal: Goal, budget: Budget
) -> tuple[Maxima, TreeProof]:
    """With symmetric input limits, V is even and its plan is odd. Then half of a level set shows all of it."""
    symmetric = cost.design.input_set.is_symmetric_about(cost.design.u_eq)
    half = domain.root().cut(-np.eye(1, len(domain.center))[None], np.zeros((1, 1))) if symmetric else None
    found, tree = maximise_with_proof(objective, domain, goal, budget, half)
    return found, replace(tree, half=symmetric)


def mpc_decrease(
    cost: InputLimitedCost, domain: Domain, slack: float, budget: Budget
) -> MpcDecrease | FailedCondition:
    """A γ < 1 with V(f(x)) ≤ γV(x) + slack proved over the domain, where f is the input-limited MPC's loop.

    The optimal plan, shifted by one step and ended with the saturated LQR input, is admissible at f(x), so
    its cost bounds V(f(x)). Samples and counterexamples choose which γ to try.
    """
    design, n, m, size = cost.design, cost.design.states, cost.design.inputs, cost.W.shape[0]
    last_input = Chain(Product(solve_lqr(design).K @ cost.prediction.states[-1]), Saturation(design))
    signals = Chain(Beside(optimal_plan(cost)), Beside(last_input))
    kept = np.eye(size, size + m)
    shifted = Ball.join([cost.prediction.states[1] @ kept, np.eye(size - n, size + m, n + m)])
    before, after = kept.T @ cost.W @ kept * 0.5, shifted.T @ cost.W @ shifted * 0.5

    def worst(x: Array) -> Bracket:
        z = signals(x)
        ratios = ((z @ after.mid * z).sum(axis=1) - slack / 2) / (z @ before.mid * z).sum(axis=1)
        return Bracket(float(ratios.max()), np.inf, domain.center + x[ratios.argmax()])

    rng = np.random.default_rng(0)
    seen = worst(domain.sample(MpcRate.SAMPLES, rng) @ domain.shape.T)
    budget = replace(budget.named("decrease of the MPC's cost"), nodes=MpcRate.MOST_NODES)
    for allowance in MpcRate.ALLOWANCES:
        for spread in MpcRate.SPREADS:
            y = np.linalg.solve(domain.shape, seen.witness - domain.center)
            cloud = y + spread * np.linalg.norm(y) * rng.normal(size=(MpcRate.CLOUD, n)) / np.sqrt(n)
            seen = max(
                seen, worst(domain.pulled_in(cloud)[0] @ domain.shape.T), key=lambda found: found.lower
            )
        if seen.lower >= MpcRate.SLOWEST_RATE:
            break
        rate = max(seen.lower, 0.0) + allowance * (1 - max(seen.lower, 0.0))
        objective = Quadratic(signals, after - before * rate)
        maxima, tree = _over_level_set(objective, cost, domain, Goal.at_most(slack), budget)
        if (found := maxima.overall()).upper <= slack:
            return MpcDecrease(level=domain.level, rate=rate, slack=slack, tree=tree)
        if found.lower > slack:
            seen = worst(found.witness[None] - domain.center)
        elif allowance > MpcRate.HOPELESS_ALLOWANCE or not budget.remaining:
            break
    return failed_condition("decrease", MPC_FALLS, seen, MpcRate.SLOWEST_RATE, domain.level)


def _gradient(cost: InputLimitedCost, directions: Ball) -> Linear:
    """Rows that give directions · ∇V, which is linear in the state and the optimal plan."""
    return Linear(Beside(optimal_plan(cost)), directions @ cost.W[: cost.design.states])


def input_steepness(
    cost: InputLimitedCost, domain: Domain, norm: Norm, budget: Budget
) -> tuple[float, TreeProof]:
    """Λ: a proved bound over the domain on Bᵀ∇V, in the dual of `norm`."""
    rows = Ball(norm_rows(cost.design.inputs, "1" if norm == "inf" else "inf")) @ cost.design.B.T
    effort = replace(budget, nodes=INPUT_GRADIENT_NODES)
    found, tree = _over_level_set(_gradient(cost, rows), cost, domain, INPUT_GRADIENT_GOAL, effort)
    return found.overall().upper, tree


def state_steepness(
    cost: InputLimitedCost, domain: Domain, widths: Array, budget: Budget
) -> tuple[float, TreeProof | None]:
    """A proved bound over the domain on wᵀ∇V, for every |w| ≤ widths."""
    if not widths.any():
        return 0.0, None
    objective = _gradient(cost, Ball(norm_rows(len(widths), "inf")))
    effort = replace(budget, nodes=STATE_GRADIENT_NODES)
    found, tree = _over_level_set(objective, cost, domain, STATE_GRADIENT_GOAL, effort)
    return float((Ball(found.upper.reshape(2, -1).max(axis=0)) @ widths).upper), tree
