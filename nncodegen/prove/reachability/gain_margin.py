"""Follows the starts, and any changes of the reference, again with wrong gains."""

from dataclasses import replace

import numpy as np

from nncodegen.prove.reachability.basin import GRIDS, eased
from nncodegen.prove.reachability.ending import ending
from nncodegen.prove.reachability.estimate import EstimateBounds
from nncodegen.prove.reachability.memory_runs import MemoryRuns
from nncodegen.prove.reachability.plant_runs import PlantRuns
from nncodegen.prove.reachability.runs import Runs
from nncodegen.prove.reachability.terminal import Destination, estimate, follow
from nncodegen.prove.real_loop import memory_code, plain_code
from nncodegen.trusted.formats.certificate import GainMargin
from nncodegen.trusted.formats.claims import Claim, GainFromStarts
from nncodegen.trusted.formats.reach_claims import (
    EstimateBounded,
    PassageClaim,
    StartsReach,
    StepCode,
    SwitchesReach,
)
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.reachability.loop_code import LoopCode
from nncodegen.trusted.reachability.memory_code import MemoryCode
from nncodegen.verify.query import Budget
from nncodegen.verify.search.recording import padded
from nncodegen.verify.search.subdivision import usual_work

EFFORT, FORECAST_ERROR = 0.05, 3.0
"""A share is tried if each passage is forecast to take this much of the usual work. It then gets so many times that."""
MOST_GRID_STATES = 3
"""With more, a basin seldom repays its time."""


class FromStarts:
    """`claims` are those of the program's certificate. Premise: that covers a box of starts."""

    def __init__(self, program: Program, claims: list[Claim]) -> None:
        self.program = program
        self.survey: Runs = (
            MemoryRuns(program.controller) if program.memory else PlantRuns(program.controller)
        )
        substeps = [claim.substeps for claim in claims if isinstance(claim, StepCode)]
        self.code: LoopCode = (
            memory_code(program) if program.memory else plain_code(program, max(substeps, default=1))
        )
        self.bases = [claim.basis for claim in claims if isinstance(claim, SwitchesReach)]

    def _estimates(self, code: LoopCode) -> list[EstimateBounded] | None:
        if not (isinstance(code, MemoryCode) and code.first):
            return []
        bounds = EstimateBounds.of(code)
        return [bounds.claim(Control(self.program).memory.warm_up)] if bounds else None

    def _passages(
        self, code: LoopCode, way: Destination, estimates: list[EstimateBounded], budget: Budget
    ) -> list[PassageClaim] | None:
        followers = [way.follower(code, code.start_set())]
        for basis in self.bases:
            assert isinstance(code, MemoryCode)
            source = code.switch_set(estimates[0].error if estimates else np.zeros(0), np.array(basis))
            followers.append(way.follower(code, source, code.extension.tracking.delay))
        for follower in followers:
            most = EFFORT * usual_work(follower) * (1 + FORECAST_ERROR * (follower is not followers[0]))
            if estimate(follower, most, np.random.default_rng(0), budget).work > most:
                return None
        found = [follow(follower, budget, EFFORT * FORECAST_ERROR * len(followers)) for follower in followers]
        if not all(each.found.is_complete for each in found):
            return None
        switches = (
            SwitchesReach(basis=basis, **each.tree) for basis, each in zip(self.bases, found[1:], strict=True)
        )
        return [StartsReach(**found[0].tree), *switches]

    def __call__(self, gain: float, budget: Budget) -> tuple[Claim, GainMargin] | None:
        code, modes = replace(self.code, gain=gain), self.survey.modes
        if modes is None or self.survey.refutes(gain):
            return None
        if not code.starts_fit() or (estimates := self._estimates(code)) is None:
            return None
        if (end := ending(self.survey, code, True, budget)) is None:
            return None
        grids = GRIDS[:-1] if len(code.errors) <= MOST_GRID_STATES else ()
        way = eased(end.destination, code, code.start_set(), budget, grids)
        if (passages := self._passages(code, way.destination, estimates, budget)) is None:
            return None
        if (settles := end.settle(budget)) is None:
            return None
        box, error = (padded(each).tolist() for each in code.final_errors(settles.box))
        claims = [
            *estimates,
            end.claim,
            *way.claims,
            *passages,
            settles,
        ]
        return GainFromStarts(gain=gain, claims=claims), GainMargin(share=gain, ultimate_box=box, error=error)
