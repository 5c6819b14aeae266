"""Answers a `Query` with the search."""

from dataclasses import replace

import numpy as np

from nncodegen.model import Array, Controller, InputError, Layer, Network, Problem
from nncodegen.mpc.constrained import ConstrainedMpc
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import invariant_set, room
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.support import half_widths
from nncodegen.verify.query import Bracket, Budget, Norm, Query, StateSet
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.evidence import Evidence, padded
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.gain import Gain, largest_gain
from nncodegen.verify.search.linear import Linear, norm_rows
from nncodegen.verify.search.maps import Beside, ControlLaw, Map
from nncodegen.verify.search.plans import optimal_plan
from nncodegen.verify.search.regions import Regions, critical_regions
from nncodegen.verify.search.relaxation import Relaxation
from nncodegen.verify.search.tree import Goal, maximise

INDISTINCT = 1e-7
"""Maxima below this share of their natural size are not told apart from zero."""


class _MpcLaw:
    """The user's MPC: affine on each cell's region or, with no regions, anywhere within the input limits."""

    def __init__(self, mpc: ConstrainedMpc, regions: Regions | None, input_widths: Array) -> None:
        self.mpc, self.regions, self.input_widths = mpc, regions, input_widths

    def __call__(self, x: Array) -> Array:
        return self.mpc(x)

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        if self.regions is None:
            return x.mapped(np.zeros((len(self.input_widths), x.rows))).widened(self.input_widths)
        law = self.regions.laws[relaxation.cells.piece[:, 0]]
        return x.mapped(law[..., :-1], law[..., -1])


def limit_usage(
    cost: InputLimitedCost, domain: Domain, budget: Budget, evidence: Evidence | None = None
) -> Bracket:
    """The largest share of a state limit, or of the terminal set, that the plan uses after its first state.

    If that is at most 1, the input-limited MPC is the user's wherever the first state is within its limits.
    Premise: `cost` has the problem's horizon and terminal weight.
    """
    rows, limits = cost.prediction.state_limits()
    rows = (rows / limits[:, None])[len(cost.problem.state_set.g) :]
    # No predicted state leaves the ellipsoid that holds the level set, which settles most limits at once.
    problem, usage = cost.problem, np.full(rows.shape[0], np.inf)
    if domain.cost is cost:
        ellipsoid = Domain.ball(domain.center, domain.shape)
        sets = [problem.state_set] * (cost.horizon - 1)
        sets += [invariant_set(problem)] if problem.terminal_set == "lqr" else []
        reach = {each: ellipsoid.reach(each.F / room(each, problem.x_eq)[:, None]) for each in set(sets)}
        usage = padded(np.concatenate([[], *(reach[each] for each in sets)]))
    if evidence is not None:
        evidence.update(domain.evidence(), searched=~(usage <= 1))
    settled = float(usage[usage <= 1].max(initial=0.0))
    if (usage <= 1).all():
        return Bracket(0.0, settled, domain.center)
    objective = Linear(Beside(optimal_plan(cost)), rows[~(usage <= 1)])
    found = maximise(objective, domain, Goal.at_most(1.0), budget, evidence=evidence).overall()
    return replace(found, upper=max(found.upper, settled))


def error_objective(law: ControlLaw, plan: Map, entries: int, norm: Norm) -> Linear:
    """The norm of the law less the first input of a plan with this many entries."""
    n, m = law.controller.problem.B.shape
    difference = np.hstack([np.zeros((m, n)), np.eye(m), -np.eye(m, entries)])
    return Linear(Beside(law, plan), norm_rows(m, norm) @ difference)


def _domain(problem: Problem, over: StateSet, feasible: bool) -> Domain:
    polytope = over.polytope
    if feasible or polytope is None:
        polytope = problem.state_set if polytope is None else polytope.intersection(problem.state_set)
    if over.level is None:
        return Domain.polytope(problem.x_eq, polytope)
    domain = Domain.sublevel(InputLimitedCost(problem, over.horizon), over.level)
    return domain.within(polytope) if feasible or over.polytope is not None else domain


def input_diameter(problem: Problem, norm: Norm) -> float:
    """A bound on the distance between any two admissible inputs, and so between two saturated laws."""
    widths = 2 * half_widths(problem.input_set, problem.u_eq)
    return float(Ball(widths).sum().upper if norm == "1" else widths.max())


def _error(query: Query, controller: Controller, domain: Domain) -> Bracket:
    problem, budget = query.problem, query.budget
    widths = half_widths(problem.input_set, problem.u_eq)
    law, goal = ControlLaw(controller, query.raw), Goal(query.gap, INDISTINCT * widths.min())
    if domain.cost is not None and problem.terminal_weight is None and problem.states > 3:
        cost = (
            domain.cost
            if domain.cost.horizon == problem.horizon
            else InputLimitedCost(problem, problem.horizon)
        )
        effort = replace(budget.share(0.3), nodes=20_000)
        if cost.is_well_conditioned and limit_usage(cost, domain, effort).upper <= 1:
            objective = error_objective(law, optimal_plan(cost), problem.horizon * problem.inputs, query.norm)
            return maximise(objective, domain, goal, budget).overall()
    mpc = ConstrainedMpc(problem)
    regions = critical_regions(mpc.qp, mpc.first_input, domain, budget.share(0.8))
    objective = error_objective(law, _MpcLaw(mpc, regions, widths), problem.inputs, query.norm)
    if regions is None:
        return replace(maximise(objective, domain, goal, replace(budget, nodes=1)).overall(), finished=False)
    return maximise(objective, domain, goal, budget, regions.cells).overall()


def _gain(query: Query, controller: Controller, domain: Domain, needs_mpc: bool) -> Bracket:
    problem = query.problem
    regions, offset = None, Ball(np.zeros(problem.B.T.shape))
    if needs_mpc:
        mpc = ConstrainedMpc(problem)
        regions = critical_regions(mpc.qp, mpc.first_input, domain, query.budget.share(0.8))
        if regions is None:
            return replace(_gain_at_center(query, controller, domain, mpc), upper=np.inf, finished=False)
        regions = regions.with_interior()
        offset = -regions.laws[..., :-1] * float(query.quantity != "network-gain")
    raw = query.raw or query.quantity == "mpc-gain"
    objective = Gain(controller, domain, query.norm, offset, raw=raw, regions=regions)
    return largest_gain(objective, Goal(query.gap, INDISTINCT), query.budget)


def _gain_at_center(query: Query, controller: Controller, domain: Domain, mpc: ConstrainedMpc) -> Bracket:
    """The gain at the set point, where no limit is active."""
    n = query.problem.states
    free = mpc.first_input @ Ball.join([np.eye(n), -mpc.qp.H_inverse @ mpc.qp.D])
    offset = -free * float(query.quantity != "network-gain")
    objective = Gain(controller, domain, query.norm, offset, raw=True)
    value = float(objective.values(domain, np.zeros((1, n)), np.zeros((1, 0), np.int64))[0, 0])
    return Bracket(value, value, domain.center)


def bound(query: Query) -> Bracket:
    """Brackets the query's maximum. The upper bound holds however the search ends."""
    problem, network = query.problem, query.network
    if query.quantity == "mpc-gain":
        network = Network((Layer(np.zeros(problem.B.T.shape), problem.u_eq),))
    if network is None:
        raise InputError("network", f"bounding the {query.quantity} needs a network")
    needs_mpc = query.over.feasible or query.quantity != "network-gain"
    controller, domain = Controller(problem, network), _domain(problem, query.over, needs_mpc)
    if query.quantity != "error":
        return _gain(query, controller, domain, needs_mpc)
    found = _error(query, controller, domain)
    return found if query.raw else replace(found, upper=min(found.upper, input_diameter(problem, query.norm)))
