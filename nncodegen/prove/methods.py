"""The ways to prove a controller, and the choice between a bare network and a guarded one."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np

from nncodegen.combinations import refusal
from nncodegen.model import InputError, Network, Problem
from nncodegen.model.cutoff import EffortSpent, counting
from nncodegen.model.errors import TimeLimitError
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.verify.query import Budget
from nncodegen.verify.search import computing

Policy = Literal["auto", "always", "never", "last"]
"""When code gets a guard. The last means: once the bare network's full attempt has failed."""
POLICIES: tuple[Policy, ...] = ("auto", "always", "never")
"""Those that a user can name."""

SMALL_EFFORT = 4e6
"""In the units of `counting`: 5 to 20 seconds on one core."""
FEW_RANGES, FEW_NEURONS, SOME_RANGES = 6, 64, 8
"""A bare proof grows steeply with the signals that have a range, and with the neurons. Past the first two it is not
tried beside a guard, and past the last not even where there is no guard."""
BARE_SHARE = 0.4
"""Of a time limit, where a guard is to follow."""
GOOD_MID_MOVE = 0.1
"""The goal for the mean extra cost where the reference changes in mid-move."""
QUICKER = (
    "This proof of the bare network may take long. `--guard auto` is quicker, and gives code with a memory."
)

Result = TypeVar("Result")


def default_policy(problem: Problem) -> Policy:
    """Code that has had `<name>_step` keeps it wherever it can."""
    is_free = problem.tracking or problem.blocks or problem.deviations or refusal(problem, None, "bare")
    return "auto" if is_free else "last"


def ranged_signals(problem: Problem) -> int:
    """About how many dimensions the cells of a bare proof have."""
    states = problem.states if problem.start is None else np.count_nonzero(np.ptp(problem.start, axis=0))
    return int(states) + problem.loop.states - problem.states


class Choice(NamedTuple, Generic[Result]):
    """How to make each kind of controller. `guarded` takes the reason for it, and `shortfall` gives one, or none."""

    bare: Callable[[Budget], Result]
    guarded: Callable[[Budget, str], Result]
    certificate: Callable[[Result], Certificate | None]
    shortfall: Callable[[Result], str | None]

    def is_certified(self, result: Result) -> bool:
        """An interrupt, which leaves no certificate, ends the choice too."""
        return (certificate := self.certificate(result)) is None or certificate.certified

    def is_hopeless(self, result: Result) -> bool:
        """Whether a start is lost to every controller, so that no other kind could help."""
        return bool((certificate := self.certificate(result)) and certificate.has_lost_start)


def _bare_first(choice: Choice[Result], is_small: bool, budget: Budget) -> Result:
    if not is_small:
        budget.advise(QUICKER)
    bare = choice.bare(budget)
    if choice.is_certified(bare) or choice.is_hopeless(bare) or not budget.remaining:
        return bare
    with suppress(InputError):  # no starts could be supplied
        if choice.is_certified(guarded := choice.guarded(budget, "the bare network was not certified")):
            return guarded
    return bare


def _cheaper_first(choice: Choice[Result], is_small: bool, is_bearable: bool, budget: Budget) -> Result:
    bare, reason = None, "a proof of the bare network would take long"
    if is_small:
        # One job, since a worker's work is not counted.
        with suppress(EffortSpent, TimeLimitError), computing(jobs=1), counting(SMALL_EFFORT):
            bare = choice.bare(budget.share(BARE_SHARE) if math.isfinite(budget.deadline) else budget)
    if bare is not None:
        if not choice.is_certified(bare):
            reason = "the bare network was not certified"
        elif (shortfall := choice.shortfall(bare)) is None:
            return bare
        else:
            reason = shortfall
    guarded = choice.guarded(budget, reason)
    if choice.is_certified(guarded) or choice.is_hopeless(guarded):
        return guarded
    if bare is None and is_bearable and budget.remaining:
        budget.advise("No guard was found, so the bare network gets its full attempt, which may take long.")
        bare = choice.bare(budget)
    return bare if bare is not None and choice.is_certified(bare) else guarded


def chosen(
    choice: Choice[Result], policy: Policy, problem: Problem, network: Network | None, budget: Budget
) -> Result:
    """The bare controller or the guarded one. With "auto", a count of the work decides, and never the clock.

    Raises:
        InputError: The policy allows no method that applies.
    """
    unbare = refusal(problem, network, "bare")
    unguarded = refusal(problem, network, "guard")
    ranges = ranged_signals(problem)
    if policy == "always" or (unbare and policy != "never" and not unguarded):
        if unguarded:
            raise unguarded
        return choice.guarded(
            budget, "it was asked for" if policy == "always" else unbare.cause if unbare else ""
        )
    if unbare:
        raise unbare
    if policy == "never" or unguarded:
        return choice.bare(budget)
    is_small = ranges <= FEW_RANGES and (network is None or sum(network.hidden) <= FEW_NEURONS)
    if policy == "last":
        return _bare_first(choice, is_small, budget)
    return _cheaper_first(choice, is_small and problem.vertices is None, ranges <= SOME_RANGES, budget)
