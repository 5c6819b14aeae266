"""The design with a guard in the loop: the least guard and the fewest bends that meet the goals for the cost."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from nncodegen.model import Controller, Norm
from nncodegen.model.controller import Law
from nncodegen.mpc.guard import GuardedLaw, RealGuard
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.mpc.switching import Comparison, Scenario, mpc_law
from nncodegen.numerics.kernel import Indices
from nncodegen.prove.failures import UnprovedError, out_of_time, too_coarse
from nncodegen.prove.guard.claim import Confirmed
from nncodegen.prove.guard.completion import fitted
from nncodegen.prove.guard.cover import TIGHT_PULL, Cover, Covering
from nncodegen.prove.guard.prover import MOST_SAMPLES, Candidate, guarded, proved
from nncodegen.prove.methods import GOOD_MID_MOVE
from nncodegen.prove.proof import certify_guarded
from nncodegen.training import record
from nncodegen.training.designed import GRACE_SECONDS, LATE_SECONDS, Designed, unsampled
from nncodegen.training.judge import STANDARD_ERRORS
from nncodegen.training.sizes import Sizes
from nncodegen.training.starts.bends import Bends
from nncodegen.training.starts.growth import USUAL_NEURONS
from nncodegen.training.tracking.guarded_tuning import Guarded, GuardedCourse, GuardedTuning, linear_network
from nncodegen.trusted.program.errors import FormatError
from nncodegen.verify.query import Budget

COST_RUNS, FEWEST_COST_RUNS, USUAL_PLAN = 128, 40, 15
"""Against the MPC. One that plans more inputs than the last gets fewer runs."""
POLE_SPANS = (6.0, 2.5)
"""The plans' transients die so many times within a usual move."""
FIRST_STEPS, GROWING_STEPS = 100, 200
"""Of Adam: for each guard with a linear law, and then for each size."""
GUARDS, FURTHER_GUARDS, LAST_GUARDS = 4, 4, 8
"""So many are tried at first, where those miss the goal, and where none of the first is proved."""
PROGRESS, PATIENCE = 0.85, 2
"""Growth ends after so many sizes that leave more than that share of the miss."""
FITTING_SHARE = 0.6


@dataclass(eq=False)
class _Attempt:
    """`costs` has the mean extra cost and its margin: on single moves, and in mid-move. At most 1 is a good `miss`."""

    candidate: Candidate
    law: Guarded
    tuning: GuardedTuning
    costs: list[tuple[float, float] | None]
    miss: float
    proof: Confirmed | None = None

    @property
    def work(self) -> int:
        """About the multiplications of one step."""
        guard, (n, m) = self.law.guard, self.law.course.B.shape
        on_plan = guard.rows[:, guard.plans.known :]
        return int(
            np.count_nonzero(guard.rows)
            + 2 * np.count_nonzero(on_plan)
            + 6 * len(on_plan)
            + self.law.bends.neurons * (n + m)
        )

    @property
    def rank(self) -> tuple[float, int]:
        return max(self.miss, 1.0), self.work


class _Search:
    def __init__(
        self, covering: Covering, first: Cover, sizes: Sizes, rng: np.random.Generator, budget: Budget
    ) -> None:
        self.covering, self.sizes, self.budget, loop = covering, sizes, budget, covering.loop
        problem, self.attempts, self.fault = covering.problem, list[_Attempt](), out_of_time()
        self._proved = list[Indices]()
        planned = (problem.control_horizon or problem.horizon) * problem.inputs
        count = max(FEWEST_COST_RUNS, min(COST_RUNS, COST_RUNS * USUAL_PLAN // planned))
        mpc, steps = mpc_law(loop, ReferenceMpc(loop.mpc.design())), Scenario.single_steps(loop, count, rng)
        self.comparisons = [Comparison(steps, mpc, budget.named("sampling the MPC").proceed)]
        moves = self.comparisons[0].move_steps
        if loop.tracking.references:
            self.comparisons.append(Comparison(steps.with_changes(moves, rng), mpc, budget.proceed))
        runs = np.vstack(
            [
                np.concatenate(each.runs[: len(each.scenario.references) + 2 * moves])
                for each in self.comparisons
            ]
        )
        runs = rng.permutation(runs[np.isfinite(runs).all(axis=1)])[:MOST_SAMPLES]
        z, u = runs[:, : loop.parts.size] @ loop.reads.T, runs[:, loop.parts.size :]
        if 2 * np.count_nonzero(self.comparisons[0].kept) < count:  # the MPC fails too often to show the way
            own = (plain := Candidate.of(first)).runs(plain.lqr_law)[0]
            z, u = np.vstack(own.reads), np.vstack([each.plan[:, : problem.inputs] for each in own.decisions])
            moves = max(2, len(own.reads))
        self.course = GuardedCourse(loop, z, u, moves, rng)

    @property
    def best(self) -> _Attempt:
        return min(self.attempts, key=lambda attempt: attempt.rank)

    def costs(self, guard: RealGuard, law: Law) -> list[tuple[float, float] | None]:
        found: list[tuple[float, float] | None] = [None, None]
        for place, each in enumerate(self.comparisons):
            if each.is_complete and each.kept.any():
                extra = each.extra(each.scenario.run(GuardedLaw(self.course.loop, guard, law), each.steps))
                found[place] = float(extra.mean()), STANDARD_ERRORS * float(extra.std() / np.sqrt(len(extra)))
        return found

    def _tuned(self, candidate: Candidate, law: Guarded, tuning: GuardedTuning, steps: int) -> _Attempt:
        law = tuning.tuned(
            law, steps, self.budget.named(f"tuning {law.bends.neurons} behind {len(law.guard.rows)} rows")
        )
        costs, goals = self.costs(law.guard, law.law), (self.sizes.goals.max_degradation, GOOD_MID_MOVE)
        miss = max(
            (sum(cost) / goal for cost, goal in zip(costs, goals, strict=True) if cost and goal), default=0.0
        )
        self.attempts.append(_Attempt(replace(candidate, guard=law.guard), law, tuning, costs, miss))
        return self.attempts[-1]

    def _begun(self, candidate: Candidate) -> _Attempt:
        """With a linear law. The completion starts as the plain one, or as that which fits the MPC's runs."""
        guards = candidate.guard, fitted(candidate.guard, self.course.samples_of_z, self.course.samples_of_u)
        tuning = GuardedTuning(self.course, guards[1])
        law = min((Guarded(Bends.none(self.course), guard) for guard in guards), key=tuning.loss)
        return self._tuned(candidate, law, tuning, FIRST_STEPS)

    def _drop_unproved(self) -> None:
        """Until the best attempt has a guard that is proved. That does not depend on its network."""
        while self.attempts and not any(self.best.candidate.steps is each for each in self._proved):
            best = self.best
            try:
                self.prove(best, self.budget)
                self._proved.append(best.candidate.steps)
            except UnprovedError as fault:
                self.fault = fault
                self.attempts = [
                    each for each in self.attempts if each.candidate.steps is not best.candidate.steps
                ]

    def prove(self, attempt: _Attempt, budget: Budget) -> Confirmed:
        if attempt.proof is None:
            attempt.proof = proved(self.covering, attempt.candidate, attempt.law.network(), budget)
        return attempt.proof

    def _begin(self, covers: Iterator[Cover], count: int) -> None:
        for cover in islice(covers, count):
            try:
                if self._begun(Candidate.of(cover)).miss <= 1:
                    self._drop_unproved()
            except (UnprovedError, FormatError) as fault:
                self.fault = (
                    fault if isinstance(fault, UnprovedError) else too_coarse(self.sizes.format, str(fault))
                )
            if (self.attempts and self.best.miss <= 1) or not self.budget.remaining:
                return
        self._drop_unproved()

    def _allowed(self, bends: Bends, more: int) -> int:
        goals, each = self.sizes.goals, 1 + self.course.is_mirrored
        most = goals.hidden[0] if goals.hidden else goals.max_neurons or USUAL_NEURONS
        sizes = ((count, bends.neurons + count * each) for count in range(more, 0, -1))
        return next(
            (count for count, size in sizes if size <= most and (goals.hidden or self.sizes.allows((size,)))),
            0,
        )

    def _grow(self, attempt: _Attempt) -> record.Stop:
        idle = 0
        while attempt.miss > 1 and idle < PATIENCE and self.budget.remaining:
            if not (more := self._allowed(attempt.law.bends, max(2, len(attempt.law.bends)))):
                return "size_limit"
            before, attempt = (
                attempt,
                self._tuned(attempt.candidate, attempt.law.grown(more), attempt.tuning, GROWING_STEPS),
            )
            idle = 0 if attempt.miss < PROGRESS * before.miss else idle + 1
        return "done" if attempt.miss <= 1 else "stalled"

    def _tightened(self, attempt: _Attempt) -> None:
        """More rows, which give up less of each limit."""
        with suppress(UnprovedError, FormatError):
            tight = Candidate.of(attempt.candidate.cover, TIGHT_PULL)
            law = replace(attempt.law, guard=replace(tight.guard, complete=attempt.law.guard.complete))
            self._tuned(tight, law, GuardedTuning(self.course, law.guard), GROWING_STEPS)
        self._drop_unproved()

    def run(self) -> record.Stop:
        poles = [float(np.clip(np.exp(-span / self.course.move_steps), 0.2, 0.99)) for span in POLE_SPANS]
        covers = self.covering.covers(
            self.budget, [(pole, terms) for terms in (1, 2) for pole in dict.fromkeys(poles)]
        )
        self._begin(covers, GUARDS)
        if not self.attempts:
            self._begin(covers, LAST_GUARDS)
        if not self.attempts:
            raise self.fault
        if self.sizes.goals.hidden:
            best = self.best
            if more := self._allowed(best.law.bends, self.sizes.goals.hidden[0]):
                self.attempts.clear()
                self._tuned(best.candidate, best.law.grown(more), best.tuning, 2 * GROWING_STEPS)
            return "done" if self.budget.remaining else "time_limit"
        stop = self._grow(self.best)
        if self.best.miss > 1 and self.budget.remaining:
            self._tightened(self.best)
        if self.best.miss > 1 and self.budget.remaining:
            tried = set(self.attempts)
            self._begin(covers, FURTHER_GUARDS)
            further = min(
                (each for each in self.attempts if each not in tried),
                key=lambda each: each.miss,
                default=None,
            )
            if further and further.miss <= min(
                each.miss for each in self.attempts if not len(each.law.bends)
            ):
                stop = self._grow(further)
            self._drop_unproved()
        return "done" if self.best.miss <= 1 else stop if self.budget.remaining else "time_limit"

    def recorded(self, attempt: _Attempt) -> record.Candidate:
        hidden, (single, changing) = attempt.law.network().hidden, attempt.costs
        return record.Candidate(
            hidden=hidden,
            flash_bytes=self.sizes.flash(hidden),
            sampled_error=None,
            degradation=single and single[0],
            degradation_margin=single and single[1],
            mid_move_degradation=changing and changing[0],
            guard_rows=len(attempt.law.guard.rows),
        )


def design_guarded(
    sizes: Sizes, norm: Norm, seed: int, budget: Budget, settles: bool, reason: str
) -> Designed:
    """As `training.search.design`. A problem that no guard covers is refused before the MPC is ever solved."""
    started, fitting, covering = (
        time.monotonic(),
        budget.share(FITTING_SHARE),
        Covering(sizes.problem, sizes.format),
    )
    search, first, fault = None, None, out_of_time()
    stop: record.Stop = "time_limit"
    try:
        with budget.enforced(LATE_SECONDS), np.errstate(all="ignore"):
            first = next(covering.covers(budget.named("covering the starts")))
            with fitting.enforced(LATE_SECONDS):
                search = _Search(covering, first, sizes, np.random.default_rng(seed), fitting)
                stop = search.run()
    except UnprovedError as error:
        fault, stop = error, "done"
    except FormatError as error:
        fault, stop = too_coarse(sizes.format, str(error)), "done"
    except KeyboardInterrupt:
        if not (settles and search and search.attempts):
            raise
        stop, budget = "interrupted", Budget.of(min(GRACE_SECONDS, budget.remaining), budget.listener)
    attempts, linear = (
        sorted(search.attempts if search else [], key=lambda each: each.rank),
        linear_network(covering.loop),
    )

    def prove() -> Confirmed:
        """Where the time ran out before any law was tuned, the linear law goes behind a guard."""
        if search and attempts:
            return search.prove(attempts[0], budget)
        if first is None or stop == "done":
            raise fault
        return guarded(Controller(sizes.problem, linear), sizes.format, budget)

    proof = certify_guarded(Controller(sizes.problem, linear), sizes.format, norm, budget, reason, prove)
    if stop == "time_limit" and sizes.problem.tracking and not (attempts or proof.program):
        raise unsampled(sizes.problem)
    hidden, missed = linear.hidden, list[record.Goal]([] if proof.program else ["starts"])
    found, others = (
        record.Candidate(
            hidden=hidden, flash_bytes=sizes.flash(hidden), sampled_error=None, degradation=None
        ),
        [],
    )
    if search and attempts and proof.program:
        chosen = attempts[0]
        lqr, (single, changing) = search.costs(chosen.law.guard, chosen.candidate.lqr_law)[0], chosen.costs
        found = search.recorded(chosen).model_copy(update={"lqr_degradation": lqr and lqr[0]})
        others = [search.recorded(each) for each in attempts[::-1]]
        missed += ["degradation"] if single and sum(single) > (sizes.goals.max_degradation or np.inf) else []
        missed += ["mid_move"] if changing and changing[0] > record.MID_MOVE_DEGRADATION else []
    elif proof.program and sizes.goals.max_degradation is not None:
        missed.append("degradation")
    found = found.model_copy(update={"verdict": proof.certificate.verdict})
    by_size = {each.hidden: each for each in [*others, found]}
    training = record.Training(
        goals=sizes.goals,
        seed=seed,
        stop=stop,
        missed=[*["stability"] * (found.verdict == "ultimately_bounded"), *missed],  # type: ignore[list-item]
        target_level=0.0,
        chosen=found,
        candidates=[by_size[hidden] for hidden in sorted(by_size)],
        seconds=round(time.monotonic() - started, 1),
    )
    return Designed(
        proof.program.controller if proof.program else Controller(sizes.problem, linear), proof, training
    )
