"""Follows the starts, and any changes of the reference, again with wrong gains."""

from dataclasses import replace

import numpy as np

from nncodegen.model import Array
from nncodegen.prove.reachability.basin import eased
from nncodegen.prove.reachability.ending import ending
from nncodegen.prove.reachability.estimate import EstimateBounds
from nncodegen.prove.reachability.memory_runs import MemoryRuns
from nncodegen.prove.reachability.plant_runs import PlantRuns
from nncodegen.prove.reachability.prover import Ways
from nncodegen.prove.reachability.runs import SampledRuns
from nncodegen.prove.reachability.settings import Gridding, WrongGains
from nncodegen.prove.reachability.terminal import Destination, Followed, estimate, follow
from nncodegen.prove.real_loop import real_loop
from nncodegen.trusted.formats.certificate import GainMargin
from nncodegen.trusted.formats.claims import Claim, GainFromStarts
from nncodegen.trusted.formats.reach_claims import (
    EstimateBounded,
    StepCode,
    SwitchesReach,
)
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.reachability.gate import Gate
from nncodegen.trusted.reachability.sets import final_errors, start_set
from nncodegen.verify.query import Budget
from nncodegen.verify.search.recording import padded
from nncodegen.verify.search.subdivision import usual_work


class FromStarts:
    """`claims` are those of the program's certificate. Premise: that covers a box of starts."""

    def __init__(self, program: Program, claims: list[Claim]) -> None:
        self.program = program
        self.sampled: SampledRuns = (MemoryRuns if program.memory else PlantRuns)(program.controller)
        substeps = [claim.substeps for claim in claims if isinstance(claim, StepCode)]
        self.loop = replace(real_loop(program), substeps=max(substeps, default=1))
        self.basis = next((tuple(claim.basis) for claim in claims if isinstance(claim, SwitchesReach)), ())

    def _estimates(self, loop: Loop) -> tuple[EstimateBounded, ...] | None:
        if loop.first is None:
            return ()
        bounds = EstimateBounds.of(loop)
        return (bounds.claim(Control(self.program).memory.warm_up),) if bounds else None

    def _searches(self, loop: Loop, way: Destination, error: Array, budget: Budget) -> list[Followed] | None:
        """From the starts, and from where any gate opens. `error` bounds that of any observer."""
        followers = [way.follower(loop, start_set(loop))]
        if loop.gate:
            source = Gate.of(loop).switch_set(error, np.array(self.basis))
            followers.append(way.follower(loop, source, loop.extension.tracking.delay))
        for follower in followers:
            most = (
                WrongGains.EFFORT
                * usual_work(follower)
                * (1 + WrongGains.FORECAST_ERROR * (follower is not followers[0]))
            )
            if estimate(follower, most, np.random.default_rng(0), budget).work > most:
                return None
        found = [
            follow(follower, budget, WrongGains.EFFORT * WrongGains.FORECAST_ERROR * len(followers))
            for follower in followers
        ]
        return found if all(each.found.is_complete for each in found) else None

    def __call__(self, gain: float, budget: Budget) -> tuple[Claim, GainMargin] | None:
        """None unless this share is proved."""
        loop = replace(self.loop, gain=gain)
        if self.sampled.modes is None or self.sampled.refutes(gain):
            return None
        if not loop.starts_fit() or (estimates := self._estimates(loop)) is None:
            return None
        if (end := ending(self.sampled, loop, True, budget)) is None:
            return None
        grids = Gridding.GRIDS[:-1] if len(loop.errors) <= WrongGains.MOST_GRID_STATES else ()
        way = eased(end.destination, loop, start_set(loop), budget, grids)
        found = self._searches(
            loop, way.destination, estimates[0].error if estimates else np.zeros(0), budget
        )
        if found is None or (settles := end.settle(loop, budget)) is None:
            return None
        claims = Ways(end, way, found[0], found[1] if loop.gate else None, self.basis, estimates).claims(
            settles
        )
        box, error = (padded(each).tolist() for each in final_errors(loop, settles.box))
        return GainFromStarts(gain=gain, claims=claims), GainMargin(share=gain, ultimate_box=box, error=error)
