"""How far a law with a memory is from the goals: by runs, then by a forecast of its proof, and last by the proof."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, Controller, Norm
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.mpc.switching import Comparison, Scenario, mpc_law
from nncodegen.prove.failures import UnprovedError
from nncodegen.prove.methods import GOOD_MID_MOVE
from nncodegen.prove.proof import Proof, certify_by_passages
from nncodegen.prove.reachability.gate.search import FAIR_SHARE
from nncodegen.prove.reachability.prover import Prover, opening_of
from nncodegen.training.judge import STANDARD_ERRORS
from nncodegen.training.record import Candidate
from nncodegen.training.sizes import Sizes
from nncodegen.training.starts.bends import Bends
from nncodegen.training.starts.course import LOST
from nncodegen.training.starts.imitation import Imitation
from nncodegen.training.tracking.course import TrackingCourse
from nncodegen.verify.query import Budget

COST_RUNS, RANGE_RUNS, USAGE_RUNS = 200, 300, 2000
TIGHT, TAUGHT_RUNS = 0.975, 8
"""A law that uses more of a limit is compared with the teacher, on this many of its worst runs."""
EFFORT_WEIGHT, HOPELESS = 0.25, 1e4
"""A proof that needs k times the fair effort misses by k to that power. An endless forecast has the second k."""


@dataclass(eq=False)
class Attempt:
    """A law, and what is known of it.

    Args:
        usage: The largest share of a limit on runs from the starts and from rest.
        degradation: The mean extra cost on single steps, and its margin.
        is_tight: Whether that leaves next to no margin where the teacher leaves one.
        miss: Their sum over the goal, so at most 1 is good.
        mid_move: The mean extra cost where the reference changes in mid-move, with the gate.
        effort: The forecast work of its proof, as a share of the usual.
    """

    bends: Bends
    controller: Controller
    usage: float
    is_tight: bool = False
    degradation: tuple[float, float] | None = None
    miss: float = np.inf
    mid_move: float | None = None
    effort: float = np.inf
    prover: Prover | None = None
    fault: UnprovedError | None = None
    proof: Proof | None = None

    @property
    def certified(self) -> bool:
        return self.proof is not None and self.proof.certificate.certified

    @property
    def is_safe(self) -> bool:
        """As far as is known, it keeps the limits with a margin."""
        return self.usage < 1 and not self.is_tight and self.fault is None

    @property
    def shortfall(self) -> float:
        """1 if it meets every goal with a fair proof."""
        effort = np.clip(self.effort / FAIR_SHARE, 1.0, HOPELESS) ** EFFORT_WEIGHT
        return float(max(self.miss, 1.0) ** 2 * max((self.mid_move or 0.0) / GOOD_MID_MOVE, 1.0) * effort)

    @property
    def rank(self) -> tuple[float, ...]:
        """Less is better."""
        standing = 0 if self.certified else 1 if self.proof is None and self.is_safe else 2
        usage = self.usage if self.is_tight or self.usage >= 1 else TIGHT
        return standing, usage, self.shortfall, self.effort, self.bends.neurons, self.usage


class TrackingJudge:
    def __init__(self, course: TrackingCourse, sizes: Sizes, budget: Budget) -> None:
        self.course, self.sizes, loop = course, sizes, course.loop
        mpc, steps = (
            mpc_law(loop, ReferenceMpc(loop.mpc.design())),
            Scenario.single_steps(loop, COST_RUNS, course.rng),
        )
        self.single, self.changing = Comparison(steps, mpc, budget.proceed), None
        if loop.tracking.references:
            self.changing = Comparison(
                steps.with_changes(self.single.move_steps, course.rng), mpc, budget.proceed
            )

    def _is_tight(self, runs: Array) -> bool:
        course, loop = self.course, self.course.loop
        usage = loop.usage(runs, course.settled)
        worst = runs[0, np.argsort(-usage)[:TAUGHT_RUNS], : loop.parts.size]
        taught = loop.usage(loop.run(course.teacher_law, worst, course.steps), course.settled)
        return bool(1 - usage.max() < min(1 - TIGHT, (1 - taught.max()) / 2))

    def screen(self, bends: Bends) -> Attempt:
        course, loop, goal = self.course, self.course.loop, self.sizes.goals.max_degradation
        runs = course.runs(bends, course.starts(RANGE_RUNS), steps=2 * course.steps)
        controller = Controller(course.problem, bends.network(runs[np.isfinite(runs[..., 0])]))
        law, needed = loop.law_of(controller), course.needed[:USAGE_RUNS]
        runs = loop.run(law, needed, 2 * course.steps, loop.signs(len(needed), course.rng))
        attempt = Attempt(bends, controller, float(np.nan_to_num(loop.usage(runs).max(), nan=np.inf)))
        if TIGHT < attempt.usage < 1:
            attempt.is_tight = self._is_tight(runs)
        if attempt.usage < LOST:
            extra, attempt.miss = self.single.extra(self.single.scenario.run(law, self.single.steps)), 0.0
            if len(extra) and self.single.is_complete:
                attempt.degradation = (
                    float(extra.mean()),
                    STANDARD_ERRORS * float(extra.std() / np.sqrt(len(extra))),
                )
                attempt.miss = max(0.0, sum(attempt.degradation)) / goal if goal else 0.0
        return attempt

    def forecast(self, attempt: Attempt, budget: Budget) -> None:
        try:
            prover = Prover(attempt.controller, self.sizes.format, budget, designed=True)
            attempt.effort, program = prover.forecast(budget)
        except UnprovedError as fault:
            attempt.fault = fault
            return
        attempt.prover, changing = prover, self.changing
        if changing and changing.is_complete and changing.kept.any():
            runs = changing.scenario.run(prover.survey.law, changing.steps, opening_of(program))
            attempt.mid_move = float(changing.extra(runs).mean())

    def prove(self, attempt: Attempt, norm: Norm, budget: Budget) -> None:
        def prover() -> Prover:
            if attempt.fault and attempt.fault.condition != "time limit":
                raise attempt.fault
            return attempt.prover or Prover(attempt.controller, self.sizes.format, budget, designed=True)

        attempt.proof = certify_by_passages(attempt.controller, self.sizes.format, norm, budget, prover)
        program, changing = attempt.proof.program, self.changing
        if program and changing and changing.is_complete and changing.kept.any():
            law = self.course.loop.law_of(attempt.controller)
            attempt.mid_move = float(
                changing.extra(changing.scenario.run(law, changing.steps, opening_of(program))).mean()
            )

    def record(self, attempt: Attempt, imitation: Imitation) -> Candidate:
        course, hidden = self.course, attempt.controller.network.hidden
        errors = np.clip(attempt.bends(imitation.states), *course.bounds(imitation.states)) - imitation.inputs
        return Candidate(
            hidden=hidden,
            flash_bytes=self.sizes.flash(hidden),
            sampled_error=float(np.abs(errors * course.scale).max()),
            degradation=attempt.degradation[0] if attempt.degradation else None,
            degradation_margin=attempt.degradation[1] if attempt.degradation else None,
            verdict=attempt.proof.certificate.verdict if attempt.proof else None,
            limit_usage=min(attempt.usage, LOST),
            mid_move_degradation=attempt.mid_move,
        )
