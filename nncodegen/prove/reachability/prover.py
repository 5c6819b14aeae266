"""The claims that take the starts to a terminal set and a final box, in the order in which they are proved."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from nncodegen.model import Array, Norm
from nncodegen.prove.clamps import reading_notes
from nncodegen.prove.failures import UnprovedError, out_of_time
from nncodegen.prove.outcome import Outcome, rounding_size, shipped, stated_start
from nncodegen.prove.reachability.basin import Eased
from nncodegen.prove.reachability.ending import Ending, ending
from nncodegen.prove.reachability.runs import SampledRuns
from nncodegen.prove.reachability.terminal import Followed
from nncodegen.trusted.formats.certificate import Tolerance
from nncodegen.trusted.formats.claims import Claim
from nncodegen.trusted.formats.reach_claims import (
    EquilibriaStable,
    EstimateBounded,
    ReachClaim,
    SetPointStable,
    Settling,
    StartsReach,
    SwitchesReach,
)
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.reachability.network_maps import code_error, network_maps
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.verify.query import Budget
from nncodegen.verify.search.recording import padded

Stability = tuple[EquilibriaStable | SetPointStable, Tolerance]


@dataclass(frozen=True, eq=False)
class Ways:
    """Complete searches to the terminal set: from the starts, and from any set at which the gate takes a reference."""

    ending: Ending
    eased: Eased
    starts: Followed
    switches: Followed | None = None
    basis: tuple[int, ...] = ()
    estimates: tuple[EstimateBounded, ...] = ()

    @property
    def arrival(self) -> int:
        """The most steps until the terminal set."""
        return max(self.starts.steps, self.switches.steps if self.switches else 0)

    @property
    def cells(self) -> int:
        """Of all the claims together."""
        return (
            self.ending.cells
            + self.eased.cells
            + self.starts.cells
            + (self.switches.cells if self.switches else 0)
        )

    def claims(self, settles: Settling) -> list[ReachClaim]:
        """In the order of their replay."""
        switches = [SwitchesReach(basis=list(self.basis), **self.switches.tree)] if self.switches else []
        return [
            *self.estimates,
            self.ending.claim,
            *self.eased.claims,
            StartsReach(**self.starts.tree),
            *switches,
            settles,
        ]


class ReachProver(ABC):
    """Making one does the quick steps, up to the terminal set. Any step may raise `UnprovedError`.

    A subclass samples its kind of loop, words its failures, and states its part of the certificate.
    """

    def __init__(
        self, sampled: SampledRuns, program: Program, loop: Loop, is_linear: bool, budget: Budget
    ) -> None:
        self.program, self.loop = program, loop
        if (found := ending(sampled, loop, is_linear, budget.named("the terminal set"))) is None:
            raise self._no_terminal_set(budget)
        self.ending = found

    @abstractmethod
    def _no_terminal_set(self, budget: Budget) -> UnprovedError: ...

    @abstractmethod
    def _no_final_box(self) -> UnprovedError: ...

    @abstractmethod
    def _ways(self, budget: Budget) -> Ways:
        """It may give `program` and `loop` a gate."""

    @abstractmethod
    def _stability(self, maps: list[Affine], settles: Settling, budget: Budget) -> Stability | None: ...

    @abstractmethod
    def _code_claim(self, rounding: Array) -> Claim: ...

    @abstractmethod
    def _own_keys(self, ways: Ways, settles: Settling, rate: float | None) -> tuple[Array, dict[str, Any]]:
        """The final box, and the summary with the part that it is of."""

    def prove(self, norm: Norm, budget: Budget) -> Outcome:
        """The slow steps."""
        ways = self._ways(budget)
        program, loop = self.program, self.loop
        if (settles := self.ending.settle(loop, budget.named("the final box"))) is None:
            raise self._no_final_box() if budget.remaining else out_of_time()
        maps = network_maps(program.controller, loop.accepted)
        stable, tolerance = self._stability(maps, settles, budget) or (None, None)
        rounding = padded(code_error(loop, maps))
        box, own = self._own_keys(ways, settles, stable.rate if stable else None)
        keys = {
            "verdict": "exponentially_stable" if stable else "ultimately_bounded",
            "start": stated_start(
                loop.problem.required_start, steps=ways.starts.steps, cells=ways.starts.cells
            ),
            "tolerance": tolerance,
            "implementation": shipped(program, rounding_size(rounding, norm), box),
        }
        claims = [self._code_claim(rounding), *ways.claims(settles), *([stable] if stable else [])]
        return Outcome(keys | own, program, claims, reading_notes(program))
