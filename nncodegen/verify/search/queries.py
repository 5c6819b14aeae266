"""Answers a `Query` with the search."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nncodegen.model import Array, Controller, InputError, Layer, LinearSystem, MpcDesign, Network, Norm
from nncodegen.mpc.constrained import ConstrainedMpc
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import invariant_set
from nncodegen.numerics.kernel import Mask
from nncodegen.numerics.support import half_widths
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.verify.query import Bracket, Budget, Query, StateSet
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.gain import Gain, largest_gain
from nncodegen.verify.search.linear import Linear, norm_rows
from nncodegen.verify.search.maps import Beside, ControlLaw, Map
from nncodegen.verify.search.plans import optimal_plan
from nncodegen.verify.search.recording import padded
from nncodegen.verify.search.regions import Regions, critical_regions
from nncodegen.verify.search.relaxation import Relaxation
from nncodegen.verify.search.tree import Goal, maximise, maximise_with_proof

INDISTINCT = 1e-7
"""Maxima below this share of their natural size are not told apart from zero."""
USAGE_NODES = 20_000
"""The cells spent on showing that the state limits are idle, before the critical regions take over."""
FEW_STATES = 3
"""Up to here, the MPC's critical regions are quicker than an enclosure of its plan."""
USAGE_SHARE, REGIONS_SHARE = 0.3, 0.8
"""Of the remaining time."""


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


class Usage(NamedTuple):
    """The ball of the domain settles the limits that are not `searched`, and `tree` bounds the others."""

    found: Bracket
    searched: Mask
    tree: TreeProof | None


def limit_usage(cost: InputLimitedCost, domain: Domain, budget: Budget) -> Usage:
    """The largest share of a state limit, or of the terminal set, that the plan uses after its first state.

    If that is at most 1, the input-limited MPC is the user's wherever the first state is within its limits.
    Premise: `cost` has the design's horizon and terminal weight.
    """
    design, (rows, limits) = cost.design, cost.prediction.state_limits()
    rows = (rows / limits[:, None])[len(design.state_set.g) :]
    # No predicted state leaves the ellipsoid that holds the level set, which settles most limits at once.
    usage = np.full(rows.shape[0], np.inf)
    if domain.cost is cost:
        ellipsoid = Domain.ball(domain.center, domain.shape)
        sets = [design.state_set for _ in range(cost.horizon - 1)]
        sets += [invariant_set(design)] if design.terminal_set == "lqr" else []
        reach = {each: ellipsoid.reach(each.F / clearance(each, design.x_eq)[:, None]) for each in set(sets)}
        usage = padded(np.concatenate([[], *(reach[each] for each in sets)]))
    searched, settled = ~(usage <= 1), float(usage[usage <= 1].max(initial=0.0))
    if not searched.any():
        return Usage(Bracket(0.0, settled, domain.center), searched, None)
    objective = Linear(Beside(optimal_plan(cost)), rows[searched])
    maxima, tree = maximise_with_proof(objective, domain, Goal.at_most(1.0), budget)
    found = maxima.overall()
    return Usage(replace(found, upper=max(found.upper, settled)), searched, tree)


def error_objective(law: ControlLaw, plan: Map, entries: int, norm: Norm) -> Linear:
    """The norm of the law less the first input of a plan with this many entries."""
    n, m = law.controller.loop.states, law.controller.loop.inputs
    difference = np.hstack([np.zeros((m, n)), np.eye(m), -np.eye(m, entries)])
    return Linear(Beside(law, plan), norm_rows(m, norm) @ difference)


def _domain(design: MpcDesign, over: StateSet, feasible: bool) -> Domain:
    polytope = over.polytope
    if feasible or polytope is None:
        polytope = design.state_set if polytope is None else polytope.intersection(design.state_set)
    if over.level is None:
        return Domain.polytope(design.x_eq, polytope)
    domain = Domain.sublevel(InputLimitedCost(design, over.horizon), over.level)
    return domain.within(polytope) if feasible or over.polytope is not None else domain


def input_diameter(system: LinearSystem, norm: Norm) -> float:
    """A bound on the distance between any two admissible inputs, and so between two saturated laws."""
    widths = 2 * half_widths(system.input_set, system.u_eq)
    return float(Ball(widths).sum().upper if norm == "1" else widths.max())


def _error(query: Query, controller: Controller, domain: Domain) -> Bracket:
    design, budget = query.design, query.budget
    widths = half_widths(design.input_set, design.u_eq)
    law, goal = ControlLaw(controller, query.raw), Goal(query.gap, INDISTINCT * widths.min())
    if (
        domain.cost is not None
        and design.is_lqr_at_set_point
        and design.states > FEW_STATES
        and not design.has_feedthrough
    ):
        cost = (
            domain.cost if domain.cost.horizon == design.horizon else InputLimitedCost(design, design.horizon)
        )
        effort = replace(budget.share(USAGE_SHARE), nodes=USAGE_NODES)
        if cost.is_well_conditioned and limit_usage(cost, domain, effort).found.upper <= 1:
            objective = error_objective(law, optimal_plan(cost), design.horizon * design.inputs, query.norm)
            return maximise(objective, domain, goal, budget).overall()
    mpc = ConstrainedMpc(design)
    regions = critical_regions(mpc.qp, mpc.first_input, domain, budget.share(REGIONS_SHARE))
    objective = error_objective(law, _MpcLaw(mpc, regions, widths), design.inputs, query.norm)
    if regions is None:
        return replace(maximise(objective, domain, goal, replace(budget, nodes=1)).overall(), finished=False)
    return maximise(objective, domain, goal, budget, regions.cells).overall()


def _gain(query: Query, controller: Controller, domain: Domain, needs_mpc: bool) -> Bracket:
    design = query.design
    regions, offset = None, Ball(np.zeros((design.inputs, design.states)))
    if needs_mpc:
        mpc = ConstrainedMpc(design)
        regions = critical_regions(mpc.qp, mpc.first_input, domain, query.budget.share(REGIONS_SHARE))
        if regions is None:
            return replace(_gain_at_center(query, controller, domain, mpc), upper=np.inf, finished=False)
        regions = regions.with_interior()
        offset = -regions.laws[..., :-1] * float(query.quantity != "network-gain")
    raw = query.raw or query.quantity == "mpc-gain"
    objective = Gain(controller, domain, query.norm, offset, raw=raw, regions=regions)
    return largest_gain(objective, Goal(query.gap, INDISTINCT), query.budget)


def _gain_at_center(query: Query, controller: Controller, domain: Domain, mpc: ConstrainedMpc) -> Bracket:
    """The gain at the set point, where no limit is active."""
    n = query.design.states
    free = mpc.first_input @ Ball.join([np.eye(n), -mpc.qp.H_inverse @ mpc.qp.D])
    offset = -free * float(query.quantity != "network-gain")
    objective = Gain(controller, domain, query.norm, offset, raw=True)
    value = float(objective.values(domain, np.zeros((1, n)), np.zeros((1, 0), np.int64))[0, 0])
    return Bracket(value, value, domain.center)


def bound(query: Query) -> Bracket:
    """Brackets the query's maximum. The upper bound holds however the search ends."""
    design, network = query.design, query.network
    if query.quantity == "mpc-gain":
        network = Network((Layer(np.zeros((design.inputs, design.states)), design.u_eq),))
    if network is None:
        raise InputError("network", f"bounding the {query.quantity} needs a network")
    needs_mpc = query.over.feasible or query.quantity != "network-gain"
    controller, domain = Controller(query.problem, network), _domain(design, query.over, needs_mpc)
    if query.quantity != "error":
        found = _gain(query, controller, domain, needs_mpc)
        return replace(found, lower=max(found.lower, 0.0))
    found = _error(query, controller, domain)
    if not found.lower >= 0:  # every cell was closed before a state was tried; the MPC rests at the set point
        miss = float(np.linalg.norm(controller.shift, 1 if query.norm == "1" else np.inf)) * query.raw
        found = replace(
            found, lower=min(miss, max(found.upper, 0.0)), upper=max(found.upper, 0.0), witness=design.x_eq
        )
    return found if query.raw else replace(found, upper=min(found.upper, input_diameter(design, query.norm)))
