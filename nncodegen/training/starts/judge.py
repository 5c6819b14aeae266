"""How far a law is from the goals: by runs, then by a forecast of its proof, and last by the proof itself."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from nncodegen.arithmetic.lowering import lower_to
from nncodegen.model import Array, Controller, Norm
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.prove.failures import UnprovedError
from nncodegen.prove.proof import Proof, certify, certify_by_passages
from nncodegen.prove.reachability.basin import GRIDS
from nncodegen.prove.reachability.plant_prover import UncertainProver
from nncodegen.prove.reachability.to_region import Approach, visited_states
from nncodegen.training.degradation import Baseline
from nncodegen.training.designed import LATE_SECONDS
from nncodegen.training.judge import STANDARD_ERRORS
from nncodegen.training.record import Candidate
from nncodegen.training.sizes import Sizes
from nncodegen.training.starts.bends import Bends
from nncodegen.training.starts.course import LOST
from nncodegen.training.starts.imitation import Imitation
from nncodegen.training.starts.tuning import Tuning
from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.number_formats import number_format
from nncodegen.verify.query import Budget
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.forecast import forecast
from nncodegen.verify.search.subdivision import usual_work

COST_STARTS, RANGE_RUNS = 300, 300
MOST_UNPROVED = 400
WITHIN_REACH = 1.3
"""A law is worth tuning while its runs use less than this share of a limit."""


@dataclass(eq=False)
class Attempt:
    """A law, and what is known of it.

    Args:
        usage: The largest share of a limit that a run was found to use.
        degradation: The mean extra cost and its margin.
        miss: Their sum over the goal, so at most 1 is good.
        effort: The forecast work of its proof, as a share of the most that a proof may take.
        most_work: That most, in steps of cells.
        prover: For an uncertain plant, what the forecast has already found.
    """

    bends: Bends
    controller: Controller
    usage: float
    degradation: tuple[float, float] | None = None
    miss: float = np.inf
    effort: float = np.inf
    most_work: float = np.inf
    prover: UncertainProver | None = None
    proof: Proof | None = None

    @property
    def certified(self) -> bool:
        return self.proof is not None and self.proof.certificate.certified

    @property
    def rank(self) -> tuple[float, ...]:
        """Less is better: a proof or the hope of one, the limits, the cost, and the size."""
        standing = 0 if self.certified else 1 if self.proof is None and self.effort < 1 else 2
        stable = self.proof is None or self.proof.certificate.verdict == "exponentially_stable"
        return (
            standing,
            not stable,
            max(self.usage, 1.0),
            max(self.miss, 1.0),
            self.effort,
            self.bends.neurons,
        )


class StartJudge:
    def __init__(self, tuning: Tuning, sizes: Sizes, budget: Budget) -> None:
        self.course, self.tuning, self.sizes, self.problem = (
            tuning.course,
            tuning,
            sizes,
            tuning.course.problem,
        )
        starts = self.problem.x_eq + self.course.rng.uniform(
            self.course.box[0], self.course.box[1], (COST_STARTS, self.problem.states)
        )
        self.baseline = Baseline(self.problem, ReferenceMpc(self.problem.design), starts, budget)

    def _visited(self, bends: Bends, count: int) -> Array:
        runs = self.course.runs(bends, self.course.starts(count), steps=2 * self.course.steps)
        return np.asarray(runs[np.isfinite(runs[..., 0])])

    def screen(self, bends: Bends, budget: Budget) -> Attempt:
        """Each figure is only measured if those before it leave hope."""
        controller = Controller(self.problem, bends.network(self._visited(bends, RANGE_RUNS)))
        attempt, goal = (
            Attempt(bends, controller, self.tuning.worst_starts(bends)[1]),
            self.sizes.goals.max_degradation,
        )
        if attempt.usage < WITHIN_REACH:
            found = self.baseline.degradation(controller, budget)
            attempt.degradation = (found[0], STANDARD_ERRORS * found[1]) if found else None
            attempt.miss = max(0.0, sum(attempt.degradation)) / goal if attempt.degradation and goal else 0.0
        if attempt.usage < 1:
            with suppress(FormatError, UnprovedError), budget.enforced(LATE_SECONDS):
                effort = self._uncertain_effort if self.problem.is_uncertain else self._effort
                attempt.effort, attempt.most_work = effort(attempt, budget)
        return attempt

    def _effort(self, attempt: Attempt, budget: Budget) -> tuple[float, float]:
        """The target is where the linear law meets no limit, which the certified region is taken to hold."""
        controller, P, level = attempt.controller, solve_lqr(self.problem.design).P, self.course.level
        domain, numbers = Domain.ellipsoid(self.problem.x_eq, P, level), number_format(self.sizes.format)
        program = lower_to(controller, numbers, domain, budget, visited=visited_states(controller)).program
        approach = Approach(program, P / (2 * level))
        most_work = usual_work(approach.follower)
        found = forecast(
            approach.follower, approach.box[:1], approach.box[1:], most_work, self.course.rng, budget
        )
        self._learn(found.hardest)
        return found.work / most_work, most_work

    @np.errstate(all="ignore")
    def _uncertain_effort(self, attempt: Attempt, budget: Budget) -> tuple[float, float]:
        attempt.prover = prover = UncertainProver(
            attempt.controller, self.sizes.format, budget, designed=True
        )
        if prover.fault:
            assert prover.fault.witness is not None
            self._learn(prover.fault.witness[None] - self.problem.x_eq)
            return np.inf, np.inf
        way, source = prover.ease(budget, GRIDS[:-1]), prover.code.start_set()
        self._learn(way.hardest[:, source.constants :])
        return way.effort, usual_work(way.destination.follower(prover.code, source))

    def _learn(self, deviations: Array) -> None:
        states = np.clip(deviations, *self.course.box) @ self.course.unshape.T
        self.tuning.unproved = np.vstack([self.tuning.unproved, states])[-MOST_UNPROVED:]

    def prove(self, attempt: Attempt, norm: Norm, budget: Budget) -> None:
        """Starts that stay open go back into training."""
        if prover := attempt.prover:
            attempt.proof = certify_by_passages(
                attempt.controller, self.sizes.format, norm, budget, lambda: prover
            )
        else:
            attempt.proof = certify(attempt.controller, self.sizes.format, norm, budget, designed=True)
        if attempt.proof.open_starts is not None:
            self._learn(attempt.proof.open_starts - self.problem.x_eq)

    def try_quickly(self, attempt: Attempt, norm: Norm, effort: float, budget: Budget) -> None:
        """A proof with this share of the most work. One that the starts defeat only corrects the forecast."""
        budget, watch = replace(budget, nodes=effort * attempt.most_work).watched()
        self.prove(attempt, norm, budget)
        start = attempt.proof.certificate.start if attempt.proof else None
        cause = start.shortfall.cause if start and start.shortfall else None
        if cause or (watch.ran_out and not attempt.certified):
            attempt.proof, attempt.effort = None, 2 * effort if cause in (None, "unfinished") else np.inf

    def record(self, attempt: Attempt, imitation: Imitation) -> Candidate:
        certificate, course = attempt.proof.certificate if attempt.proof else None, self.course
        errors = np.clip(attempt.bends(imitation.states), course.low, course.high) - imitation.inputs
        return Candidate(
            hidden=attempt.controller.network.hidden,
            flash_bytes=self.sizes.flash(attempt.controller.network.hidden),
            sampled_error=float(np.abs(errors * course.scale).max()),
            degradation=attempt.degradation[0] if attempt.degradation else None,
            degradation_margin=attempt.degradation[1] if attempt.degradation else None,
            verdict=certificate.verdict if certificate else None,
            level=certificate.region.level if certificate and not self.problem.is_uncertain else None,
            limit_usage=min(attempt.usage, LOST),
        )
