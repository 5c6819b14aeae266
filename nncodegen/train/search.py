"""The design loop: sample, fit, verify, feed the witnesses back, and grow only when that is not enough."""

import time
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from nncodegen.certify import Proof
from nncodegen.model import Controller, Problem
from nncodegen.train.judge import Entry, Judge
from nncodegen.train.record import Candidate, Goals, Stop, Training
from nncodegen.train.sizes import Sizes
from nncodegen.train.student import Student
from nncodegen.train.teacher import Teacher
from nncodegen.train.weights import Shape, Weights, shape_of
from nncodegen.verify.query import Budget, Norm

STEPS = 25
PATIENCE = 4
"""How many sizes, or rounds at one size, may pass without progress."""
MOST_ROUNDS = 12
GRACE_SECONDS = 30.0
"""For the proof of the best network after an interrupt."""
SURVEYED_NEURONS = 24


@dataclass(frozen=True)
class Designed:
    """The chosen network. It has no proof only if that was interrupted."""

    controller: Controller
    proof: Proof | None
    training: Training


def _rank(entry: Entry) -> tuple[float, ...]:
    """Less is better: stability, then the region, then the other goals, and only then the size."""

    def coarse(ratio: float, step: float) -> float:
        return float(np.ceil(np.log(max(ratio, 1.0)) / step))

    others = max(entry.excess["error"], entry.excess["degradation"])
    standing = 0 if entry.certified else 1 if entry.proof is None else 2
    stable, region = entry.excess.get("stability", 0.0), coarse(entry.excess["region"], 0.03)
    return standing, stable, region, coarse(others, 0.1), sum(entry.hidden), entry.error


def _promise(entry: Entry) -> tuple[float, float]:
    return entry.worst, entry.error


class _Search:
    def __init__(self, student: Student, sizes: Sizes, budget: Budget) -> None:
        self.student, self.sizes, self.budget = student, sizes, budget
        self.judge = Judge(student, sizes.goals, sizes.format)
        self.entries: list[Entry] = []

    @property
    def has_time(self) -> bool:
        return self.student.budget.remaining > 0

    def _announce(self, hidden: Shape) -> None:
        self.student.budget = self.student.budget.named(f"fitting {','.join(map(str, hidden))}")

    def _round(self, weights: Weights, steps: int = STEPS) -> Entry:
        self._announce(shape_of(weights))
        self.entries.append(self.judge.screen(self.student.round(weights, steps)))
        return self.entries[-1]

    def _grown(self, weights: Weights, hidden: Shape) -> Weights:
        self._announce(hidden)
        return self.student.grown(weights, hidden)

    def _holds(self, entry: Entry) -> bool:
        """Whether every goal is proved or measured to be met. Only what the samples pass goes to the verifier."""
        if not entry.missed and entry.proof is None and self.has_time:
            self.judge.prove(entry, self.budget.share(0.7))
        return entry.certified and not entry.missed

    def _settle(self, weights: Weights) -> Entry:
        """A few rounds at one size, while it is within reach of the goals."""
        tried = [self._round(weights)]
        while not self._holds(tried[-1]) and self.has_time and len(tried) < 4:
            best = min(tried, key=_promise)
            if sum(entry.proof is not None for entry in tried) > 1 or (len(tried) > 1 and best.worst > 1.5):
                break
            tried.append(self._round(self.student.renewed(best.weights) if len(tried) > 1 else best.weights))
        return min(tried, key=lambda entry: (not self._holds(entry), *_promise(entry)))

    def smallest(self, survey: bool) -> Stop:
        """Grows one hidden layer, and two once that slows; then takes neurons from the first that holds."""
        student, neurons = self.student, self.sizes.least
        heads = {1: self._round(student.start((neurons,)), steps=0)}
        best, idle, two_layers = heads[1], 0, False
        while not self._holds(best):
            if not self.has_time:
                return "time_limit"
            if idle > PATIENCE:
                return "stalled"
            neurons, before, grew = neurons + max(2, neurons // 3), best.worst, False
            for layers in (1, 2) if two_layers else (1,):
                hidden, head = self.sizes.shape(neurons, layers), heads.get(layers)
                if hidden and (head is None or hidden != head.hidden) and not self._holds(best):
                    start = head.weights if head else student.start(hidden)
                    heads[layers], grew = self._settle(self._grown(start, hidden)), True
                    best = min(best, heads[layers], key=lambda entry: (not self._holds(entry), entry.worst))
            if not grew and two_layers:
                return "size_limit"
            progress = best.worst < 0.9 * before
            idle = 0 if progress else idle + (neurons > 4 * self.sizes.least)
            two_layers |= not grew or (not progress and neurons >= 2 * (student.teacher.gain.shape[1] + 2))
        while self.has_time and (weights := student.shrunk(best.weights)):
            if not self._holds(smaller := self._settle(weights)):
                break
            best = smaller
        head = heads[1]
        while survey and self.has_time and sum(head.hidden) < SURVEYED_NEURONS / 1.5:
            hidden = self.sizes.shape(sum(head.hidden) + max(2, sum(head.hidden) * 2 // 3), 1)
            if hidden is None or hidden == head.hidden:
                break
            head = self._round(self._round(self._grown(head.weights, hidden)).weights)
        return "done" if self.has_time else "time_limit"

    def given(self, hidden: Shape) -> Stop:
        """Rounds at one shape, until the error stops falling or meets a goal that was set for it."""
        best = self._round(self._grown(self.student.start(hidden), hidden))
        idle, has_goal = 0, self.sizes.goals.max_error is not None
        for number in range(MOST_ROUNDS * (1 + has_goal)):
            if not self.has_time or (has_goal and self._holds(best)):
                break
            if idle == PATIENCE or number == MOST_ROUNDS - 2:
                if best.proof is None:
                    self.judge.prove(best, self.budget.share(0.7))
                if idle == PATIENCE:
                    break
            weights = self.entries[-1].weights
            entry = self._round(self.student.renewed(best.weights) if number % 2 else weights)
            idle = 0 if entry.error < 0.97 * best.error else idle + 1
            best = min(best, entry, key=_promise)
        if self.has_time and best.proof is None:
            self.judge.prove(best, self.budget.share(0.7))
        return "done" if self.has_time else "time_limit"

    def conclude(self, budget: Budget) -> None:
        """If no network holds, the most promising ones that were never proved get their turn."""
        if any(entry.certified and not entry.missed for entry in self.entries):
            return
        waiting = sorted((entry for entry in self.entries if entry.proof is None), key=_rank)
        for entry in [*waiting[:2], *[entry for entry in waiting[2:] if entry is self.entries[0]]]:
            best = min(self.entries, key=_rank)
            if best.certified and (_rank(best)[1:4] <= _rank(entry)[1:4] or not budget.remaining):
                break
            self.judge.prove(entry, budget.share(0.7))

    def record(self, entry: Entry) -> Candidate:
        certificate = entry.proof.certificate if entry.proof else None
        error = certificate.worst_case_error if certificate else None
        return Candidate(
            hidden=entry.hidden,
            flash_bytes=self.sizes.flash(entry.hidden),
            sampled_error=entry.error,
            degradation=entry.degradation,
            verdict=certificate.verdict if certificate else None,
            level=certificate.region.level if certificate else None,
            proved_error=error.upper if error else None,
        )


def design(
    problem: Problem, goals: Goals, format: str, norm: Norm, seed: int, budget: Budget, survey: bool = False
) -> Designed:
    """The smallest network found that meets the goals or, failing that, the one that comes nearest.

    The end of the budget, or a KeyboardInterrupt once there is a network, ends the search with the best so far.

    Args:
        survey: Also fit a few larger networks, to show what more neurons would buy.
    """
    started, sizes = time.monotonic(), Sizes(problem, format, goals)
    sizes.check()
    with threadpool_limits(1):  # threads gain little at these sizes, and would change the order of sums
        budget.named("sampling the MPC")
        student = Student(Teacher(problem, np.random.default_rng(seed)), norm, budget.share(0.75))
        search = _Search(student, sizes, budget)
        try:
            stop = search.given(goals.hidden) if goals.hidden else search.smallest(survey)
            search.conclude(budget)
        except KeyboardInterrupt:
            if not search.entries:
                raise
            stop = "interrupted"
            with suppress(KeyboardInterrupt):
                search.conclude(Budget.of(min(GRACE_SECONDS, budget.remaining), budget.listener))
    chosen = min(search.entries, key=_rank)
    by_shape = {entry.hidden: entry for entry in sorted(search.entries, key=_rank, reverse=True)}
    training = Training(
        goals=goals,
        seed=seed,
        stop=stop,
        missed=chosen.missed if chosen.proof else ["stability", *chosen.missed],
        target_level=student.teacher.level,
        chosen=search.record(chosen),
        candidates=[search.record(by_shape[hidden]) for hidden in sorted(by_shape, key=sum)],
        seconds=round(time.monotonic() - started, 1),
    )
    return Designed(chosen.controller, chosen.proof, training)
