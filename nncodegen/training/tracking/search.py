"""The design loop for a controller with a memory: add bends, imitate, tune with ever more caution, and prove."""

import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from nncodegen.model import Norm
from nncodegen.prove.reachability.memory_failures import lost_start
from nncodegen.training.designed import GRACE_SECONDS, LATE_SECONDS, Designed, unsampled
from nncodegen.training.record import MID_MOVE_DEGRADATION, Goal, Stop, Training
from nncodegen.training.sizes import Sizes
from nncodegen.training.starts.bends import Bends
from nncodegen.training.starts.growth import Growth
from nncodegen.training.starts.imitation import Imitation
from nncodegen.training.starts.search import MOST_CAUTION, PROGRESS, TUNING_ROUNDS, WEIGHTS_PER_ROUND
from nncodegen.training.starts.tuning import Tuning
from nncodegen.training.tracking.course import TrackingCourse
from nncodegen.training.tracking.judge import Attempt, TrackingJudge
from nncodegen.verify.query import Budget

PATIENCE, MOST_FAILURES = 2, 6
"""The search ends after that many sizes that get no nearer to the goals, or this many if none keeps the limits."""
MILD_GRADES = 3
FAR = 2.0
"""A law whose extra cost is this many times the goal gets no forecast."""
FITTING_SHARE, PROOF_SHARE, MOST_PROOFS = 0.5, 0.7, 3
LOST_RUNS = 400


class _Search:
    def __init__(self, course: TrackingCourse, sizes: Sizes, fitting: Budget) -> None:
        self.course, self.sizes, self.fitting, self.tuning = course, sizes, fitting, Tuning(course)
        self.growth, self.judge = (
            Growth(Imitation(course), self.tuning, sizes, fitting),
            TrackingJudge(course, sizes, fitting),
        )
        self.attempts: list[Attempt] = []

    @property
    def best(self) -> Attempt:
        return min(self.attempts, key=lambda attempt: attempt.rank)

    def _screen(self, bends: Bends) -> Attempt:
        self.attempts.append(self.judge.screen(bends))
        return self.attempts[-1]

    def _is_good(self, attempt: Attempt) -> bool:
        if attempt.is_safe and attempt.miss <= FAR:
            self.judge.forecast(
                attempt, self.fitting.named(f"forecasting the proof of {attempt.bends.neurons}")
            )
        return attempt.prover is not None and attempt.shortfall <= 1

    def _tuned(self, bends: Bends) -> Iterator[Attempt]:
        """With ever more caution, for as long as the cost and the limits allow."""
        rounds = TUNING_ROUNDS + int(len(bends) * self.course.seen.sum()) // WEIGHTS_PER_ROUND
        for caution in range(MOST_CAUTION):
            if not self.fitting.remaining:
                return
            bends = self.tuning.tuned(bends, rounds, caution, self.fitting.named(f"tuning {bends.neurons}"))
            yield (attempt := self._screen(bends))
            if caution and (attempt.miss > 1 or attempt.usage >= 1):
                return

    def _settle(self, bends: Bends) -> bool:
        """Cost that is left under the goal is spent on a wider margin, which makes the proof far quicker.

        A forecast takes longer than all the tuning, so only a mild grade and then the most cautious get one.
        """
        grades = self._tuned(bends)
        for batch in (islice(grades, MILD_GRADES), grades):
            safe = [each for each in batch if each.is_safe]
            if safe and self._is_good(min(reversed(safe), key=lambda each: max(each.miss, 1.0))):
                return True
        return False

    def _is_hopeless(self) -> bool:
        """Whether some start is lost to every controller."""
        loop, starts = self.course.loop, self.course.loop.starts(LOST_RUNS, self.course.rng)
        usage = loop.usage(loop.run(self.course.teacher_law, starts, self.course.steps), settled=-1)
        self.attempts[-1].fault = lost_start(loop, starts[np.argsort(-usage)[: np.count_nonzero(usage > 1)]])
        return self.attempts[-1].fault is not None

    def run(self) -> Stop:
        growth, linear = self.growth, self._screen(self.growth.bends)
        if self._is_hopeless():
            return "done"
        if self.sizes.goals.hidden:
            while growth.grow(1 + len(growth.bends) // 2):
                pass
            if len(growth.bends):
                self.attempts.clear()
                self._screen(growth.bends)
                self._settle(growth.bends)
            return "done" if self.fitting.remaining else "time_limit"
        if linear.miss <= 1 and self._is_good(linear):
            return "done"
        idle = 0
        while idle < (PATIENCE if self.best.is_safe else MOST_FAILURES) and growth.grow(
            1 + len(growth.bends) // 3
        ):
            before = self.best
            if self._settle(growth.bends):
                return "done"
            is_better = self.best.rank[:2] < (before.rank[0], PROGRESS * before.rank[1])
            idle = 0 if is_better or self.best.shortfall < PROGRESS * before.shortfall else idle + 1
        if not self.fitting.remaining:
            return "time_limit"
        return "size_limit" if idle < PATIENCE else "done" if self.best.miss <= 1 else "stalled"

    def conclude(self, norm: Norm, budget: Budget) -> None:
        """Proves the most promising laws, until one is certified."""
        for tried in range(MOST_PROOFS):
            best = self.best
            if best.proof is not None or (tried and not (best.is_safe and budget.remaining)):
                break
            self.judge.prove(
                best, norm, budget.share(PROOF_SHARE) if len(self.attempts) > 1 and not tried else budget
            )


def design_with_memory(sizes: Sizes, norm: Norm, seed: int, budget: Budget, settles: bool) -> Designed:
    """As `training.search.design`."""
    started, fitting = time.monotonic(), budget.share(FITTING_SHARE)
    search: _Search | None = None
    stop: Stop = "time_limit"
    try:
        with budget.named("sampling the MPC").enforced(LATE_SECONDS):
            search = _Search(TrackingCourse(sizes.problem, np.random.default_rng(seed)), sizes, fitting)
        if search is None:
            raise unsampled(sizes.problem)
        stop = search.run()
        search.conclude(norm, budget)
    except KeyboardInterrupt:
        if search is None or not (settles and search.attempts):
            raise
        stop = "interrupted"
        with suppress(KeyboardInterrupt):
            search.conclude(norm, Budget.of(min(GRACE_SECONDS, budget.remaining), budget.listener))
    chosen = min(
        (each for each in search.attempts if each.proof), key=lambda each: each.rank, default=search.best
    )
    stable = chosen.proof is not None and chosen.proof.certificate.verdict == "exponentially_stable"
    wanted: dict[Goal, bool] = {
        "stability" if chosen.certified else "starts": not stable,
        "degradation": chosen.usage < 1 and chosen.miss > 1,
        "mid_move": chosen.certified
        and search.judge.changing is not None
        and (chosen.mid_move is None or chosen.mid_move > MID_MOVE_DEGRADATION),
    }
    ranked = sorted(search.attempts, key=lambda each: each.rank, reverse=True)
    by_size = {each.controller.network.hidden: each for each in [*ranked, chosen]}
    training = Training(
        goals=sizes.goals,
        seed=seed,
        stop=stop,
        missed=[goal for goal, is_missed in wanted.items() if is_missed],
        target_level=0.0,
        chosen=search.judge.record(chosen, search.growth.imitation),
        candidates=[
            search.judge.record(by_size[hidden], search.growth.imitation) for hidden in sorted(by_size)
        ],
        seconds=round(time.monotonic() - started, 1),
    )
    return Designed(chosen.controller, chosen.proof, training)
