"""Reachability for a controller with a memory."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.arithmetic.memory import lower_with_memory
from nncodegen.model import Array, Controller
from nncodegen.mpc.switching import Opening
from nncodegen.prove.failures import UnprovedError, fitting, out_of_time, too_coarse
from nncodegen.prove.reachability import memory_failures as failures
from nncodegen.prove.reachability.basin import Eased, eased
from nncodegen.prove.reachability.equilibria import equilibria_stable
from nncodegen.prove.reachability.estimate import EstimateBounds
from nncodegen.prove.reachability.gate.search import GateSearch
from nncodegen.prove.reachability.gate.shape import GateShape
from nncodegen.prove.reachability.memory_runs import MemoryRuns
from nncodegen.prove.reachability.prover import ReachProver, Stability, Ways
from nncodegen.prove.reachability.settings import GateEffort, MemoryProof
from nncodegen.prove.reachability.terminal import Followed, estimate, follow
from nncodegen.prove.real_loop import real_loop
from nncodegen.prove.summary import memory_summary, tracked_part
from nncodegen.trusted.equilibria import LinearLoop
from nncodegen.trusted.formats.claims import Claim
from nncodegen.trusted.formats.reach_claims import (
    ControlCode,
    EstimateBounded,
    Settling,
)
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.program.number_formats import number_format
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.reachability.network_maps import network_maps
from nncodegen.trusted.reachability.reach_avoid import step_counts
from nncodegen.trusted.reachability.sets import final_errors, start_set
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.verify.query import Budget
from nncodegen.verify.search.recording import padded
from nncodegen.verify.search.subdivision import usual_work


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


class MemoryProver(ReachProver):
    """With a reference, it also designs the gate."""

    def __init__(self, controller: Controller, format: str, budget: Budget, designed: bool) -> None:
        self.format, self.designed, self.sampled = format, designed, MemoryRuns(controller)
        sampled, ideal = self.sampled, self.sampled.loop
        failures.require_good_runs(sampled, designed)
        reads, states = controller.loop.x_eq + sampled.visited @ ideal.reads.T, ideal.w_eq + sampled.visited
        with fitting(format):
            program = lower_with_memory(
                controller, number_format(format), reads, states[:, ideal.parts.state], sampled.sensitivity
            )
        loop = real_loop(program)
        if not loop.starts_fit():
            raise failures.lost_start(ideal, ideal.worst_corners()) or too_coarse(
                format, "a start is out of range"
            )
        self.bounds = EstimateBounds.of(loop) if loop.first else None
        if loop.first and self.bounds is None:
            raise too_coarse(format, "the observer's error is not shown to decay")
        maps = network_maps(controller, loop.accepted)
        has_no_kink_at_rest = LinearLoop.on(loop, maps, np.zeros(len(loop.errors))) is not None
        super().__init__(sampled, program, loop, has_no_kink_at_rest, budget)
        self.eased = Eased(self.ending.destination)
        if loop.problem.is_uncertain:
            self.eased = eased(
                self.ending.destination, loop, start_set(loop), budget.share(MemoryProof.STARTS_SHARE)
            )
        self.from_starts = self.eased.destination.follower(loop, start_set(loop))
        self._gates: GateSearch | None = None
        self._taken_share: float | None = None

    def _no_terminal_set(self, budget: Budget) -> UnprovedError:
        return failures.no_rest(self.format, self.designed) if budget.remaining else out_of_time()

    def _no_final_box(self) -> UnprovedError:
        return failures.closed_gate()

    def _estimate(self, warm_up: int) -> tuple[EstimateBounded, ...]:
        return (self.bounds.claim(warm_up),) if self.bounds else ()

    def gates(self, budget: Budget) -> GateSearch:
        """Premise: the problem has a reference."""
        warm_ups, budget = self.bounds.warm_ups() if self.bounds else [1], budget.named("shaping the gate")
        for warm_up in warm_ups if self._gates is None else ():
            error = np.concatenate([np.zeros(0), *(claim.error for claim in self._estimate(warm_up))])
            shape = GateShape(self.sampled, self.loop, error)
            share = budget if warm_up == warm_ups[-1] else budget.share(GateEffort.SHAPING_SHARE)
            shape.clean(share, least_share=MemoryProof.OPEN_ENOUGH * (warm_up < warm_ups[-1]))
            self._gates = GateSearch(shape, self.program, self.eased.destination, warm_up)
            if warm_up < warm_ups[-1] and shape.share >= MemoryProof.OPEN_ENOUGH:
                gated = self._gates.best(share, MemoryProof.FIRST_NARROWINGS)
                if gated.effort <= GateEffort.DEAR_SHARE / 2 and gated.share >= MemoryProof.OPEN_ENOUGH:
                    break
        assert self._gates is not None
        return self._gates

    def forecast(self, budget: Budget) -> tuple[float, Program]:
        """The work of the whole proof as a share of the usual, and the program with the gate that this is for."""
        most = usual_work(self.from_starts)
        effort = estimate(self.from_starts, 10 * most, np.random.default_rng(0), budget).work / most
        if not self.loop.extension.tracking.references or effort == np.inf:
            return effort, self.program
        with fitting(self.format):
            gated = self.gates(budget).best(budget, MemoryProof.FIRST_NARROWINGS)
        return effort + gated.effort, gated.program

    def _complete(self, followed: Followed, is_start: bool) -> Followed:
        if not followed.found.is_complete:
            raise failures.not_followed(self.sampled, followed, is_start, self.designed)
        return followed

    def _ways(self, budget: Budget) -> Ways:
        starts = follow(
            self.from_starts, budget.share(MemoryProof.STARTS_SHARE).named("following the starts")
        )
        ways = Ways(self.ending, self.eased, self._complete(starts, is_start=True))
        if self.loop.extension.tracking.references:
            budget = budget.share(MemoryProof.SWITCHES_SHARE)
            with fitting(self.format):
                gates = self.gates(budget.share(GateEffort.SHAPING_SHARE))
                gated, switches = gates.proved(budget.named("following the changes of reference"))
            ways = replace(ways, switches=self._complete(switches, is_start=False), basis=tuple(gated.basis))
            self.program, self.loop, self._taken_share = gated.program, real_loop(gated.program), gated.share
        return replace(ways, estimates=self._estimate(Control(self.program).memory.warm_up))

    def _stability(self, maps: list[Affine], settles: Settling, budget: Budget) -> Stability | None:
        assert self.sampled.modes is not None
        return equilibria_stable(self.loop, maps, settles.box[: len(self.loop.errors)], self.sampled.modes)

    def _code_claim(self, rounding: Array) -> Claim:
        return ControlCode(rounding=rounding)

    def _own_keys(self, ways: Ways, settles: Settling, rate: float | None) -> tuple[Array, dict[str, Any]]:
        (box, error) = map(padded, final_errors(self.loop, settles.box))
        warm_up = Control(self.program).memory.warm_up
        wait, steps = step_counts(
            ways.arrival, settles.opened, settles.settled, warm_up, ways.switches is not None
        )
        tracked = tracked_part(
            self.program,
            error,
            settling_steps=steps,
            most_wait=wait,
            estimate_error=ways.estimates[0].error.tolist() if ways.estimates else None,
            contraction=rate,
            cells=ways.cells,
            taken_share=self._taken_share,
        )
        return box, {"summary": memory_summary(self.program, tracked, box), "tracking": tracked}
