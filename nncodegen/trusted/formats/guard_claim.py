"""The claim about guarded code. Its fields are choices, and each is sound whatever its value."""

from dataclasses import dataclass, field
from typing import Literal

from nncodegen.trusted.formats.reach_claims import EquilibriaStable
from nncodegen.trusted.formats.witnesses import StoredArray, Strict


@dataclass(frozen=True, eq=False)
class VertexTerms(Strict):
    """Vertex i adds about Σₗ shares[i, l] · left[:, l] · (right[l] · f) to a step, for the state and the acting input
    f, less the problem's `vertex_origin`.

    |right · f| ≤ bounds is proved as one more limit.
    """

    left: StoredArray
    right: StoredArray
    shares: StoredArray
    bounds: StoredArray


@dataclass(frozen=True, eq=False, kw_only=True)
class GuardHolds(Strict):
    """The code cannot overflow, and keeps every limit for all time. Under constant signals it ends in a final box.

    Args:
        horizons: For each limit, a step after which the ranges alone keep it.
        bases: For each limit, lists of a step and then the premises that bound the limit from that step on.
        sources: For each row of the guard, upwards and then downwards: the limit and the step that it is a multiple
            of. The limit is −1 where the ranges alone keep the row below its alarm.
        unseen: The steps over which the observer's error is summed.
        window: The steps in which a plan's equilibrium is shown to move towards the target.
        rest, rounds: The final box is followed for that many steps, so many times over.
        gain: The plain plan's input in real arithmetic, on the deviation of what the network reads.
        stable: Shows that the loop with that gain contracts.
        excess: For each soft limit, how far beyond it the guard keeps a hard one.
    """

    kind: Literal["guard"] = "guard"
    terms: VertexTerms | None
    horizons: list[int]
    bases: list[list[list[int]]]
    sources: list[tuple[int, int]]
    unseen: int
    window: int
    rest: int
    rounds: int
    gain: StoredArray
    stable: EquilibriaStable | None
    excess: list[float] = field(default_factory=list)
