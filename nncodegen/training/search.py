"""The design loop: sample, fit, verify, feed the witnesses back, and grow only when that is not enough."""

import time
from contextlib import suppress

import numpy as np

from nncodegen.model import Norm, Problem
from nncodegen.numerics.threads import one_thread
from nncodegen.prove.lyapunov.effort import can_lift, has_slow_solves, prefers_lifting
from nncodegen.prove.methods import Choice, Policy
from nncodegen.prove.methods import chosen as chosen_kind
from nncodegen.prove.reachability.gate.mid_move import too_dear
from nncodegen.readers.missing_start import with_starts
from nncodegen.training.designed import GRACE_SECONDS, LATE_SECONDS, Designed, blaming_the_cut, unfitted
from nncodegen.training.judge import Entry, Judge
from nncodegen.training.provable import easier_to_prove, kink_network, provable_cost
from nncodegen.training.ranking import choice, promise, rank
from nncodegen.training.record import DEFAULT_DEGRADATION_FROM_STARTS, Candidate, Goals, Stop, Training
from nncodegen.training.sizes import Sizes
from nncodegen.training.starts.search import design_for_starts
from nncodegen.training.student import Student
from nncodegen.training.teacher import Teacher
from nncodegen.training.tracking.guarded import design_guarded
from nncodegen.training.tracking.search import design_with_memory
from nncodegen.training.weights import Shape, Weights, shape_of
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.rigorous.digits import percent
from nncodegen.verify.query import Budget

PATIENCE = 4
"""How many sizes, or rounds at one size, may pass without progress."""
MOST_ROUNDS = 12
SURVEYED_NEURONS = 16
KINK_NEURONS = 64
OUT_OF_REACH = 3.0
"""With many states, growth ends at two neurons for each if a goal is still missed by this factor."""
FAR_OUT_OF_REACH = 20.0
"""With a very long plan, whose rounds are slow, it ends at four neurons for each and this factor."""
FITTING_SHARE, PROOF_SHARE, LIFTED_PROOF_SHARE = 0.75, 0.7, 0.9
"""Of the remaining time."""
SETTLING_ROUNDS, WITHIN_REACH = 4, 1.5
"""One size gets up to this many rounds, while it misses its goals by less than this factor."""
GROWTH_PROGRESS, ROUND_PROGRESS = 0.9, 0.97
"""A larger size, or a further round, makes progress if it leaves this share of the miss."""
NOTHING_NEW = 1.1
"""A proved error within this factor of the sampled one teaches nothing."""


class _Search:
    def __init__(self, student: Student, sizes: Sizes, budget: Budget) -> None:
        self.student, self.sizes, self.budget = student, sizes, budget
        self.judge = Judge(student, sizes.goals, sizes.format)
        self.entries: list[Entry] = []
        self.heads: dict[int, Entry] = {}
        """For each depth, the widest network that was grown."""
        self.cautious = False
        self.many_states = prefers_lifting(sizes.problem.design)

    @property
    def has_time(self) -> bool:
        return self.student.budget.remaining > 0

    def _announce(self, hidden: Shape) -> None:
        self.student.budget = self.student.budget.named(f"fitting {','.join(map(str, hidden))}")

    def _round(self, weights: Weights, steps: int | None = None) -> Entry:
        self._announce(shape_of(weights))
        self.entries.append(self.judge.screen(self.student.round(weights, steps)))
        return self.entries[-1]

    def _grown(self, weights: Weights, hidden: Shape) -> Weights:
        self._announce(hidden)
        return self.student.grown(weights, hidden)

    def _proved(self, entry: Entry) -> bool:
        """Whether every goal is proved or measured to be met. Only what the samples pass goes to the verifier."""
        if not entry.missed and entry.proof is None and self.has_time:
            self.judge.prove(entry, self.budget.share(PROOF_SHARE))
        return entry.certified and not entry.missed

    def _holds(self, entry: Entry) -> bool:
        return self._proved(entry) if self.cautious else not entry.missed

    def _merit(self, entry: Entry) -> tuple[float, ...]:
        return not self._holds(entry), *promise(entry)

    def _settle(self, weights: Weights) -> Entry:
        """A few rounds at one size, while it is within reach of the goals."""
        tried = [self._round(weights)]
        while not self._holds(tried[-1]) and self.has_time and len(tried) < SETTLING_ROUNDS:
            best = min(tried, key=promise)
            if sum(entry.proof is not None for entry in tried) > 1 or (
                len(tried) > 1 and best.worst > WITHIN_REACH
            ):
                break
            tried.append(self._round(self.student.renewed(best.weights) if len(tried) > 1 else best.weights))
        return min(tried, key=self._merit)

    def smallest(self, survey: bool) -> Stop:
        """Grows until the samples pass, shrinks while they do, and proves the result.

        If that proof falls short, the search goes on with a proof for every network that the samples pass.
        """
        self.heads[1] = self._round(self.student.start((self.sizes.least,)), steps=0)
        for self.cautious in (False, True):
            best = self._grow()
            if not isinstance(best, Entry):
                return best
            if self._proved(self._shrunk(best)):
                break
        head = self.heads[1]
        while survey and self.has_time and sum(head.hidden) < SURVEYED_NEURONS:
            hidden = self.sizes.shape(sum(head.hidden) + max(2, sum(head.hidden) * 2 // 3), 1)
            if hidden is None or hidden == head.hidden:
                break
            head = self._round(self._round(self._grown(head.weights, hidden)).weights)
        return "done" if self.has_time else "time_limit"

    def _shrunk(self, best: Entry) -> Entry:
        while self.has_time and (weights := self.student.shrunk(best.weights)):
            if not self._holds(smaller := self._settle(weights)):
                break
            best = smaller
        return best

    def _made_provable(self, weights: Weights) -> Entry:
        """Proves these weights, once they have been moved to suit the lifted proof."""
        entry = self._round(easier_to_prove(self.student, weights), steps=0)
        self.judge.prove(entry, self.budget.share(LIFTED_PROOF_SHARE))
        return entry

    def most_provable(self) -> Stop:
        """For many states, where the proof and not the fit limits the region. It proves at most two networks."""
        self.heads[1] = self._round(self.student.start((self.sizes.least,)), steps=0)
        grown = self._grow()
        if isinstance(grown, Entry):
            entry = self._made_provable(self._shrunk(grown).weights)
            if entry.certified and not {"stability", "region"} & set(entry.missed):
                return "done"
        if self.has_time and (hidden := self.sizes.shape(KINK_NEURONS, 1)):
            kinks = self._round(kink_network(self.student, hidden[0]), steps=0)
            start = kinks if isinstance(grown, Entry) else min(kinks, self.heads[1], key=promise)
            if not self._made_provable(start.weights).missed:
                return "done"
        return "time_limit" if not self.has_time else "size_limit" if grown == "size_limit" else "proof_limit"

    def _out_of_reach(self, best: Entry, neurons: int) -> bool:
        problem = self.sizes.problem
        if self.sizes.goals.max_error is not None:
            return False
        if self.many_states:
            return neurons >= 2 * problem.states and best.worst > OUT_OF_REACH
        return (
            has_slow_solves(problem.design)
            and neurons >= 4 * problem.states
            and best.worst > FAR_OUT_OF_REACH
        )

    def _grow(self) -> Entry | Stop:
        """Widens one hidden layer, and also two once that slows, until a network holds."""
        best, idle, two_layers = min(self.heads.values(), key=self._merit), 0, 2 in self.heads
        neurons = max(sum(head.hidden) for head in self.heads.values())
        while not self._holds(best):
            if not self.has_time:
                return "time_limit"
            if idle > PATIENCE or self._out_of_reach(best, neurons):
                return "stalled"
            neurons, before, grew = neurons + max(2, neurons // 3), best.worst, False
            for layers in (1, 2) if two_layers else (1,):
                hidden, head = self.sizes.shape(neurons, layers), self.heads.get(layers)
                if hidden and (head is None or sum(hidden) > sum(head.hidden)) and not self._holds(best):
                    start = head.weights if head else self.student.start(hidden)
                    self.heads[layers], grew = self._settle(self._grown(start, hidden)), True
                    best = min(best, self.heads[layers], key=self._merit)
            if not grew and two_layers:
                return "size_limit"
            progress = best.worst < GROWTH_PROGRESS * before
            idle = 0 if progress else idle + (neurons > 4 * self.sizes.least)
            two_layers |= not grew or (not progress and neurons >= 2 * self.sizes.problem.states + 4)
        return best

    def given(self, hidden: Shape) -> Stop:
        """Rounds at one shape, until the error stops falling or meets a goal that was set for it."""
        best = self._round(self._grown(self.student.start(hidden), hidden))
        idle, has_goal = 0, self.sizes.goals.max_error is not None
        lifts = self.many_states and can_lift(best.controller, provable_cost(self.student.teacher).horizon)
        for _ in range(MOST_ROUNDS * (1 + has_goal)):
            if not self.has_time or (has_goal and self._proved(best)):
                break
            if idle >= PATIENCE * (1 + has_goal):
                if best.proof is not None or lifts:
                    break
                sampled = best.error
                self.judge.prove(best, self.budget.share(PROOF_SHARE))
                if (
                    not best.missed and best.error < NOTHING_NEW * sampled
                ):  # the verifier has nothing new to teach
                    break
                idle = 0
            latest = self.entries[-1].weights
            entry = self._round(self.student.renewed(best.weights) if idle % 3 == 1 else latest)
            idle = 0 if entry.error < ROUND_PROGRESS * best.error else idle + 1
            best = min(best, entry, key=promise)
        if self.has_time and lifts and not (best.certified and "region" not in best.missed):
            self._made_provable(best.weights)
        elif self.has_time and best.proof is None:
            self.judge.prove(best, self.budget.share(PROOF_SHARE))
        return "done" if self.has_time else "time_limit"

    def run(self, survey: bool) -> Stop:
        if hidden := self.sizes.goals.hidden:
            return self.given(hidden)
        return self.most_provable() if self.many_states else self.smallest(survey)

    def conclude(self, budget: Budget) -> None:
        """If no network holds, the most promising ones that were never proved get their turn."""
        if any(entry.certified and (self.many_states or not entry.missed) for entry in self.entries):
            return
        waiting = sorted((entry for entry in self.entries if entry.proof is None), key=rank)
        for entry in [*waiting[:2], *[entry for entry in waiting[2:] if entry is self.entries[0]]]:
            best = min(self.entries, key=rank)
            if best.certified and rank(best)[1:5] <= rank(entry)[1:5]:
                break
            if not budget.remaining and any(each.proof for each in self.entries):
                break
            with budget.enforced(LATE_SECONDS):
                self.judge.prove(entry, budget.share(PROOF_SHARE))

    def record(self, entry: Entry) -> Candidate:
        certificate = entry.proof.certificate if entry.proof else None
        error = certificate.worst_case_error if certificate else None
        return Candidate(
            hidden=entry.controller.network.hidden,
            flash_bytes=self.sizes.flash(entry.controller.network.hidden),
            sampled_error=entry.error,
            degradation=entry.degradation[0] if entry.degradation else None,
            degradation_margin=entry.degradation[1] if entry.degradation else None,
            region_share=1 / entry.excess["region"],
            verdict=certificate.verdict if certificate else None,
            level=certificate.region.level if certificate else None,
            proved_error=error.upper if error else None,
        )


def _sizes(problem: Problem, format: str, goals: Goals) -> Sizes:
    if problem.start is not None and goals.degradation_is_default:
        goals = goals.model_copy(update={"max_degradation": DEFAULT_DEGRADATION_FROM_STARTS})
    sizes = Sizes(problem, format, goals)
    sizes.check()
    return sizes


def _shortfall(bare: Designed) -> str | None:
    """A guard's goal is that for starts, so a design for a region may miss its own, far smaller one."""
    training, cost = bare.training, bare.training.chosen.degradation
    goal = (
        DEFAULT_DEGRADATION_FROM_STARTS
        if training.goals.degradation_is_default
        else training.goals.max_degradation
    )
    if training.stop == "interrupted":
        return None
    if cost is not None and goal is not None and cost > goal:
        return f"the bare network costs {percent(cost)} more than the MPC"
    return too_dear(training.chosen.mid_move_degradation)


def design(
    problem: Problem,
    goals: Goals,
    format: str,
    norm: Norm,
    seed: int,
    budget: Budget,
    survey: bool = False,
    settles: bool = True,
    guard: Policy = "never",
) -> Designed:
    """The smallest network found that meets the goals or, failing that, the one that comes nearest.

    The end of the budget ends the search with the best so far.

    Args:
        survey: Also fit a few larger networks, to show what more neurons would buy.
        settles: A KeyboardInterrupt also ends the search with the best so far, once there is a network.
        guard: When the code gets a guard.
    """

    def bare(allowed: Budget) -> Designed:
        if problem.start is None:
            return _design_for_region(_sizes(problem, format, goals), norm, seed, allowed, settles, survey)
        designer = design_with_memory if problem.tracking else design_for_starts
        return designer(_sizes(problem, format, goals), norm, seed, allowed, settles)

    def guarded(allowed: Budget, reason: str) -> Designed:
        return design_guarded(
            _sizes(with_starts(problem), format, goals), norm, seed, allowed, settles, reason
        )

    def certificate(found: Designed) -> Certificate | None:
        return found.proof.certificate if found.proof and found.training.stop != "interrupted" else None

    budget, watch = budget.watched()
    with one_thread():  # threads gain little at these sizes, and would change the order of sums
        found = chosen_kind(Choice(bare, guarded, certificate, _shortfall), guard, problem, None, budget)
    if found.proof is None or found.proof.certificate.certified:
        return found
    stop = "time_limit" if watch.ran_out and found.training.stop != "interrupted" else found.training.stop
    training = found.training.model_copy(update={"stop": stop})
    return Designed(found.controller, blaming_the_cut(found.proof, problem, stop), training)


def _design_for_region(
    sizes: Sizes, norm: Norm, seed: int, budget: Budget, settles: bool, survey: bool
) -> Designed:
    started, problem, goals = time.monotonic(), sizes.problem, sizes.goals
    fitting, sampling = budget.share(FITTING_SHARE), budget.named("sampling the MPC")
    search: _Search | None = None
    stop: Stop = "time_limit"
    try:
        with sampling.enforced(LATE_SECONDS):
            student = Student(Teacher(problem, np.random.default_rng(seed), sampling), norm, fitting)
            search = _Search(student, sizes, budget)
            stop = search.run(survey)
        if search is None or not search.entries:
            return unfitted(sizes, norm, seed, budget, started)
        search.conclude(budget)
    except KeyboardInterrupt:
        if search is None or not (settles and search.entries):
            raise
        stop = "interrupted"
        with suppress(KeyboardInterrupt):
            search.conclude(Budget.of(min(GRACE_SECONDS, budget.remaining), budget.listener))
    chosen = choice([entry for entry in search.entries if entry.proof] or search.entries)
    by_shape = {entry.controller.network.hidden: entry for entry in sorted(search.entries, key=rank)[::-1]}
    by_shape[chosen.controller.network.hidden] = chosen
    training = Training(
        goals=goals,
        seed=seed,
        stop=stop,
        missed=chosen.missed if chosen.proof else ["stability", *chosen.missed],
        target_level=search.student.teacher.level,
        chosen=search.record(chosen),
        candidates=[search.record(by_shape[hidden]) for hidden in sorted(by_shape, key=sum)],
        seconds=round(time.monotonic() - started, 1),
    )
    return Designed(chosen.controller, chosen.proof, training)
