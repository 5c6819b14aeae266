"""The design of a bare network for a controller with a memory."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.switching import against_mpc
from nncodegen.prove.failures import UnprovedError
from nncodegen.prove.methods import GOOD_MID_MOVE
from nncodegen.prove.proof import certify_by_reachability
from nncodegen.prove.reachability.memory_failures import lost_start
from nncodegen.prove.reachability.memory_prover import MemoryProver, opening_of
from nncodegen.prove.reachability.settings import GateEffort
from nncodegen.training.degradation import ExtraCost, over_goal
from nncodegen.training.designed import Designed, unsampled
from nncodegen.training.hinges.law import HingeLaw
from nncodegen.training.reachability.imitation import Imitation
from nncodegen.training.reachability.search import BareAttempt, ReachabilitySearch
from nncodegen.training.reachability.settings import Descent, Following, Searching, Teaching
from nncodegen.training.reachability.tracking_loop import TrackingLoop
from nncodegen.training.reachability.tuning import Tuning
from nncodegen.training.record import MID_MOVE_DEGRADATION, Goal, Stop
from nncodegen.training.search import Gain, those_missed
from nncodegen.trusted.program.program import Program
from nncodegen.verify.query import Budget


@dataclass(eq=False, kw_only=True)
class TrackingAttempt(BareAttempt):
    """Its `usage` is that on runs from the starts and from rest, and its `degradation` that on single moves.

    Args:
        is_tight: Whether it leaves next to no margin where the teacher leaves one.
        mid_move: The mean extra cost where the reference changes in mid-move, with the gate.
        prover, fault: What the forecast has found.
    """

    is_tight: bool = False
    mid_move: float | None = None
    prover: MemoryProver | None = None
    fault: UnprovedError | None = None

    @property
    def is_promising(self) -> bool:
        """As far as is known, it keeps the limits with a margin."""
        return self.usage < 1 and not self.is_tight and self.fault is None

    @property
    def shortfall(self) -> float:
        """1 if it meets every goal with a fair proof."""
        effort = (
            np.clip(self.effort / GateEffort.FAIR_SHARE, 1.0, Following.HOPELESS) ** Following.EFFORT_WEIGHT
        )
        return float(max(self.miss, 1.0) ** 2 * max((self.mid_move or 0.0) / GOOD_MID_MOVE, 1.0) * effort)

    @property
    def rank(self) -> tuple[float, ...]:
        """A proof or the hope of one, the limits, the other goals, and the size."""
        usage = self.usage if self.is_tight or self.usage >= 1 else Following.TIGHT
        return self.standing, usage, self.shortfall, self.effort, self.law.neurons, self.usage


class TrackingSearch(ReachabilitySearch[TrackingAttempt]):
    """`single` compares a law with the MPC on single moves, and `changing` where any reference changes in mid-move."""

    loop_type, growth, patience = TrackingLoop, Following.GROWTH, Following.PATIENCE
    loop: TrackingLoop

    def prepare(self) -> None:
        """Also runs the MPC on the moves on which each law's cost is compared."""
        self.loop = loop = TrackingLoop(self.problem, self.rng)
        self.tuning, self.imitation = Tuning(loop), Imitation(loop)
        self.law = HingeLaw.linear(loop, self.layers)
        self.single, self.changing = against_mpc(
            loop.ideal, Following.COST_RUNS, self.rng, self.fitting.proceed
        )

    def fallback(self) -> Designed:
        """Raises `TimeLimitError`: with a memory, no law stands in."""
        raise unsampled(self.problem)

    def fit(self) -> Stop:
        """Ends with the linear law if some start is lost to every controller."""
        linear, loop = self.screen(self.law), self.loop.ideal
        starts = loop.starts(Following.LOST_RUNS, self.rng)
        usage = loop.usage(loop.run(self.loop.teacher_law, starts, self.loop.steps), settled=-1)
        linear.fault = lost_start(loop, starts[np.argsort(-usage)[: np.count_nonzero(usage > 1)]])
        return "done" if linear.fault else super().fit()

    def _is_tight(self, runs: Array) -> bool:
        loop, settled = self.loop.ideal, self.loop.settled
        usage = loop.usage(runs, settled)
        worst = runs[0, np.argsort(-usage)[: Following.TAUGHT_RUNS], : loop.parts.size]
        taught = loop.usage(loop.run(self.loop.teacher_law, worst, self.loop.steps), settled)
        return bool(1 - usage.max() < min(1 - Following.TIGHT, (1 - taught.max()) / 2))

    def screen(self, law: HingeLaw) -> TrackingAttempt:
        """The limits and, unless it is far from keeping them, the cost on single moves."""
        loop, controller = self.loop.ideal, self.controller(law)
        network, needed = loop.law_of(controller), self.loop.needed[: Following.USAGE_RUNS]
        runs = loop.run(network, needed, 2 * self.loop.steps, loop.signs(len(needed), self.rng))
        usage = float(np.nan_to_num(loop.usage(runs).max(), nan=np.inf))
        attempt = TrackingAttempt(law=law, controller=controller, usage=usage)
        attempt.is_tight = Following.TIGHT < usage < 1 and self._is_tight(runs)
        if usage < Teaching.LOST:
            attempt.degradation = ExtraCost.of(self.single.extra_of(network))
            attempt.miss = over_goal(attempt.degradation, self.goals.max_degradation)
        return self.keep(attempt)

    def _measure_mid_move(self, attempt: TrackingAttempt, program: Program | None) -> None:
        if program and self.changing:
            extra = self.changing.extra_of(self.loop.ideal.law_of(attempt.controller), opening_of(program))
            attempt.mid_move = float(extra.mean()) if len(extra) else None

    def will_do(self, attempt: TrackingAttempt) -> bool:
        """By a forecast of its proof, which also finds its gate."""
        if attempt.is_promising and attempt.miss <= Following.FAR:
            budget = self.fitting.named(f"forecasting the proof of {attempt.law.neurons}")
            try:
                prover = MemoryProver(attempt.controller, self.format, budget, designed=True)
                attempt.effort, program = prover.forecast(budget)
            except UnprovedError as fault:
                attempt.fault = fault
                return False
            attempt.prover = prover
            self._measure_mid_move(attempt, program)
        return attempt.prover is not None and attempt.shortfall <= 1

    def _grades(self, law: HingeLaw) -> Iterator[TrackingAttempt]:
        """With ever more caution, for as long as the cost and the limits allow."""
        weights = int(len(law) * self.loop.seen.sum())
        for caution in range(Descent.MOST_CAUTION):
            if not self.has_time:
                return
            law = self.tuned(law, weights, caution)
            yield (attempt := self.screen(law))
            if caution and (attempt.miss > 1 or attempt.usage >= 1):
                return

    def settle(self, law: HingeLaw) -> bool:
        """A wider margin makes the proof far quicker. Only a mild grade and then the most cautious get a forecast."""
        grades = self._grades(law)
        for batch in (islice(grades, Following.MILD_GRADES), grades):
            safe = [each for each in batch if each.is_promising]
            if safe and self.will_do(min(reversed(safe), key=lambda each: max(each.miss, 1.0))):
                return True
        return False

    def is_out_of_patience(self, idle: int) -> bool:
        """It lasts longer while no law keeps the limits."""
        return idle >= (self.patience if self.best.is_promising else Following.MOST_FAILURES)

    def gain(self, before: TrackingAttempt) -> Gain:
        """Progress towards the limits, or towards the other goals."""
        is_safer = self.best.rank[:2] < (before.rank[0], Searching.PROGRESS * before.rank[1])
        is_nearer = self.best.shortfall < Searching.PROGRESS * before.shortfall
        return "progress" if is_safer or is_nearer else "nothing"

    def prove(self, attempt: TrackingAttempt, budget: Budget) -> None:
        """Goes on from the forecast, if there was one."""

        def prover() -> MemoryProver:
            if attempt.fault and attempt.fault.condition != "time limit":
                raise attempt.fault
            return attempt.prover or MemoryProver(attempt.controller, self.format, budget, designed=True)

        attempt.proof = certify_by_reachability(attempt.controller, self.format, self.norm, budget, prover)
        self._measure_mid_move(attempt, attempt.proof.program)

    def missed(self, chosen: TrackingAttempt) -> list[Goal]:
        """Also the cost in mid-move, unless it is measured to be good."""
        is_good = chosen.mid_move is not None and chosen.mid_move <= MID_MOVE_DEGRADATION
        is_missed = chosen.certified and self.changing is not None and not is_good
        return super().missed(chosen) + those_missed({"mid_move": is_missed})

    def figures(self, attempt: TrackingAttempt) -> dict[str, Any]:
        """Also the cost in mid-move."""
        return super().figures(attempt) | {"mid_move_degradation": attempt.mid_move}
