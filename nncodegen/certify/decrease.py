"""Facts about the input-limited MPC alone: how fast its cost falls, and how steep that cost is."""

from dataclasses import replace

import numpy as np

from nncodegen.certify.loop import Setback, setback
from nncodegen.model import Array
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.numerics.ball import Ball
from nncodegen.verify.query import Bracket, Budget, Norm
from nncodegen.verify.search import Domain, Evidence
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.linear import Linear, norm_rows
from nncodegen.verify.search.maps import Beside, Chain, Product, Saturation
from nncodegen.verify.search.plans import optimal_plan
from nncodegen.verify.search.quadratic import Quadratic
from nncodegen.verify.search.tree import Goal, maximise

MOST_NODES = 50_000
STATEMENT = "Under the MPC, each step multiplies the cost by at most γ < 1."


def _half(cost: InputLimitedCost, domain: Domain, evidence: Evidence | None) -> Cells | None:
    """With symmetric input limits, V is even and its plan is odd. Then half of a level set shows all of it."""
    symmetric = cost.problem.input_set.is_symmetric_about(cost.problem.u_eq)
    if evidence is not None:
        evidence["half"] = symmetric
    return domain.root().cut(-np.eye(1, len(domain.center))[None], np.zeros((1, 1))) if symmetric else None


def decrease_rate(
    cost: InputLimitedCost, domain: Domain, slack: float, budget: Budget, evidence: Evidence | None = None
) -> float | Setback:
    """A γ < 1 with V(f(x)) ≤ γV(x) + slack proved over the domain, where f is the input-limited MPC's loop.

    The optimal plan, shifted by one step and ended with the saturated LQR input, is admissible at f(x), so
    its cost bounds V(f(x)). Samples and counterexamples choose which γ to try.
    """
    problem, (n, m) = cost.problem, cost.problem.B.shape
    size = cost.W.shape[0]
    last_input = Chain(Product(solve_lqr(problem).K @ cost.prediction.states[-1]), Saturation(problem))
    signals = Chain(Beside(optimal_plan(cost)), Beside(last_input))
    kept = np.eye(size, size + m)
    shifted = Ball.join([cost.prediction.states[1] @ kept, np.eye(size - n, size + m, n + m)])
    before, after = kept.T @ cost.W @ kept * 0.5, shifted.T @ cost.W @ shifted * 0.5

    def worst(x: Array) -> Bracket:
        z = signals(x)
        ratios = ((z @ after.mid * z).sum(axis=1) - slack / 2) / (z @ before.mid * z).sum(axis=1)
        return Bracket(float(ratios.max()), np.inf, problem.x_eq + x[ratios.argmax()])

    rng = np.random.default_rng(0)
    seen = worst(domain.sample(2000, rng) @ domain.shape.T)
    budget = replace(budget.named("decrease of the MPC's cost"), nodes=MOST_NODES)
    for allowance in (0.03, 0.03, 0.05, 0.1, 0.2, 0.4, 0.7, 0.9):
        for spread in np.geomspace(0.3, 0.01, 12):
            y = np.linalg.solve(domain.shape, seen.witness - problem.x_eq)
            cloud = y + spread * np.linalg.norm(y) * rng.normal(size=(100, n)) / np.sqrt(n)
            seen = max(
                seen, worst(domain.pulled_in(cloud)[0] @ domain.shape.T), key=lambda found: found.lower
            )
        if seen.lower >= 1 - 1e-6:
            break
        rate = max(seen.lower, 0.0) + allowance * (1 - max(seen.lower, 0.0))
        found = maximise(
            Quadratic(signals, after - before * rate),
            domain,
            Goal.at_most(slack),
            budget,
            _half(cost, domain, evidence),
            evidence,
        ).overall()
        if found.upper <= slack:
            return rate
        if found.lower > slack:
            seen = worst(found.witness[None] - problem.x_eq)
        elif allowance > 0.3 or not budget.remaining:
            break
    return setback("decrease", STATEMENT, seen, 1 - 1e-6, domain.level)


def _gradient(cost: InputLimitedCost, directions: Ball) -> Linear:
    """Rows that give directions · ∇V, which is linear in the state and the optimal plan."""
    return Linear(Beside(optimal_plan(cost)), directions @ cost.W[: cost.problem.states])


def input_steepness(
    cost: InputLimitedCost, domain: Domain, norm: Norm, budget: Budget, evidence: Evidence | None = None
) -> float:
    """Λ: a proved bound over the domain on Bᵀ∇V, in the dual of `norm`."""
    rows = Ball(norm_rows(cost.problem.inputs, "1" if norm == "inf" else "inf")) @ cost.problem.B.T
    effort, half = replace(budget, nodes=2000), _half(cost, domain, evidence)
    return maximise(_gradient(cost, rows), domain, Goal(0.01), effort, half, evidence).overall().upper


def state_steepness(
    cost: InputLimitedCost, domain: Domain, widths: Array, budget: Budget, evidence: Evidence | None = None
) -> float:
    """A proved bound over the domain on wᵀ∇V, for every |w| ≤ widths."""
    if not widths.any():
        return 0.0
    objective = _gradient(cost, Ball(norm_rows(len(widths), "inf")))
    effort, half = replace(budget, nodes=300), _half(cost, domain, evidence)
    upper = maximise(objective, domain, Goal(0.05, each=True), effort, half, evidence).upper
    return float((Ball(upper.reshape(2, -1).max(axis=0)) @ widths).upper)
