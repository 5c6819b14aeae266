"""The design for a proof by reachability: add hinges, imitate, tune, forecast the proof, and prove."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import numpy as np

from nncodegen.model import Array, Controller, Problem
from nncodegen.training.hinges.law import HingeLaw
from nncodegen.training.hinges.search import HingeSearch
from nncodegen.training.reachability.imitation import Imitation
from nncodegen.training.reachability.scaled_loop import ScaledLoop, visited
from nncodegen.training.reachability.settings import Descent, Searching, Teaching
from nncodegen.training.reachability.tuning import Tuning
from nncodegen.training.record import Goal, Stop
from nncodegen.training.search import Attempt, Gain, those_missed
from nncodegen.training.weights import Shape
from nncodegen.verify.query import Budget


@dataclass(eq=False, kw_only=True)
class BareAttempt(Attempt):
    """A law that must keep the limits by itself.

    Args:
        usage: The largest share of a limit that a run was found to use.
        miss: The extra cost with its margin over the goal, so at most 1 is good.
        effort: The forecast work of its proof, as a share of the most that a proof may take.
    """

    law: HingeLaw
    usage: float
    miss: float = np.inf
    effort: float = np.inf

    @property
    @abstractmethod
    def is_promising(self) -> bool:
        """Whether a proof may be hoped for."""

    @property
    def standing(self) -> int:
        """Less is better: a proof, the hope of one, or neither."""
        return 0 if self.certified else 1 if self.proof is None and self.is_promising else 2


A = TypeVar("A", bound=BareAttempt)


class ReachabilitySearch(HingeSearch[A]):
    """`law` imitates the teacher with ever more hinges, and the tuning of each size starts from it."""

    fitting_share = Searching.FITTING_SHARE
    loop_type: ClassVar[type[ScaledLoop]]
    growth: ClassVar[int]
    """Each size adds one hinge, and one for each so many that it has."""

    loop: ScaledLoop
    imitation: Imitation
    tuning: Tuning
    law: HingeLaw

    @classmethod
    def samples(
        cls, problem: Problem, count: int, rng: np.random.Generator, budget: Budget
    ) -> tuple[Array, Array]:
        """Up to so many, along the teacher's runs from the starts."""
        return cls.loop_type(problem, rng).samples(count, budget)

    @abstractmethod
    def screen(self, law: HingeLaw) -> A:
        """Keeps an attempt with the figures that are cheap to measure."""

    @abstractmethod
    def will_do(self, attempt: A) -> bool:
        """Whether the search may end with it."""

    @abstractmethod
    def settle(self, law: HingeLaw) -> bool:
        """Tunes one size, spending on caution what its cost leaves under the goal. Says whether the search is over."""

    @abstractmethod
    def gain(self, before: A) -> Gain:
        """What the latest size has brought over the best of the earlier ones."""

    @abstractmethod
    def prove(self, attempt: A, budget: Budget) -> None:
        """Gives it its `proof`."""

    def controller(self, law: HingeLaw) -> Controller:
        """With each neuron scaled to its range on runs of this law."""
        runs = self.loop.runs(law, self.loop.starts(Searching.RANGE_RUNS), steps=2 * self.loop.steps)
        return Controller(self.loop.problem, law.network(visited(runs)))

    def tuned(self, law: HingeLaw, weights: int, caution: int) -> HingeLaw:
        """For as many rounds as so many weights need."""
        rounds = Descent.ROUNDS + weights // Descent.WEIGHTS_PER_ROUND
        return self.tuning.tuned(law, rounds, caution, self.fitting.named(f"tuning {law.neurons}"))

    def _widen(self, growth: int) -> bool:
        """Adds one size's hinges to `law`, and says whether any was allowed."""
        law, budget = self.law, self.fitting.named(f"fitting more than {self.law.neurons}")
        for _ in range(min(1 + len(law) // growth, self.room(law))):
            if self.has_time:
                law = self.imitation.widened(law, self.imitation.candidates(law), budget)
        if law is self.law:
            return False
        law = self.imitation.fitted(law, budget)
        self.imitation.visit(law, self.tuning.worst_starts(law)[0])
        self.law = self.imitation.fitted(law, budget)
        return True

    def _sizes(self) -> Iterator[Gain]:
        while self._widen(self.growth):
            before = self.best
            yield "enough" if self.settle(self.law) else self.gain(before)

    def find_size(self) -> Stop:
        """Starts with the linear law. Where only the proof stays slow, the goals are met and the search is done."""
        linear = self.attempts[0] if self.attempts else self.screen(self.law)
        if linear.miss <= 1 and self.will_do(linear):
            return "done"
        stop = self.grow(self._sizes())
        return "done" if stop == "stalled" and self.best.miss <= 1 else stop

    def fit_shape(self, hidden: Shape) -> None:
        """Fills the first layer and then the others, and tunes them all together."""
        while self._widen(Searching.GROWTH_TO_SHAPE):
            pass
        self.law = self.imitation.deepened(self.law, hidden[1:], self.fitting)
        if self.attempts:  # those so far have another shape
            self.attempts[:] = [self.screen(self.law)]
        if len(self.law):
            self.settle(self.law)
        if not self.attempts:
            self.screen(self.law)

    def conclude(self) -> None:
        """Proves the most promising laws, until one is certified."""
        for tried in range(Searching.MOST_PROOFS):
            best = self.best
            if best.proof is not None or (tried and not (best.is_promising and self.budget.remaining)):
                break
            keeps_time = not tried and best.is_promising and len(self.attempts) > 1
            self.prove(best, self.budget.share(Searching.PROOF_SHARE) if keeps_time else self.budget)

    def missed(self, chosen: A) -> list[Goal]:
        """The cost of a law that leaves the limits does not count."""
        is_missed: dict[Goal, bool] = {
            "stability" if chosen.certified else "starts": not chosen.is_stable,
            "degradation": chosen.usage < 1 < chosen.miss,
        }
        return those_missed(is_missed)

    def figures(self, attempt: A) -> dict[str, Any]:
        """The error is that from the teacher, which keeps a margin."""
        error = self.imitation.largest_error(attempt.law)
        return {"sampled_error": error, "limit_usage": min(attempt.usage, Teaching.LOST)}
