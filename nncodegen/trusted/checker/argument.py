"""Replays each claim in turn."""

from collections.abc import Iterator, Sequence

from nncodegen.trusted.checker.facts import Fact, Facts
from nncodegen.trusted.checker.methods import REPLAYS, method_of
from nncodegen.trusted.formats.claims import Claim
from nncodegen.trusted.loading import loaded
from nncodegen.trusted.rejection import at, require


def fact_of(claim: Claim, facts: Facts) -> Fact:
    """What the claim establishes, given the facts so far."""
    fact: Fact = loaded(f"checker.{REPLAYS[type(claim)][1]}")(claim, facts)
    return fact


def replay_each(claims: Sequence[Claim], facts: Facts) -> Iterator[str]:
    """Adds the fact of each claim, and yields it in words. Raises `Rejected` at the first that does not hold."""
    for claim in claims:
        place = REPLAYS[type(claim)][0]
        with at(place.format(format=facts.program.format, name=facts.controller.problem.name)):
            facts.add(fact := fact_of(claim, facts))
        facts.replayed.add(type(claim))
        yield fact.sentence


def replay(claims: list[Claim], facts: Facts) -> Iterator[str]:
    """The same, once every claim is found to be of the program's method.

    The claims about a region hold for A and B alone, so no other problem may use them.
    Premise: the program has passed `require_shapes`.
    """
    for claim in claims:
        require(
            isinstance(claim, method_of(facts.program).claims),
            f"{claim.kind}: it is for another kind of controller or plant",
        )
    yield from replay_each(claims, facts)
