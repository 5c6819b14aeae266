"""Every bound on every cell of a search is held against points of that cell."""

import numpy as np
import pytest
from plants import damped, double_integrator, hexagonal, problem_of, random_network

from nncodegen.model import Controller
from nncodegen.prove.lyapunov.direct_route import DirectRoute
from nncodegen.prove.lyapunov.levels import mpc_levels
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.query import Budget
from nncodegen.verify.search import lagrangian
from nncodegen.verify.search.maps import Beside, ControlLaw
from nncodegen.verify.search.plans import optimal_plan
from nncodegen.verify.search.quadratic import Quadratic
from nncodegen.verify.search.queries import error_objective
from nncodegen.verify.search.tree import Goal, maximise

PROBLEMS = {
    "fixed point": damped(),
    "local law": double_integrator(),
    "polytope": hexagonal(),
    "set point": problem_of(
        [[0.9, 0.1, 0], [0, 0.8, 0.2], [0, 0, 0.5]], [[0], [0], [1]], [3, 3, 3], [0.6],
        setpoint={"x": [0.5, 0.5, 0.5], "u": [0.25]},
    ),
}  # fmt: skip


class Audited:
    """An objective that notes by how much any sampled point exceeds its cell's bound."""

    def __init__(self, objective):
        self.objective, self.rows, self.values = objective, objective.rows, objective.values
        self.excess, self.points = -np.inf, 0

    def examine(self, relaxation, domain, threshold):
        finding, cells = self.objective.examine(relaxation, domain, threshold), relaxation.cells
        extremes = cells.extremes()
        weights = np.random.default_rng(len(cells)).dirichlet(
            np.full(extremes.shape[1], 0.2), (len(cells), 12)
        )
        y = np.concatenate([weights @ extremes, finding.point[:, None]], axis=1)
        inside = (y @ cells.normals.swapaxes(1, 2) <= cells.offsets[:, None]).all(axis=2) & (
            (y**2).sum(axis=2) <= 1
        )
        cell = np.nonzero(inside)[0]
        upper = np.where(relaxation.empty[:, None], -np.inf, finding.upper)[cell]
        self.excess = max(
            self.excess, (self.values(domain, y[inside], cells.piece[cell]) - upper).max(initial=-np.inf)
        )
        self.points += len(cell)
        return finding


def audit(objective, levels):
    audited = Audited(objective)
    found = maximise(audited, levels.domain(levels.largest), Goal(gap=1e-6, each=True), Budget(nodes=400))
    assert audited.points > 30
    assert audited.excess <= 1e-9
    return found.overall()


def controller_for(name):
    problem = PROBLEMS[name]
    network = random_network(np.random.default_rng(len(name)), [problem.states, 10, 8, problem.inputs])
    return Controller(problem, network), mpc_levels(problem)


@pytest.mark.parametrize("name", PROBLEMS)
def test_errors(name):
    controller, levels = controller_for(name)
    plan = optimal_plan(levels.cost)
    found = audit(error_objective(ControlLaw(controller), plan, levels.cost.qp.H.shape[0], "1"), levels)
    assert found.upper <= 1.01 * found.lower


@pytest.mark.parametrize("name", PROBLEMS)
def test_indefinite_quadratics(name):
    controller, levels = controller_for(name)
    size = levels.cost.W.shape[0] + controller.problem.inputs
    W = np.random.default_rng(0).normal(size=(size, size))
    audit(Quadratic(Beside(ControlLaw(controller), optimal_plan(levels.cost)), Ball(W + W.T)), levels)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_cost_after_a_disturbed_step(name):
    controller, levels = controller_for(name)
    n, m = controller.problem.B.shape
    route = DirectRoute(LoopStep(controller, np.full(m, 0.05), np.full(n, 0.01)), levels, "inf")
    audit(Quadratic(route.signals, route.after - route.before * 0.9), levels)


def test_wrong_multipliers_cannot_lower_a_bound(monkeypatch):
    honest = lagrangian.propose_multipliers

    def noisy(*arguments):
        multipliers, points = honest(*arguments)
        return multipliers + 0.05 * np.random.default_rng(0).normal(size=multipliers.shape), points

    monkeypatch.setattr(lagrangian, "propose_multipliers", noisy)
    controller, levels = controller_for("fixed point")
    audit(error_objective(ControlLaw(controller), optimal_plan(levels.cost), 3, "inf"), levels)
