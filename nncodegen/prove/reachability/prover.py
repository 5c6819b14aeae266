"""The claims about a controller with a memory, in the order in which they are proved."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nncodegen.arithmetic.memory import lower_with_memory
from nncodegen.model import Array, Controller
from nncodegen.mpc.switching import Opening
from nncodegen.prove.failures import out_of_time, too_coarse
from nncodegen.prove.reachability import memory_failures as failures
from nncodegen.prove.reachability.basin import eased
from nncodegen.prove.reachability.equilibria import equilibria_stable
from nncodegen.prove.reachability.estimate import EstimateBounds
from nncodegen.prove.reachability.gate.search import DEAR_SHARE, SHAPING_SHARE, Gated, GateSearch
from nncodegen.prove.reachability.gate.shape import GateShape
from nncodegen.prove.reachability.memory_runs import MemoryRuns
from nncodegen.prove.reachability.settling import settling
from nncodegen.prove.reachability.statement import Reached
from nncodegen.prove.reachability.terminal import Followed, estimate, follow, terminal_set
from nncodegen.prove.real_loop import memory_code
from nncodegen.trusted.formats.certificate import Tracked
from nncodegen.trusted.formats.claims import Claim
from nncodegen.trusted.formats.reach_claims import (
    ControlCode,
    EstimateBounded,
    StartsReach,
    SwitchesReach,
    TerminalSetReturns,
)
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.number_formats import number_format
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.reachability.equilibria import LinearLoop
from nncodegen.trusted.reachability.reach_avoid import step_counts
from nncodegen.trusted.rigorous.network_maps import code_error, network_maps
from nncodegen.verify.query import Budget
from nncodegen.verify.search.recording import padded
from nncodegen.verify.search.subdivision import usual_work

OPEN_ENOUGH, FIRST_NARROWINGS = 0.7, 2
"""The gate works from the first step if it then takes that share of the changes at a bearable effort, within so many
narrowings. Otherwise it waits for the observer to warm up."""
STARTS_SHARE, SWITCHES_SHARE = 0.6, 0.85
"""Of the time that is left."""


@dataclass(frozen=True, eq=False)
class Proved(Reached):
    tracked: Tracked


def opening_of(program: Program) -> Opening | None:
    """The program's gate in real arithmetic, for deviations of z."""
    memory, center = Control(program).memory, program.controller.loop.x_eq
    if (gate := memory.gate) is None:
        return None
    weight, bias, limit = gate.affine.weight.mid, gate.affine.bias.mid, gate.upper * gate.scale

    def is_open(z: Array, age: int) -> NDArray[np.bool_]:
        return np.asarray(
            (np.abs((center + z) @ weight.T + bias) < limit).all(axis=1) & (age >= memory.warm_up)
        )

    return is_open


class Prover:
    """Making one does the quick steps, up to the terminal set. Any step may raise `UnprovedError`."""

    def __init__(self, controller: Controller, format: str, budget: Budget, designed: bool) -> None:
        self.format, self.designed, self.survey = format, designed, MemoryRuns(controller)
        survey, loop = self.survey, self.survey.loop
        failures.require_good_runs(survey, designed)
        reads, states = controller.loop.x_eq + survey.visited @ loop.reads.T, loop.w_eq + survey.visited
        try:
            self.program = lower_with_memory(
                controller, number_format(format), reads, states[:, loop.parts.state], survey.sensitivity
            )
        except FormatError as error:
            raise too_coarse(format, str(error)) from None
        self.code = memory_code(self.program)
        if not self.code.starts_fit():
            raise failures.lost_start(loop, loop.worst_corners()) or too_coarse(
                format, "a start is out of range"
            )
        self.bounds = EstimateBounds.of(self.code) if self.code.first else None
        if self.code.first and self.bounds is None:
            raise too_coarse(format, "the observer's error is not shown to decay")
        if (found := terminal_set(survey, self.code, budget.named("the terminal set"))) is None:
            raise failures.no_rest(format, designed) if budget.remaining else out_of_time()
        self.destination, self.returning = found
        self.eased = None
        if controller.problem.vertices is not None:
            self.eased = eased(self.destination, self.code, self.code.start_set(), budget.share(STARTS_SHARE))
            self.destination = self.eased.destination
        self.from_starts = self.destination.follower(self.code, self.code.start_set())
        self._gates: GateSearch | None = None

    def _estimate(self, warm_up: int) -> list[EstimateBounded]:
        return [self.bounds.claim(warm_up)] if self.bounds else []

    def gates(self, budget: Budget) -> GateSearch:
        """Premise: the problem has a reference."""
        warm_ups, budget = self.bounds.warm_ups() if self.bounds else [1], budget.named("shaping the gate")
        for warm_up in warm_ups if self._gates is None else ():
            error = np.concatenate([np.zeros(0), *(claim.error for claim in self._estimate(warm_up))])
            shape = GateShape(self.survey, self.code, error)
            share = budget if warm_up == warm_ups[-1] else budget.share(SHAPING_SHARE)
            shape.clean(share, least_share=OPEN_ENOUGH * (warm_up < warm_ups[-1]))
            self._gates = GateSearch(shape, self.program, self.destination, warm_up)
            if warm_up < warm_ups[-1] and shape.share >= OPEN_ENOUGH:
                gated = self._gates.best(share, FIRST_NARROWINGS)
                if gated.effort <= DEAR_SHARE / 2 and gated.share >= OPEN_ENOUGH:
                    break
        assert self._gates is not None
        return self._gates

    def forecast(self, budget: Budget) -> tuple[float, Program]:
        """The work of the whole proof as a share of the usual, and the program with the gate that this is for."""
        most = usual_work(self.from_starts)
        effort = estimate(self.from_starts, 10 * most, np.random.default_rng(0), budget).work / most
        if not self.survey.loop.tracking.references or effort == np.inf:
            return effort, self.program
        try:
            gated = self.gates(budget).best(budget, FIRST_NARROWINGS)
        except FormatError as error:
            raise too_coarse(self.format, str(error)) from None
        return effort + gated.effort, gated.program

    def _complete(self, followed: Followed, is_start: bool) -> Followed:
        if not followed.found.is_complete:
            raise failures.not_followed(self.survey, followed, is_start, self.designed)
        return followed

    def _switches(self, budget: Budget) -> tuple[Gated, Followed]:
        try:
            gated, followed = self.gates(budget.share(SHAPING_SHARE)).proved(
                budget.named("following the changes of reference")
            )
        except FormatError as error:
            raise too_coarse(self.format, str(error)) from None
        return gated, self._complete(followed, is_start=False)

    @cached_property
    def _is_linear(self) -> bool:
        """Whether the law has no kink at any equilibrium."""
        code, box = self.code, np.zeros(len(self.survey.errors))
        maps = network_maps(self.survey.controller, code.accepted)
        return LinearLoop.on(code, maps, box) is not None

    def prove(self, budget: Budget) -> Proved:
        survey, program, returning, share = self.survey, self.program, self.returning, None
        assert survey.modes is not None
        starts = self._complete(
            follow(self.from_starts, budget.share(STARTS_SHARE).named("following the starts")), True
        )
        passages, reaching = [starts], list[Claim]([StartsReach(**starts.tree)])
        if survey.loop.tracking.references:
            gated, switches = self._switches(budget.share(SWITCHES_SHARE))
            program, share = gated.program, gated.share
            passages, reaching = (
                [starts, switches],
                [*reaching, SwitchesReach(basis=gated.basis, **switches.tree)],
            )
        code, warm_up = memory_code(program), Control(program).memory.warm_up
        settles = settling(code, returning, survey.modes, self._is_linear, budget.named("the final box"))
        if settles is None:
            raise failures.closed_gate() if budget.remaining else out_of_time()
        maps, estimates = network_maps(program.controller, code.accepted), self._estimate(warm_up)
        stable, tolerance = equilibria_stable(
            program.controller.problem, code, maps, settles.box[: len(survey.errors)], survey.modes
        )
        limits = np.array(program.controller.loop.input_set.axis_limits())
        rounding = padded(code_error(code.layers, maps, code.accepted, limits))
        terminal = TerminalSetReturns(rows=self.destination.rows, **returning.tree)
        claims = [
            ControlCode(rounding=rounding),
            *estimates,
            terminal,
            *(self.eased.claims if self.eased else []),
            *reaching,
            settles,
            *([stable] if stable else []),
        ]
        box, error = map(padded, code.final_errors(settles.box))
        arrival = max(each.steps for each in passages)
        wait, steps = step_counts(arrival, settles.opened, settles.settled, warm_up, code.gate is not None)
        tracked = Tracked(
            reference_min=survey.loop.tracking.range[0].tolist(),
            reference_max=survey.loop.tracking.range[1].tolist(),
            reference_scale=Control(program).reference_scale.tolist(),
            error=error.tolist(),
            settling_steps=steps,
            most_wait=wait,
            estimate_error=estimates[0].error.tolist() if estimates else None,
            contraction=stable.rate if stable else None,
            cells=sum(len(each.leaves[2]) for each in (returning, *passages))
            + (self.eased.cells if self.eased else 0),
            warm_up=warm_up,
            taken_share=share,
        )
        return Proved(program, claims, box, rounding, starts, tolerance, tracked)
