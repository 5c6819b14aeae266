"""Runs from the certified region, and from any starts that lead there. Each goes on until it has settled."""

import numpy as np
from numpy.typing import NDArray

from nncodegen.harness import stimuli
from nncodegen.harness.audit import Audit
from nncodegen.harness.promises import above, shown
from nncodegen.harness.settling import MOST_STEPS, dwell_steps, start_box, time_constant
from nncodegen.model import Array
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.prove import region_cost
from nncodegen.trusted.formats.certificate import Tube
from nncodegen.verify.query import Budget

FEWEST_RUNS, MOST_RUNS, USUAL_STEPS = 4, 4000, 250
"""Of one batch, and about how long each run is."""
STARTS_EVALUATIONS, STARTS_SECONDS = 0.3, 0.5
"""The shares of the evaluations and of the remaining time that go to the way from the starts."""
MOST_OVERRUN, LAST_FEW = 10, 8
"""Past this many times the evaluations asked for, only so few runs of a batch go on."""
PATIENCE_STEPS, PATIENCE_CONSTANTS = 100, 10
"""A run is stuck if its cost has not fallen for this many steps plus this many time constants."""
RUN_AWAY = 1e15
"""In sizes of the final box."""
QP_TOLERANCE = 1e-6
"""Of the MPC's solver, as a share of its largest input."""


class RegionRuns:
    """Premise: the certificate has a region."""

    def __init__(self, audit: Audit) -> None:
        self.audit, self.problem, self.certificate = audit, audit.problem, audit.certificate
        self.box, self.settled = audit.subject.box, audit.promised["convergence"]
        slowness, origin = time_constant(self.problem, self.certificate), self.certificate.origin
        rates = [self.certificate.decrease_rate, origin.contraction if origin else None]
        slowest = max([slowness] + [1 / (1 - rate) for rate in rates if rate is not None and rate < 1])
        self.dwell, self.patience = (
            int(dwell_steps(slowness)),
            int(PATIENCE_STEPS + PATIENCE_CONSTANTS * slowest),
        )
        self.longest = 0

    def run(self, evaluations: int, budget: Budget) -> None:
        """From any starts, and then in batches from the region."""
        audit, start = self.audit, self.certificate.start
        count = int(np.clip(evaluations // USUAL_STEPS, FEWEST_RUNS, MOST_RUNS))
        if start and start.tube and start.steps is not None:
            entered = self._approach(start.tube, start.steps, evaluations, budget.share(STARTS_SECONDS))
            if len(entered):
                self._settle(entered[: count // 2], evaluations, budget.share(STARTS_SECONDS))

        def batch() -> Array:
            size = count if budget.remaining else FEWEST_RUNS
            states = stimuli.initial_states(self.problem, self.certificate, size, audit.rng)
            self._settle(states, evaluations, budget)
            return states

        first = batch()
        while audit.evaluations < evaluations and budget.remaining:
            batch()
        self._against_the_mpc(first)

        self.settled.is_undecided = not self.settled.cases
        self.settled.remark = f"{self.settled.cases:,} trajectories settled within {self.longest:,} steps"
        if unfinished := audit.trajectories - self.settled.cases:
            self.settled.remark += f"; {unfinished:,} were still on their way when the run ended"

    def _approach(self, tube: Tube, most_steps: int, evaluations: int, budget: Budget) -> Array:
        """Follows runs from the starts through the tube, and gives the states at which they enter the region."""
        audit, problem, certificate = self.audit, self.problem, self.certificate
        count = max(FEWEST_RUNS, int(STARTS_EVALUATIONS * evaluations / (most_steps + 1)))
        starts = stimuli.box_states(start_box(certificate), count, audit.rng)
        audit.offer(starts)
        runs, entered = audit.runs(starts), []
        signals = np.vstack([np.eye(problem.states), problem.output_rows])

        def where(i: int) -> str:
            return f"at x = {shown(runs.states[i])}, step {runs.steps}"

        for step in runs.counting(most_steps + 1, budget):
            inside = np.asarray(np.isfinite(runs.states).all(axis=1))
            inside[inside] = (
                region_cost(problem, certificate, runs.states[inside]) <= certificate.region.level
            )
            entered.append(runs.states[inside])
            runs.keep(~inside)
            values = runs.states @ signals.T
            audit.promised["tube"].add(
                ((values >= tube.lower[step]) & (values <= tube.upper[step])).all(axis=1), where
            )
            audit.promised["arrival"].cases += len(entered[-1])
            if step == most_steps:
                audit.promised["arrival"].add(np.zeros(len(runs.going)), where)
            elif len(runs.going):
                audit.record(runs.step(), on_the_way=True)
        return np.vstack(entered)

    def _settle(self, states: Array, evaluations: int, budget: Budget) -> None:
        """Follows a run from each state until it dwells in the box, stops approaching it, or runs away."""
        runs, self.audit.trajectories = self.audit.runs(states), self.audit.trajectories + len(states)
        inside_for, cost = np.zeros(len(states), np.int64), np.full(len(states), np.inf)
        for _ in runs.counting(MOST_STEPS, budget):
            self.audit.record(runs.step())
            sizes = np.abs(runs.deviation)
            inside_for = np.where((sizes <= self.box).all(axis=1), inside_for + 1, 0)
            is_stuck = ~np.asarray((sizes <= RUN_AWAY * self.box).all(axis=1))
            if runs.steps % self.patience == 0 and not is_stuck.all():
                earlier, cost = cost, np.full(len(sizes), np.inf)
                cost[~is_stuck] = region_cost(self.problem, self.certificate, runs.states[~is_stuck])
                is_stuck |= (inside_for == 0) & (cost >= earlier)
            goes_on = ~is_stuck & (inside_for < self.dwell)
            self._note_ends(~is_stuck[~goes_on], runs.states[~goes_on])
            if runs.evaluations > MOST_OVERRUN * evaluations:
                goes_on[np.flatnonzero(goes_on)[LAST_FEW:]] = False
            inside_for, cost = inside_for[goes_on], cost[goes_on]
            runs.keep(goes_on)
        self.longest = max(self.longest, runs.steps)

    def _note_ends(self, has_settled: NDArray[np.bool_], states: Array) -> None:
        self.settled.add(has_settled, lambda i: f"at x = {shown(states[i])}, where it stays outside")

    def _against_the_mpc(self, states: Array) -> None:
        """The error route's bound, against an MPC that shares no code with the proof."""
        tally, proved = self.audit.promised.get("worst_case_error"), self.certificate.worst_case_error
        if tally and proved:
            optimal = ReferenceMpc(self.problem.design)(states)
            ours = self.audit.code.program.controller(states)
            error = np.linalg.norm(ours - optimal, float(self.certificate.norm), axis=1)
            tally.add(
                error <= proved.upper + QP_TOLERANCE * np.nanmax(np.abs(optimal), initial=0.0),
                lambda i: f"at x = {shown(states[i])}: {above(error[i], proved.upper)}",
            )
