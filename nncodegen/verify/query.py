"""What an engine is asked, and what it answers."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Literal

from nncodegen.model import Array, MpcDesign, Network, Norm, Polytope, Problem
from nncodegen.model.cutoff import CutOff, cut_off_at, spend

CALLS_OF_A_PASS = 2000
"""What one pass of a loop counts as, besides its products."""

Quantity = Literal["error", "mpc-gain", "network-gain", "error-gain"]


@dataclass(frozen=True)
class Bracket:
    """A maximum lies in [lower, upper]: `lower` is attained at `witness`, and `upper` is proved.

    `finished` is False if a limit on time or effort stopped the engine before it met its goal.
    """

    lower: float
    upper: float
    witness: Array
    nodes: int = 0
    finished: bool = True


@dataclass(frozen=True)
class Progress:
    """The state of a running step, for display."""

    step: str
    nodes: int = 0
    lower: float | None = None
    upper: float | None = None
    advice: str | None = None
    """To be shown at once, and to stay."""


@dataclass
class Watch:
    """Whether any step under a budget, or under a share of it, found its time gone."""

    ran_out: bool = False


@dataclass(frozen=True)
class Budget:
    """When to stop, and whom to tell about progress. `deadline` is on the clock of `time.monotonic`."""

    deadline: float = float("inf")
    listener: Callable[[Progress], None] | None = None
    step: str = ""
    nodes: float = float("inf")
    watches: tuple[Watch, ...] = ()

    @staticmethod
    def of(seconds: float | None, listener: Callable[[Progress], None] | None = None) -> "Budget":
        """One that ends so many seconds from now, or never."""
        return Budget(float("inf") if seconds is None else time.monotonic() + seconds, listener)

    @property
    def remaining(self) -> float:
        """In seconds. If there are none, every watch takes note."""
        left = max(0.0, self.deadline - time.monotonic())
        for watch in self.watches:
            watch.ran_out |= not left
        return left

    def watched(self) -> tuple["Budget", Watch]:
        """The same budget, and a watch that tells later whether it ran out."""
        watch = Watch()
        return replace(self, watches=(*self.watches, watch)), watch

    def proceed(self, done: int = 0) -> bool:
        """For a loop: tells the listener that it is alive, and says whether time is left."""
        spend(0, CALLS_OF_A_PASS)
        self.report(done)
        return self.remaining > 0

    @contextmanager
    def enforced(self, grace: float) -> Iterator[None]:
        """Ends the block where it stands if it is still solving this many seconds after the deadline."""
        try:
            with cut_off_at(self.deadline + grace, self.report):
                yield
        except CutOff:
            for watch in self.watches:
                watch.ran_out = True

    def less(self, seconds: float) -> "Budget":
        """A budget that ends this much sooner."""
        return replace(self, deadline=self.deadline - seconds)

    def leaving(self, share: float, seconds: float) -> "Budget":
        """A budget that leaves this share of the remaining time to later steps, or this long if that is less."""
        return self.less(min(share * self.remaining, seconds))

    def named(self, step: str) -> "Budget":
        """The same budget for the step of this name, which the listener hears of."""
        budget = replace(self, step=step)
        budget.report()
        return budget

    def share(self, fraction: float) -> "Budget":
        """A budget that ends after this fraction of the remaining time."""
        return replace(self, deadline=time.monotonic() + fraction * self.remaining)

    def advise(self, advice: str) -> None:
        """Has any listener show this at once."""
        if self.listener is not None:
            self.listener(Progress(self.step, advice=advice))

    def report(self, nodes: int = 0, lower: float | None = None, upper: float | None = None) -> None:
        """Tells any listener how far the step has come."""
        if self.listener is not None:
            self.listener(Progress(self.step, nodes, lower, upper))


UNLIMITED = Budget()


@dataclass(frozen=True, eq=False)
class StateSet:
    """The states that meet every condition given. It is convex, bounded and holds the set point.

    Args:
        polytope: Half-spaces in the user's coordinates.
        level: V(x) ≤ level, where V is the optimal cost of the MPC with input limits alone and the LQR
            terminal weight.
        horizon: The horizon of that V. Zero gives the ellipsoid ½ xᵀPx ≤ level.
        feasible: The user's MPC is feasible. Every quantity that involves the MPC implies this.
    """

    polytope: Polytope | None = None
    level: float | None = None
    horizon: int = 0
    feasible: bool = False


@dataclass(frozen=True, eq=False)
class Query:
    """The largest error or gain over a set of states.

    The law under test is the `Controller` of `network`, or with `raw` the network as given. The error is that
    law less the user's MPC. A gain is the induced norm of the Jacobian, on pieces that have an interior.
    An engine stops once upper ≤ lower · (1 + gap).
    """

    quantity: Quantity
    problem: Problem
    network: Network | None
    over: StateSet
    norm: Norm = "inf"
    raw: bool = False
    gap: float = 1e-4
    budget: Budget = field(default_factory=Budget)

    @property
    def design(self) -> MpcDesign:
        """The MPC that the quantity is measured against."""
        return self.problem.design
