"""The paper's theorem with proved constants: the network is close enough to an MPC whose cost falls.

`checker.error_route` defines the symbols, and derives the inequality of a rung.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nncodegen.model import Controller, Norm
from nncodegen.prove.lyapunov.effort import cells, has_slow_solves, prefers_lifting
from nncodegen.prove.lyapunov.levels import Levels
from nncodegen.prove.lyapunov.mpc_decrease import (
    MPC_FALLS,
    SAME_MPC,
    has_mpc_design,
    input_steepness,
    mpc_decrease,
    same_as_mpc,
    state_steepness,
)
from nncodegen.prove.lyapunov.origin import contraction
from nncodegen.prove.lyapunov.region import sample_level
from nncodegen.prove.lyapunov.route import (
    Descent,
    FailedCondition,
    NearOrigin,
    RouteResult,
    condition,
    failed_condition,
)
from nncodegen.prove.lyapunov.settings import ErrorProof, TimeShare
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.trusted.formats.certificate import Rung
from nncodegen.trusted.formats.claims import ErrorLadder, MpcDecrease, RungProof
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.query import Bracket, Budget
from nncodegen.verify.search.goal import Goal
from nncodegen.verify.search.linear import Linear
from nncodegen.verify.search.local_law import LocalLaw
from nncodegen.verify.search.plans import optimal_plan
from nncodegen.verify.search.queries import error_objective
from nncodegen.verify.search.recording import padded
from nncodegen.verify.search.tree import maximise, maximise_with_proof

SLACK_SHARE = 1e-4
"""η, as a share of the level or of the LQR level. The checker allows no more."""
USABLE_SHARE = 0.99
"""ρ = γ + share · (1 − γ), as in the checker."""
REPLAY_ROUNDING = 2.0**-38
"""Of those sums. A replay has been seen to lose a fiftieth of this."""
SMALL_ERROR = "The worst-case error, with rounding, is below the error that the MPC's decrease tolerates."


def _replay_margin(controller: Controller) -> float:
    """The replay rounds the network's sums at their own size, which far from the origin dwarfs a small error."""
    sizes = np.abs(controller.loop.x_eq)
    for layer in controller.network.layers:
        sizes = np.abs(layer.weight) @ sizes + np.abs(layer.bias)
    return float(REPLAY_ROUNDING * (sizes + np.abs(controller.loop.u_eq)).sum())


class _Climbed(NamedTuple):
    """One rung, the error on its level, and that error with rounding."""

    proof: RungProof
    error: Bracket
    total: float


@dataclass(frozen=True)
class ErrorRoute:
    """It proves the level that it is given, or nothing. Premise: `applies`.

    Args:
        bracket: Bracket the worst-case error even where it is too large.
    """

    step: LoopStep
    levels: Levels
    norm: Norm
    bracket: bool = False

    @property
    def applies(self) -> bool:
        """The argument follows the MPC's own trajectories, so its model must be the loop."""
        return has_mpc_design(self.levels) and self.levels.cost.design.predicts(self.step.loop)

    def is_promising(self, level: float) -> bool:
        """With many states or a long plan the route is slow, so samples must first leave its test a chance."""
        cost, design = self.levels.cost, self.levels.cost.design
        if not (prefers_lifting(design) or has_slow_solves(design)):
            return True
        x = sample_level(cost, level, ErrorProof.SCREENING_SAMPLES, np.random.default_rng(0), True)
        planned = cost.plan(x)[:, : design.inputs]
        fall = level - cost(design.next_deviation(x, planned)).max()
        own, dual = (1, np.inf) if self.norm == "1" else (np.inf, 1)
        error = np.linalg.norm(self.step.law(x) - planned, own, axis=1).max()
        return bool(error * np.linalg.norm(cost.tangents(x)[0].mid @ design.B, dual, axis=1).max() < fall)

    def prove(self, level: float, budget: Budget) -> RouteResult:
        """That on this level V is the MPC's cost, the MPC lowers it, and the code is near enough to the MPC."""
        levels, design = self.levels, self.levels.cost.design
        same, usage = same_as_mpc(levels, level, budget.share(TimeShare.SAME_MPC))
        if same is None:
            return RouteResult(failed=failed_condition("state limits inactive", SAME_MPC, usage, 1.0, level))
        slack = SLACK_SHARE * min(level, same.lqr_level)
        mpc = mpc_decrease(levels.cost, levels.domain(level), slack, budget.share(TimeShare.MPC_DECREASE))
        if isinstance(mpc, FailedCondition):
            return RouteResult(failed=mpc)

        effort = budget.named("worst-case error").share(TimeShare.WORST_CASE_ERROR)
        if isinstance(optimal_plan(levels.cost), LocalLaw):
            effort = replace(
                effort.share(TimeShare.ERROR_BY_LOCAL_LAW), nodes=cells(design, ErrorProof.LOCAL_LAW_NODES)
            )
        elif budget.deadline == np.inf or prefers_lifting(design):
            effort = replace(effort, nodes=cells(design, ErrorProof.MOST_NODES))
        first = self._rung(mpc, level, ErrorProof.GAP, effort)
        top = first.proof.rung
        if not top.next_level < level:
            return RouteResult(failed=self._too_far(first, effort))

        proofs, near = self._climb_down(mpc, first.proof, same.lqr_level, budget)
        conditions = [
            condition("state limits inactive", SAME_MPC, usage.upper, 1.0),
            condition("decrease", MPC_FALLS, mpc.rate, 1.0),
            condition("worst-case error", SMALL_ERROR, first.total, top.tolerated_error, first.error.witness),
        ]
        descent = Descent(
            route="error",
            step=self.step,
            levels=levels,
            level=level,
            floor=proofs[-1].rung.next_level,
            rate=mpc.rate,
            margin=float(((1 - Ball(mpc.rate)) * USABLE_SHARE * (Ball(level) - top.next_level)).lower),
            conditions=conditions,
            claims=[same, mpc, ErrorLadder(norm=self.norm, rungs=proofs)],
            error=first.error,
            ladder=[proof.rung for proof in proofs],
        )
        return (
            RouteResult(descent, near)
            if isinstance(near, FailedCondition)
            else RouteResult(replace(descent, contraction=near))
        )

    def _distance(self) -> Linear:
        cost = self.levels.cost
        return error_objective(self.step.law, optimal_plan(cost), cost.qp.H.shape[0], self.norm)

    def _rung(
        self, mpc: MpcDecrease, level: float, gap: float, budget: Budget, known: float = np.inf
    ) -> _Climbed:
        """One step down. `known` is the error on a larger level."""
        step, cost, domain = self.step, self.levels.cost, self.levels.domain(level)
        steepness, input_gradient = input_steepness(cost, domain, self.norm, budget)
        disturbance, state_gradient = state_steepness(cost, domain, step.disturbance, budget)
        others, usable = Ball(mpc.slack) + disturbance, (1 - Ball(mpc.rate)) * USABLE_SHARE
        tolerated = float(np.nan_to_num(((usable * level - others) / steepness).lower))
        rounding = Ball(step.input_error).sum() if self.norm == "1" else Ball(step.input_error.max())
        goal = Goal(gap, enough=tolerated * ErrorProof.NEGLIGIBLE_ERROR, too_much=max(tolerated, 1e-300))
        maxima, tree = maximise_with_proof(self._distance(), domain, goal, budget)
        error, margin = maxima.overall(), _replay_margin(step.controller)
        error, tree = replace(error, upper=error.upper + margin), replace(tree, bound=tree.bound + margin)
        total = float((rounding + min(error.upper, known)).upper)
        below = float(padded(((Ball(total) * steepness + others) / usable).upper))
        rung = Rung(
            level=level,
            next_level=below if below < level else level,
            worst_case_error=float(np.nan_to_num(min(error.upper, known))),
            tolerated_error=tolerated,
            cost_gradient=float(np.nan_to_num(steepness)),
        )
        return _Climbed(
            RungProof(rung, None if known <= error.upper else tree, input_gradient, state_gradient),
            error,
            total,
        )

    def _too_far(self, first: _Climbed, budget: Budget) -> FailedCondition:
        top, error = first.proof.rung, first.error
        if self.bracket and error.lower > top.tolerated_error:
            effort = replace(
                budget.share(TimeShare.REFUTED_ERROR),
                nodes=cells(self.levels.cost.design, ErrorProof.REPORTED_ERROR_NODES),
            )
            error = maximise(
                self._distance(), self.levels.domain(top.level), Goal(ErrorProof.GAP), effort
            ).overall()
        rounding = first.total - top.worst_case_error
        shown = replace(error, lower=error.lower + rounding, upper=error.upper + rounding)
        return replace(
            failed_condition("worst-case error", SMALL_ERROR, shown, top.tolerated_error, top.level),
            error=error,
        )

    def _climb_down(
        self, mpc: MpcDecrease, top: RungProof, inner: float, budget: Budget
    ) -> tuple[list[RungProof], NearOrigin | FailedCondition]:
        """Rungs down to a level where the loop contracts, or to where they stall."""
        proofs, cost, tested = [top], self.levels.cost, np.inf
        while True:
            last = proofs[-1].rung
            stalled = (
                last.next_level > ErrorProof.STALLED * last.level
                or len(proofs) == ErrorProof.MOST_RUNGS
                or not budget.remaining
            )
            if stalled or last.next_level <= min(inner, tested / 2):
                tested = last.next_level
                outer = float((Ball(tested) / cost.floor).upper)
                near = contraction(
                    self.step, self.levels, self.norm, outer, budget.share(TimeShare.LADDER_CONTRACTION)
                )
                if stalled or isinstance(near, NearOrigin):
                    return proofs, near
            effort = replace(
                budget.named(f"ladder, level {last.next_level:.3g}").share(TimeShare.LOWER_RUNG),
                nodes=ErrorProof.LOWER_RUNG_NODES,
            )
            proofs.append(
                self._rung(
                    mpc, last.next_level, ErrorProof.LOWER_RUNG_GAP, effort, last.worst_case_error
                ).proof
            )
