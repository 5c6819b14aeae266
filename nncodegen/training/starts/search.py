"""The design loop for a box of starts: add bends, imitate, tune, forecast the proof, and prove."""

import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from nncodegen.model import Controller, Norm, Problem
from nncodegen.mpc.viability import is_lost, viable_share
from nncodegen.prove.proof import certify
from nncodegen.training.designed import GRACE_SECONDS, LATE_SECONDS, Designed, unfitted
from nncodegen.training.record import Goal, Stop, Training
from nncodegen.training.sizes import Sizes
from nncodegen.training.starts.bends import Bends
from nncodegen.training.starts.course import FIRST_RUNS, Course
from nncodegen.training.starts.growth import Growth
from nncodegen.training.starts.imitation import Imitation
from nncodegen.training.starts.judge import WITHIN_REACH, Attempt, StartJudge
from nncodegen.training.starts.tuning import Tuning
from nncodegen.verify.query import Budget
from nncodegen.verify.search.subdivision import part_of

QUICKEST_PROOF, QUICK_PROOF = 0.005, 0.1
"""A law is proved at once if that is forecast to take this share of the most work. It doubles from the first figure to
the second with each law that might be proved, since tuning again often costs less than a slow proof."""
FORECAST_ERROR = 2.0
"""That proof is given up after this many times as much."""
PATIENCE = 3
"""After this many sizes that meet the goals with a slower proof, or that get no nearer to them, the best is proved."""
PROGRESS = 0.9
TUNING_ROUNDS, MOST_TUNINGS, MOST_CAUTION = 4, 6, 7
WEIGHTS_PER_ROUND = 50
"""A larger law gets one more round of tuning for each so many weights."""
CHEAP, AFFORDABLE = 0.25, 0.9
"""Shares of the goal for the cost, below which it pays for two grades of caution, or for one."""
MOST_PROOFS, FAILED_REGIONS = 4, 2
FITTING_SHARE, QUICK_SHARE, PROOF_SHARE = 0.5, 0.6, 0.8
VIABLE_USAGE, VIABLE_CORNERS = 0.98, 6
"""Starts that are lost are given up: the box is scaled until its worst corners can keep this share of each limit."""


def _has_stalled(before: Attempt, now: Attempt) -> bool:
    """Whether this size is far from keeping the limits, or has only its cost left to mend and is not mending it."""
    return now.usage > WITHIN_REACH or (1 < PROGRESS * before.miss < now.miss and now.effort <= QUICK_PROOF)


def _further_caution(attempt: Attempt) -> int:
    """A law with no hope of a proof gets more, whatever that costs."""
    if attempt.miss < CHEAP:
        return 2
    return int(attempt.miss < AFFORDABLE or attempt.usage < 1 <= attempt.effort)


class _Search:
    def __init__(self, course: Course, sizes: Sizes, norm: Norm, budget: Budget, fitting: Budget) -> None:
        self.sizes, self.norm, self.budget, self.fitting = sizes, norm, budget, fitting
        imitation, self.tuning = Imitation(course), Tuning(course)
        self.judge, self.growth = (
            StartJudge(self.tuning, sizes, fitting),
            Growth(imitation, self.tuning, sizes, fitting),
        )
        self.attempts: list[Attempt] = []

    @property
    def best(self) -> Attempt:
        return min(self.attempts, key=lambda attempt: attempt.rank)

    @property
    def _has_no_region(self) -> bool:
        """Near the set point all laws are alike, so once a few have got no region, no other would."""
        failures = (
            each.proof.certificate.failure for each in self.attempts if each.proof and not each.certified
        )
        return sum(each is not None and each.condition != "starts" for each in failures) >= FAILED_REGIONS

    def _screen(self, bends: Bends) -> Attempt:
        self.attempts.append(self.judge.screen(bends, self.fitting))
        return self.attempts[-1]

    def _holds(self, attempt: Attempt) -> bool:
        quick = min(QUICK_PROOF, QUICKEST_PROOF * 2 ** sum(each.effort < 1 for each in self.attempts))
        if attempt.miss <= 1 and attempt.effort <= quick:
            self.judge.try_quickly(attempt, self.norm, quick * FORECAST_ERROR, self.budget.share(QUICK_SHARE))
        return attempt.certified

    def _settle(self, bends: Bends) -> bool:
        """Tunes one size for as long as that helps. Cost that is left under the goal is spent on caution.

        Says whether the search is over.
        """
        caution, before = 0, None
        for _ in range(MOST_TUNINGS):
            if not self.fitting.remaining:
                break
            bends = self.tuning.tuned(
                bends,
                TUNING_ROUNDS + bends.table.size // WEIGHTS_PER_ROUND,
                caution,
                self.fitting.named(f"tuning {bends.neurons}"),
            )
            if self._holds(attempt := self._screen(bends)) or self._has_no_region:
                return True
            if before is not None and _has_stalled(before, attempt):
                break
            caution, before = min(caution + _further_caution(attempt), MOST_CAUTION), attempt
        return False

    def run(self) -> Stop:
        if self.sizes.goals.hidden:
            while self.growth.grow(1 + len(self.growth.bends) // 2):
                pass
            if len(self.growth.bends):
                self._settle(self.growth.bends)
            return "done" if self.fitting.remaining else "time_limit"
        if self._holds(self._screen(self.growth.bends)):
            return "done"
        idle = 0
        while idle < PATIENCE and self.growth.grow(1 + len(self.growth.bends) // 4):
            before = self.best
            if self._settle(self.growth.bends):
                return "done"
            if before.effort < 1:
                idle = 0 if before.miss > 1 and self.best.miss < PROGRESS * before.miss else idle + 1
        if not self.fitting.remaining:
            return "time_limit"
        return "size_limit" if idle < PATIENCE else "done" if self.best.miss <= 1 else "stalled"

    def conclude(self) -> None:
        """Proves the most promising laws, until one is certified."""
        if not self.attempts or (self.sizes.goals.hidden and not len(self.growth.bends)):
            self._screen(self.growth.bends)
        for tried in range(0 if self._has_no_region else MOST_PROOFS):
            best = self.best
            if best.proof is not None or (tried and not (best.effort < 1 and self.budget.remaining)):
                break
            self.judge.prove(
                best, self.norm, self.budget if tried or best.effort >= 1 else self.budget.share(PROOF_SHARE)
            )


def _viable_course(problem: Problem, rng: np.random.Generator) -> Course:
    """For the starts or, if some are lost to every controller, for the largest part of their box that is not."""
    course = Course(problem, rng)
    if problem.is_uncertain:  # what the model cannot do, the true plant may
        return course
    starts = course.starts(FIRST_RUNS)
    runs = course.runs(course.taught, starts, steps=course.steps)
    visited, shares = np.isfinite(runs[..., 0]), np.zeros(runs.shape[:2])
    shares[visited] = (np.hstack([runs[visited], course.taught(runs[visited])]) @ course.limits.T).max(axis=1)
    usage = shares.max(axis=0)
    worst = [starts[i] @ course.shape.T for i in np.argsort(-usage)[:VIABLE_CORNERS] if usage[i] > 1]
    if not any(is_lost(problem.loop, start) for start in worst):
        return course
    anchor = part_of(course.box, 0.0)[0]
    scale = min(viable_share(problem.loop, anchor, start, VIABLE_USAGE) for start in worst)
    part = part_of(course.box, VIABLE_USAGE * scale) if scale else 0 * course.box
    return Course(replace(problem, start=problem.x_eq + part), rng)


def design_for_starts(sizes: Sizes, norm: Norm, seed: int, budget: Budget, settles: bool) -> Designed:
    """As `training.search.design`, for a problem with a box of starts."""
    started, problem, fitting = time.monotonic(), sizes.problem, budget.share(FITTING_SHARE)
    search: _Search | None = None
    stop: Stop = "time_limit"
    try:
        with fitting.named("sampling the MPC").enforced(LATE_SECONDS):
            search = _Search(
                _viable_course(problem, np.random.default_rng(seed)), sizes, norm, budget, fitting
            )
        if search is None:
            return unfitted(sizes, norm, seed, budget, started)
        stop = search.run()
        search.conclude()
    except KeyboardInterrupt:
        if search is None or not (settles and search.attempts):
            raise
        stop, search.budget = "interrupted", Budget.of(min(GRACE_SECONDS, budget.remaining), budget.listener)
        with suppress(KeyboardInterrupt):
            search.conclude()
    chosen = min(
        (each for each in search.attempts if each.proof), key=lambda each: each.rank, default=search.best
    )
    if chosen.controller.problem is not problem:
        chosen.controller = Controller(problem, chosen.controller.network)
        chosen.proof = certify(chosen.controller, sizes.format, norm, search.budget, designed=True)
    stable = chosen.proof is not None and chosen.proof.certificate.verdict == "exponentially_stable"
    wanted: dict[Goal, bool] = {
        "stability" if chosen.certified else "starts": not stable,
        "degradation": chosen.usage < 1 and chosen.miss > 1,
    }
    ranked = sorted(search.attempts, key=lambda each: each.rank, reverse=True)
    by_size = {each.controller.network.hidden: each for each in [*ranked, chosen]}
    training = Training(
        goals=sizes.goals,
        seed=seed,
        stop=stop,
        missed=[goal for goal, is_missed in wanted.items() if is_missed],
        target_level=search.growth.bends.course.level,
        chosen=search.judge.record(chosen, search.growth.imitation),
        candidates=[
            search.judge.record(by_size[hidden], search.growth.imitation) for hidden in sorted(by_size)
        ],
        seconds=round(time.monotonic() - started, 1),
    )
    return Designed(chosen.controller, chosen.proof, training)
