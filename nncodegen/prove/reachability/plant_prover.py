"""The claims for vertices or equations, in the order in which they are proved."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nncodegen.arithmetic.sampled import lower_for_starts
from nncodegen.model import Controller
from nncodegen.model.cutoff import stop_if_late
from nncodegen.prove.failures import UnprovedError, out_of_time, too_coarse
from nncodegen.prove.reachability import plant_failures as failures
from nncodegen.prove.reachability.basin import EASY, GRIDS, Eased, eased
from nncodegen.prove.reachability.ending import ending
from nncodegen.prove.reachability.plant_runs import PlantRuns
from nncodegen.prove.reachability.set_point import set_point_stable
from nncodegen.prove.reachability.statement import Reached, equilibrium_moves
from nncodegen.prove.reachability.terminal import Followed, follow
from nncodegen.prove.real_loop import plain_code
from nncodegen.trusted.formats.certificate import Uncertain
from nncodegen.trusted.formats.claims import Claim
from nncodegen.trusted.formats.reach_claims import StartsReach, StepCode
from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.number_formats import number_format
from nncodegen.trusted.rigorous.network_maps import code_error, network_maps
from nncodegen.verify.query import Budget
from nncodegen.verify.search.recording import padded

SUBSTEPS = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128, 256, 512, 1024
FINE_ENOUGH, FLOW_SAMPLES = 3e-3, 400
"""The fewest substeps are taken that enclose so many single states to within this share of the largest step."""
STARTS_SHARE, BASIN_SHARE = 0.9, 0.5
"""Of the time that is left."""


@dataclass(frozen=True, eq=False)
class ProvedUncertain(Reached):
    uncertain: Uncertain


def _substeps(survey: PlantRuns) -> int:
    problem, n = survey.problem, survey.problem.states
    if not (problem.equations and problem.equations.continuous):
        return 1
    from nncodegen.trusted.equations.plant import Equations

    points = problem.with_parameters.set_point + survey.visited[:: 1 + len(survey.visited) // FLOW_SAMPLES]
    sizes = np.abs(survey.passed[:, :n]).max(axis=0)
    for count in SUBSTEPS:
        stop_if_late()
        image = Equations(problem, count).flow(points, 0 * points)
        moves = np.abs(image.value - points[:, :n]).max(axis=0)
        if (image.rest <= FINE_ENOUGH * (moves + sizes / survey.steps) + 1e-9 * np.abs(points).max()).all():
            return count
    reason = f"the equations are too stiff to be enclosed in {SUBSTEPS[-1]} parts of a sampling time"
    raise UnprovedError("equations", reason, ["Replace the fastest dynamics by their steady state."])


class UncertainProver:
    """Making one does the quick steps, up to the terminal set. Any step may raise `UnprovedError`."""

    def __init__(self, controller: Controller, format: str, budget: Budget, designed: bool) -> None:
        self.designed, self.survey, problem = designed, PlantRuns(controller), controller.problem
        survey = self.survey
        failures.require_stable(survey, designed)
        if problem.equations:
            failures.require_enclosable(survey)
        self.fault = failures.sampled_fault(survey, designed)
        survey.forget_failed_runs()
        try:
            states = problem.plant.x_eq + survey.passed[:, : problem.states]
            self.program = lower_for_starts(controller, number_format(format), states, survey.sensitivity)
        except FormatError as error:
            raise self.fault or too_coarse(format, str(error)) from None
        self.code = plain_code(self.program, _substeps(survey))
        if not self.code.starts_fit():
            raise self.fault or UnprovedError(
                "starts", "a start is outside the limits", ["Make [start] smaller."], cause="infeasible"
            )
        found = ending(survey, self.code, not equilibrium_moves(problem), budget.named("the terminal set"))
        if found is None:
            raise self.fault or (
                failures.no_rest(problem, format, designed) if budget.remaining else out_of_time()
            )
        self.ending = found
        self._way: Eased | None = None

    def ease(self, budget: Budget, grids: Sequence[int] = GRIDS) -> Eased:
        """Halving makes the sets of a constant plant as narrow as it likes, so only vertices get a basin."""
        grids = () if self.survey.problem.equations else grids[:-1] if self.fault else grids
        if self._way is None or self._way.effort > EASY:
            self._way = eased(self.ending.destination, self.code, self.code.start_set(), budget, grids)
        return self._way

    def _starts(self, way: Eased, budget: Budget) -> Followed:
        """A part of the box keeps every parameter's whole range."""
        plant, source = self.code.plant, self.code.start_set()
        assert plant.start is not None
        box = np.hstack([np.outer([-1e300, 1e300], np.ones(source.constants)), plant.start - plant.x_eq])
        starts = follow(
            way.destination.follower(self.code, source), budget.named("following the starts"), box=box
        )
        if self.fault or not starts.found.is_complete:
            raise failures.not_followed(self.survey, starts, box, self.fault, self.designed)
        return starts

    def prove(self, budget: Budget) -> ProvedUncertain:
        survey, code = self.survey, self.code
        way = Eased(self.ending.destination) if code.equations else self.ease(budget.share(BASIN_SHARE))
        starts = self._starts(way, budget.share(STARTS_SHARE))
        settles = self.ending.settle(budget.named("the final box"))
        if settles is None:
            raise (
                failures.no_rest(survey.problem, self.program.format, self.designed)
                if budget.remaining
                else out_of_time()
            )
        maps = network_maps(survey.controller, code.measured)
        found = set_point_stable(survey, code, maps, settles.box, budget.named("near the set point"))
        stable, tolerance = found or (None, None)
        rounding = padded(
            code_error(
                code.layers,
                maps,
                code.measured,
                np.array(code.plant.input_set.axis_limits()),
                code.conversion,
            )
        )
        claims: list[Claim] = [
            StepCode(rounding=rounding, substeps=code.substeps),
            self.ending.claim,
            *way.claims,
            StartsReach(**starts.tree),
            settles,
            *([stable] if stable else []),
        ]
        uncertain = Uncertain(
            settling_steps=starts.steps + settles.settled,
            contraction=stable.rate if stable else None,
            cells=self.ending.cells + way.cells + len(starts.leaves[2]),
        )
        return ProvedUncertain(self.program, claims, settles.box, rounding, starts, tolerance, uncertain)
