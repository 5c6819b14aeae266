"""The design for a region: sample, fit, verify, feed the witnesses back, and grow only when that is not enough."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.prove.lyapunov.effort import can_lift, has_slow_solves, prefers_lifting
from nncodegen.training.designed import user_states
from nncodegen.training.lyapunov.judge import Judge, RegionAttempt
from nncodegen.training.lyapunov.provable import easier_to_prove, kink_network, provable_cost
from nncodegen.training.lyapunov.settings import Judging, Sampling, Searching
from nncodegen.training.lyapunov.student import Student
from nncodegen.training.lyapunov.teacher import Teacher
from nncodegen.training.record import Goal, Stop
from nncodegen.training.search import LATE_SECONDS, Gain, Search
from nncodegen.training.weights import Shape, Weights, shape_of
from nncodegen.verify.query import Budget


def _promise(attempt: RegionAttempt) -> tuple[float, float]:
    """Less is better, as a start for further fitting."""
    return attempt.worst, attempt.error


class LyapunovSearch(Search[RegionAttempt]):
    """`widest` has, for each depth, the widest network that was grown, and `leader` is the best of the growth."""

    fitting_share, patience = Searching.FITTING_SHARE, Searching.PATIENCE
    leader: RegionAttempt

    @staticmethod
    def samples(
        problem: Problem, count: int, rng: np.random.Generator, budget: Budget
    ) -> tuple[Array, Array]:
        """So many over the region, or fewer with little time."""
        teacher = Teacher(problem, rng, budget)
        affordable = teacher.affordable(count, Sampling.SMALLEST_POOL)
        drawn = teacher.draw(count if math.isinf(budget.deadline) else affordable)
        states = user_states(problem, problem.x_eq + drawn.states @ teacher.shape.T)
        return states, problem.u_eq + drawn.inputs * teacher.scale

    def prepare(self) -> None:
        """Also finds the level to aim at."""
        teacher = Teacher(self.problem, self.rng, self.budget.named("sampling the MPC"))
        self.student, self.target_level = Student(teacher, self.norm, self.fitting), teacher.level
        self.judge = Judge(self.student, self.goals, self.format)
        self.widest: dict[int, RegionAttempt] = {}
        self.is_cautious, self.has_many_states = False, prefers_lifting(self.problem.design)

    def _announce(self, hidden: Shape) -> None:
        self.student.budget = self.fitting.named(f"fitting {','.join(map(str, hidden))}")

    def _round(self, weights: Weights, steps: int | None = None) -> RegionAttempt:
        self._announce(shape_of(weights))
        return self.keep(self.judge.screen(self.student.round(weights, steps)))

    def _grown(self, weights: Weights, hidden: Shape) -> Weights:
        self._announce(hidden)
        return self.student.grown(weights, hidden)

    def _prove(self, attempt: RegionAttempt, share: float = Searching.PROOF_SHARE) -> None:
        self.judge.prove(attempt, self.budget.share(share))

    def _proved(self, attempt: RegionAttempt) -> bool:
        """Whether every goal is proved or measured to be met. Only what the samples pass goes to the verifier."""
        if not attempt.missed and attempt.proof is None and self.has_time:
            self._prove(attempt)
        return attempt.certified and not attempt.missed

    def _holds(self, attempt: RegionAttempt) -> bool:
        return self._proved(attempt) if self.is_cautious else not attempt.missed

    def _merit(self, attempt: RegionAttempt) -> tuple[float, ...]:
        return not self._holds(attempt), *_promise(attempt)

    def _settle(self, weights: Weights) -> RegionAttempt:
        """A few rounds at one size, while it is within reach of the goals."""
        tried = [self._round(weights)]
        while not self._holds(tried[-1]) and self.has_time and len(tried) < Searching.SETTLING_ROUNDS:
            best, proofs = min(tried, key=_promise), sum(each.proof is not None for each in tried)
            if proofs > 1 or (len(tried) > 1 and best.worst > Searching.WITHIN_REACH):
                break
            tried.append(self._round(self.student.renewed(best.weights) if len(tried) > 1 else best.weights))
        return min(tried, key=self._merit)

    def _shrunk(self, best: RegionAttempt) -> RegionAttempt:
        while self.has_time and (weights := self.student.shrunk(best.weights)):
            if not self._holds(smaller := self._settle(weights)):
                break
            best = smaller
        return best

    def _made_provable(self, weights: Weights) -> RegionAttempt:
        """Proves these weights, once they have been moved to suit the lifted proof."""
        attempt = self._round(easier_to_prove(self.student, weights), steps=0)
        self._prove(attempt, Searching.LIFTED_PROOF_SHARE)
        return attempt

    def _is_out_of_reach(self, neurons: int) -> bool:
        if self.goals.max_error is not None or not (
            self.has_many_states or has_slow_solves(self.problem.design)
        ):
            return False
        per_state, miss = Searching.OUT_OF_REACH if self.has_many_states else Searching.FAR_OUT_OF_REACH
        return neurons >= per_state * self.problem.states and self.leader.worst > miss

    def _sizes(self) -> Iterator[Gain]:
        """Widens one hidden layer, and also two once that slows."""
        neurons, is_deep = max(sum(each.hidden) for each in self.widest.values()), 2 in self.widest
        while not self._is_out_of_reach(neurons):
            neurons += max(Searching.LEAST_GROWTH, neurons // Searching.GROWTH)
            before, grew = self.leader.worst, False
            for layers in (1, 2) if is_deep else (1,):
                hidden, widest = self.sizes.shape(neurons, layers), self.widest.get(layers)
                if hidden and (widest is None or sum(hidden) > sum(widest.hidden)):
                    start = widest.weights if widest else self.student.start(hidden)
                    self.widest[layers], grew = self._settle(self._grown(start, hidden)), True
                    self.leader = min(self.leader, self.widest[layers], key=self._merit)
                    if self._holds(self.leader):
                        yield "enough"
            if not grew and is_deep:
                return
            is_progress = self.leader.worst < Searching.GROWTH_PROGRESS * before
            is_wide = neurons >= Searching.DEEP_PER_STATE * self.problem.states + Searching.DEEP_NEURONS
            is_deep |= not grew or (is_wide and not is_progress)
            if is_progress:
                yield "progress"
            else:
                yield "nothing" if neurons > Searching.SMALL * self.sizes.least else "too early"
        yield "hopeless"

    def _grow_leader(self) -> Stop:
        self.leader = min(self.widest.values(), key=self._merit)
        return "done" if self._holds(self.leader) else self.grow(self._sizes())

    def _fit_larger(self) -> None:
        attempt = self.widest[1]
        while self.has_time and (neurons := sum(attempt.hidden)) < Searching.SHOWN_NEURONS:
            more = max(Searching.LEAST_GROWTH, 2 * neurons // Searching.GROWTH)
            hidden = self.sizes.shape(neurons + more, 1)
            if hidden is None or hidden == attempt.hidden:
                break
            attempt = self._round(self._round(self._grown(attempt.weights, hidden)).weights)

    def _smallest(self) -> Stop:
        """Grows until the samples pass, shrinks while they do, and proves the result.

        If that proof falls short, the search goes on with a proof for every network that the samples pass.
        """
        for self.is_cautious in (False, True):
            if (stop := self._grow_leader()) != "done":
                return stop
            if self._proved(self._shrunk(self.leader)):
                break
        if self.request.fits_larger:
            self._fit_larger()
        return "done" if self.has_time else "time_limit"

    def _most_provable(self) -> Stop:
        """For many states, where the proof and not the fit limits the region. It proves at most two networks."""
        if (stop := self._grow_leader()) == "done":
            attempt = self._made_provable(self._shrunk(self.leader).weights)
            if attempt.certified and not {"stability", "region"} & set(attempt.missed):
                return "done"
        if self.has_time and (hidden := self.sizes.shape(Searching.KINK_NEURONS, 1)):
            kinks = self._round(kink_network(self.student, hidden[0]), steps=0)
            start = kinks if stop == "done" else min(kinks, self.widest[1], key=_promise)
            if not self._made_provable(start.weights).missed:
                return "done"
        return "time_limit" if not self.has_time else "size_limit" if stop == "size_limit" else "proof_limit"

    def find_size(self) -> Stop:
        """Starts with the linear law."""
        self.widest[1] = self._round(self.student.start((self.sizes.least,)), steps=0)
        return self._most_provable() if self.has_many_states else self._smallest()

    def fit_shape(self, hidden: Shape) -> None:
        """Rounds until the error stops falling or meets a goal that was set for it, which doubles their number."""
        best, idle = self._round(self._grown(self.student.start(hidden), hidden)), 0
        has_goal = self.goals.max_error is not None
        effort = 2 if has_goal else 1
        horizon = provable_cost(self.student.teacher).horizon if self.has_many_states else None
        lifts = horizon is not None and can_lift(best.controller, horizon)
        for _ in range(effort * Searching.MOST_ROUNDS):
            if not self.has_time or (has_goal and self._proved(best)):
                break
            if idle >= effort * Searching.IDLE_ROUNDS:
                if best.proof is not None or lifts:
                    break
                sampled, idle = best.error, 0
                self._prove(best)
                if not best.missed and best.error < Searching.NOTHING_NEW * sampled:
                    break
            renews = idle % Searching.RENEWED_EVERY == 1
            attempt = self._round(self.student.renewed(best.weights) if renews else self.attempts[-1].weights)
            idle = 0 if attempt.error < Searching.ROUND_PROGRESS * best.error else idle + 1
            best = min(best, attempt, key=_promise)
        if self.has_time and lifts and not (best.certified and "region" not in best.missed):
            self._made_provable(best.weights)
        elif self.has_time and best.proof is None:
            self._prove(best)

    def conclude(self) -> None:
        """If no network holds, the most promising ones that were never proved get their turn."""
        if any(each.certified and (self.has_many_states or not each.missed) for each in self.attempts):
            return
        waiting = sorted((each for each in self.attempts if each.proof is None), key=lambda each: each.rank)
        for place, attempt in enumerate(waiting):
            if place >= Searching.LAST_PROOFS and attempt is not self.attempts[0]:
                continue
            if self.best.certified and self.best.misses <= attempt.misses:
                break
            if not self.budget.remaining and any(each.proof for each in self.attempts):
                break
            with self.budget.enforced(LATE_SECONDS):
                self._prove(attempt)

    def choose(self, attempts: list[RegionAttempt]) -> RegionAttempt:
        """The smallest of those that miss the same goals as the best, and by about as much."""
        best = super().choose(attempts)
        steps = {
            goal: Judging.REGION_STEP if goal == "region" else Judging.OTHER_STEP for goal in best.missed
        }
        allowed = {goal: best.excess[goal] * (1 + step) for goal, step in steps.items()}

        def is_as_good(attempt: RegionAttempt) -> bool:
            is_within = all(attempt.excess[goal] <= allowed.get(goal, 1.0) for goal in attempt.missed)
            return attempt.certified and is_within

        return min(filter(is_as_good, attempts), key=lambda each: (sum(each.hidden), each.rank), default=best)

    def missed(self, chosen: RegionAttempt) -> list[Goal]:
        """Samples say nothing of stability."""
        return chosen.missed if chosen.proof else ["stability", *chosen.missed]

    def figures(self, attempt: RegionAttempt) -> dict[str, Any]:
        """Its distance from the MPC, and its region."""
        certificate = attempt.proof.certificate if attempt.proof else None
        error = certificate.worst_case_error if certificate else None
        return {
            "sampled_error": attempt.error,
            "proved_error": error.upper if error else None,
            "region_share": 1 / attempt.excess["region"],
            "level": certificate.region.level if certificate else None,
        }
