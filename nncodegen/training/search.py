"""The design loop. It owns the time, the interrupts, the growth in size, the attempts and the record."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, TypeVar

import numpy as np

from nncodegen.model import Controller, Norm
from nncodegen.mpc.lqr import lqr_network
from nncodegen.prove.proof import Proof, certify
from nncodegen.training.degradation import ExtraCost
from nncodegen.training.designed import Designed
from nncodegen.training.record import DEFAULT_DEGRADATION, Candidate, Goal, Stop, Training
from nncodegen.training.sizes import Sizes
from nncodegen.training.weights import Shape
from nncodegen.verify.query import Budget

GRACE_SECONDS = 30.0
"""For the proof of the best network after an interrupt."""
LATE_SECONDS = 0.5
"""How long a step that is under way may run past its time."""

Gain = Literal["enough", "progress", "too early", "nothing", "hopeless"]
"""What a larger size has brought. One that is too early to judge does not count against the patience."""


@dataclass(frozen=True)
class Request:
    """What a design is asked for.

    Args:
        sizes: The problem, the number format and the goals.
        settles: A KeyboardInterrupt ends the search with the best so far, once there is a network.
        fits_larger: Also fit a few larger networks, to show what more neurons would buy.
    """

    sizes: Sizes
    norm: Norm
    seed: int
    settles: bool
    fits_larger: bool


@dataclass(eq=False, kw_only=True)
class Attempt:
    """A network, and what is known of it."""

    controller: Controller
    degradation: ExtraCost | None = None
    proof: Proof | None = None

    @property
    def certified(self) -> bool:
        """False until it has gone to the prover."""
        return self.proof is not None and self.proof.certificate.certified

    @property
    def is_stable(self) -> bool:
        """Whether it is proved to converge exponentially."""
        return self.proof is not None and self.proof.certificate.verdict == "exponentially_stable"

    @property
    def rank(self) -> tuple[float, ...]:
        """Less is better. Each method has its own order."""
        return (not self.certified,)


A = TypeVar("A", bound=Attempt)


class Search(ABC, Generic[A]):
    """One design. A method fills in the abstract steps, and `run` takes them in the order in which they stand here."""

    fitting_share: ClassVar[float]
    """Of the time limit. The rest is kept for the proof."""
    patience: ClassVar[int]
    default_degradation: ClassVar[float] = DEFAULT_DEGRADATION

    def __init__(self, request: Request, budget: Budget) -> None:
        self.request, self.sizes, self.norm = request, request.sizes, request.norm
        self.problem, self.goals, self.format = self.sizes.problem, self.sizes.goals, self.sizes.format
        self.rng, self._started = np.random.default_rng(request.seed), time.monotonic()
        self.budget, self.fitting = budget, budget.share(self.fitting_share)
        self.sampling = budget
        """Sampling is cut off where this ends."""
        self.attempts: list[A] = []
        self.stop: Stop = "time_limit"
        self.target_level = 0.0

    @abstractmethod
    def prepare(self) -> None:
        """Samples the MPC."""

    @abstractmethod
    def fit_shape(self, hidden: Shape) -> None:
        """Makes attempts with the widths that the user gave."""

    @abstractmethod
    def find_size(self) -> Stop:
        """Makes attempts of growing size, by way of `grow`."""

    @abstractmethod
    def conclude(self) -> None:
        """Proves the most promising attempts, unless one is good enough already."""

    @abstractmethod
    def missed(self, chosen: A) -> list[Goal]:
        """The goals that it is not shown to meet."""

    @abstractmethod
    def figures(self, attempt: A) -> dict[str, Any]:
        """The keys of its `Candidate` that depend on the method."""

    @classmethod
    def check(cls, sizes: Sizes) -> None:
        """Raises `InputError` for goals that this method cannot aim at."""
        sizes.check()

    @property
    def best(self) -> A:
        """Of all attempts, proved or not."""
        return min(self.attempts, key=lambda attempt: attempt.rank)

    @property
    def has_time(self) -> bool:
        """For fitting."""
        return self.fitting.remaining > 0

    def keep(self, attempt: A) -> A:
        """Adds it to the attempts, and returns it."""
        self.attempts.append(attempt)
        return attempt

    def is_out_of_patience(self, idle: int) -> bool:
        """After so many sizes in a row that brought nothing."""
        return idle >= self.patience

    def grow(self, gains: Iterator[Gain]) -> Stop:
        """Tries ever larger networks. Each item of `gains` fits one, and they end at the largest size allowed."""
        idle = 0
        while self.has_time:
            if self.is_out_of_patience(idle):
                return "stalled"
            match next(gains, None):
                case "enough":
                    return "done"
                case "hopeless":
                    return "stalled"
                case "progress":
                    idle = 0
                case "nothing":
                    idle += 1
                case None if self.has_time:
                    return "size_limit"
        return "time_limit"

    def fit(self) -> Stop:
        """Makes all the attempts."""
        if not self.goals.hidden:
            return self.find_size()
        self.fit_shape(self.goals.hidden)
        return "done" if self.has_time else "time_limit"

    def explore(self) -> Stop:
        """Samples and fits. A step that overruns its time is cut off, and the earlier attempts stay."""
        with self.sampling.named("sampling the MPC").enforced(LATE_SECONDS):
            self.prepare()
            with self.budget.enforced(LATE_SECONDS):
                return self.fit()
        return "time_limit"

    def choose(self, attempts: list[A]) -> A:
        """The one that ships. These are the attempts that went to the prover, or all if none did."""
        return min(attempts, key=lambda attempt: attempt.rank)

    def fallback(self) -> Designed:
        """The LQR law, for when the time ends before anything is fitted."""
        lqr = Attempt(controller=Controller(self.problem, lqr_network(self.problem.design)))
        lqr.proof = certify(lqr.controller, self.format, self.norm, self.budget, designed=True)
        is_missed: dict[Goal, bool] = {
            "stability": not lqr.is_stable,
            "error": self.goals.max_error is not None,
            "degradation": self.goals.max_degradation is not None,
        }
        region = lqr.proof.certificate.region
        self.target_level = region.largest_level
        return self.designed(lqr, those_missed(is_missed), {lqr: {"level": region.level}})

    def run(self) -> Designed:
        """The smallest network found that meets the goals or, failing that, the one that comes nearest."""
        try:
            self.stop = self.explore()
            if self.attempts:
                self.conclude()
        except KeyboardInterrupt:
            if not (self.request.settles and self.attempts):
                raise
            self.stop = "interrupted"
            self.budget = Budget.of(min(GRACE_SECONDS, self.budget.remaining), self.budget.listener)
            with suppress(KeyboardInterrupt):
                self.conclude()
        if not self.attempts:
            return self.fallback()
        chosen = self.choose([each for each in self.attempts if each.proof] or self.attempts)
        ranked = sorted(self.attempts, key=lambda each: each.rank)
        by_shape = {each.controller.network.hidden: each for each in [*reversed(ranked), chosen]}
        shown = [by_shape[hidden] for hidden in sorted(by_shape, key=sum)]
        return self.designed(chosen, self.missed(chosen), {each: self.figures(each) for each in shown})

    def designed(self, chosen: Attempt, missed: list[Goal], shown: dict[Attempt, dict[str, Any]]) -> Designed:
        """With the record of the attempts that are `shown`, each with its `figures`."""
        candidates = {attempt: self._candidate(attempt, figures) for attempt, figures in shown.items()}
        training = Training(
            goals=self.goals,
            seed=self.request.seed,
            stop=self.stop,
            missed=missed,
            target_level=self.target_level,
            chosen=candidates[chosen],
            candidates=list(candidates.values()),
            seconds=round(time.monotonic() - self._started, 1),
        )
        return Designed(chosen.controller, chosen.proof, training)

    def _candidate(self, attempt: Attempt, figures: dict[str, Any]) -> Candidate:
        hidden, cost = attempt.controller.network.hidden, attempt.degradation
        return Candidate(
            hidden=hidden,
            flash_bytes=self.sizes.flash(hidden),
            degradation=cost.mean if cost else None,
            degradation_margin=cost.margin if cost else None,
            verdict=attempt.proof.certificate.verdict if attempt.proof else None,
            **{"sampled_error": None, **figures},
        )


def those_missed(is_missed: dict[Goal, bool]) -> list[Goal]:
    """The goals whose entry is true, in their order."""
    return [goal for goal in is_missed if is_missed[goal]]
