"""With its target held, the code takes a set of whole states to the terminal set, and is good on the way.

A tree halves the set's root cell. Each leaf either holds no state of the set, or is followed under the program's own
constants as in `starts`. The enclosure holds the true state at each step, because at the step before that was
inside the corridor and no clamp of the observer acted.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.model.cutoff import stop_if_late
from nncodegen.trusted.checker.facts import CodeKnown, Fact, Facts, Nearest, require_same
from nncodegen.trusted.checker.reachability.to_region import MOST_MEMORY, MOST_STEPS, leaves
from nncodegen.trusted.checker.words import require_tested_starts
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.reach_claims import (
    BallInvariant,
    BasinReaches,
    EstimateBounded,
    Reaches,
    StartsReach,
    SwitchesReach,
    TerminalSetReturns,
)
from nncodegen.trusted.formats.tape import Tape
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.reachability.basin import MOST_CELLS, Basin, Grid
from nncodegen.trusted.reachability.estimation import MOST_ESTIMATE_STEPS, Estimation
from nncodegen.trusted.reachability.memory_code import MemoryCode
from nncodegen.trusted.reachability.plain_code import PlainCode
from nncodegen.trusted.reachability.polyhedron import Slabs
from nncodegen.trusted.reachability.reach_avoid import Passage
from nncodegen.trusted.reachability.shrinking import box_of, inner_rows, next_radius
from nncodegen.trusted.rejection import Rejected, at, at_most, require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.digits import upward


@dataclass(frozen=True)
class Estimated(Fact):
    error: Array

    @property
    def sentence(self) -> str:
        return f"After its warm-up, the observer's prediction stays within {upward(self.error.max())} of the truth."

    def require_stated(self, certificate: Certificate) -> None:
        assert certificate.tracking is not None
        at_most(
            self.error,
            shaped(certificate.tracking.estimate_error, len(self.error)),
            "tracking.estimate_error",
        )


def _memory_code(facts: Facts) -> MemoryCode:
    if not isinstance(code := facts[CodeKnown].code, MemoryCode):
        raise Rejected("the code has no memory")
    return code


def replay_estimate_bounded(claim: EstimateBounded, facts: Facts) -> Estimated:
    """The error is in the box at every multiple of N steps. So any step from the warm-up on is between that many and N
    more steps after one of those."""
    code = _memory_code(facts)
    require(
        code.first is not None and code.starts_fit(),
        "there is no observer, or it starts clamped",
    )
    require(0 < claim.steps <= MOST_ESTIMATE_STEPS, "its number of steps is out of range")
    estimation, warm_up = Estimation.of(code), Control(facts.program).memory.warm_up
    box, error = shaped([claim.box, claim.error], 2, len(estimation.first))
    bounds = estimation.bounds(box, warm_up + claim.steps)
    at_most(estimation.first, box, "the first error")
    at_most(bounds[claim.steps], box, "the error when it should be back in its box")
    at_most(bounds[warm_up:].max(axis=0), error, "the error after the warm-up")
    return Estimated(error)


@dataclass(frozen=True)
class Reached(Fact):
    """The corners of the cells that were followed, and the most steps until the terminal set."""

    passage: Passage
    lower: Array
    upper: Array
    steps: int


class Terminal(Reached):
    """A held run that gets to `passage`'s terminal set is good for ever."""

    @property
    def sentence(self) -> str:
        return "From the terminal set, the code keeps the limits for all time."


@dataclass(frozen=True)
class StaysInBall(Terminal):
    code: PlainCode
    factor: Array

    @property
    def sentence(self) -> str:
        return "An ellipsoid about the set point keeps the limits, and the code never leaves it."


class Returns(Terminal):
    @property
    def sentence(self) -> str:
        return (
            f"From the terminal set, the code keeps the limits and is back there within {self.steps} steps."
        )


@dataclass(frozen=True)
class BasinReached(Reached):
    basin: Basin

    @property
    def sentence(self) -> str:
        return f"From {len(self.lower):,} cells of a grid, the code keeps the limits and reaches the terminal set."


@dataclass(frozen=True)
class StartsReached(Reached):
    start: Array | None

    @property
    def sentence(self) -> str:
        return f"From every start, the code keeps the limits and reaches the terminal set within {self.steps} steps."

    def require_stated(self, certificate: Certificate) -> None:
        stated = certificate.start
        if stated is None or stated.tube is not None or stated.shortfall is not None:
            raise Rejected("it does not state that the starts are covered")
        require_same([stated.x_min, stated.x_max], self.start, "start")
        require_same(
            [stated.steps, stated.cells], [self.steps, len(self.lower)], "start.steps or start.cells"
        )


class SwitchesReached(Reached):
    @property
    def sentence(self) -> str:
        return f"From wherever the code takes a new reference, it does the same within {self.steps} steps."


def _follow(passage: Passage, lower: Array, upper: Array, steps: NDArray[np.intp], nearest: Nearest) -> None:
    """The cells come in the order of their steps. `nearest` is widened by the corridor's first rows, the limits."""
    (sets, cuts), corridor = passage.begin(lower, upper), passage.corridor
    centers = passage.closed.dynamics.loop.x_eq + sets.center

    def require_each(holds: NDArray[np.bool_], cause: str) -> None:
        if not holds.all():
            raise Rejected(
                f"the cell around {centers[len(centers) - len(sets) + np.argmin(holds)].tolist()} {cause}"
            )

    for step in range(steps[-1] + 1):
        stop_if_late()
        span = passage.span(sets, cuts, step)
        require_each(np.asarray(corridor.holds(span, step).all(axis=1)), f"may break a limit at step {step}")
        if step > corridor.known:
            nearest.add_states(span[1])
        if ending := np.count_nonzero(steps == step):
            require_each(passage.reach(sets[:ending]) <= 1, f"may not be in the terminal set at step {step}")
            sets, cuts = sets[ending:], cuts.of(slice(ending, None))
        if len(sets):
            stepped = passage.closed.step(sets)
            cause = f"may break an output's limit or fill a word at step {step}"
            require_each(np.asarray((stepped.joint <= 1).all(axis=1)), cause)
            nearest.add_joint(stepped.joint)
            sets = stepped.successors


def _most_steps(
    passage: Passage, lower: Array, upper: Array, steps: NDArray[np.intp], nearest: Nearest
) -> int:
    """Until the terminal set, once every cell is found to arrive after its steps."""
    require(len(steps) > 0, "no cell is followed")
    for batch in np.array_split(np.argsort(steps, kind="stable"), -(-len(steps) // passage.closed.batch)):
        _follow(passage, lower[batch], upper[batch], steps[batch], nearest)
    return int(steps.max()) + (passage.basin.steps if passage.basin else 0)


def _passage(claim: Reaches, facts: Facts, source: Slabs, rows: Array, known: int = 0) -> Passage:
    """A basin rests on the terminal set, so only later passages can end in one."""
    require(0 <= claim.memory <= MOST_MEMORY, "its memory is out of range")
    require(np.isfinite([*source.root.flat, *source.inverse.radius.flat]), "its cells have no basis")
    reached = facts.get(BasinReached)
    return Passage.of(
        facts[CodeKnown].code, source, rows, claim.memory, known, reached.basin if reached else None
    )


def _reached(claim: Reaches, facts: Facts, source: Slabs, rows: Array, known: int = 0) -> dict[str, Any]:
    """The fields of `Reached`. A leaf of no steps claims to lie outside the set."""
    passage, nearest = (
        _passage(claim, facts, source, rows, known),
        Nearest.of_nothing(facts[CodeKnown].code.plant),
    )
    lower, upper, steps = (
        np.concatenate(part) for part in zip(*leaves(claim.generations, source.root), strict=True)
    )
    require(
        source.tightened(lower[steps == 0], upper[steps == 0])[2].all(),
        "a cell that is not followed may hold a state",
    )
    lower, upper, steps = lower[steps > 0], upper[steps > 0], steps[steps > 0]
    most = _most_steps(passage, lower, upper, steps, nearest)
    return {"passage": passage, "lower": lower, "upper": upper, "steps": most, "nearest": nearest}


def replay_terminal_set(claim: TerminalSetReturns, facts: Facts) -> Returns:
    """A run that is in the terminal set got there inside the corridor, so its step 0 needs no test."""
    code = facts[CodeKnown].code
    rows = shaped(claim.rows, *code.errors.shape)
    require(facts.get(Terminal) is None, "the proof has two terminal sets")
    return Returns(**_reached(claim, facts, code.terminal_set(rows), rows))


def replay_ball_invariant(claim: BallInvariant, facts: Facts) -> StaysInBall:
    code = facts[CodeKnown].code
    if not isinstance(code, PlainCode) or code.equations or facts.get(Terminal):
        raise Rejected("it is for a linear plant with no memory, and no other terminal set")
    factor = shaped(claim.factor, *code.errors.shape)
    at_most(next_radius(code, factor, 1.0), 1.0, "a successor, in radii of the ball")
    rows, limits = inner_rows(factor), code.plant.state_set
    reach = (Ball(np.abs(limits.F)) @ box_of(factor, 1.0)).upper
    nearest = Nearest(reach, np.ones(len(code.plant.joint_limits.g)))
    return StaysInBall(
        Passage.of(code, code.terminal_set(rows), rows, 0),
        rows[:0],
        rows[:0],
        0,
        code,
        factor,
        nearest=nearest,
    )


def replay_basin(claim: BasinReaches, facts: Facts) -> BasinReached:
    """By induction on the ranks. A run gets to a cell inside the corridor, so its step 0 needs no test."""
    code = facts[CodeKnown].code
    source = code.terminal_set(shaped(claim.rows, *code.errors.shape))
    grid = Grid(source, [shaped(cuts, -1) if cuts.size else np.zeros(0) for cuts in claim.cuts])
    passage = _passage(claim, facts, source, facts[Terminal].passage.closed.metric)
    require(all((np.diff(edges) >= 0).all() for edges in grid.edges), "its cuts are out of order")
    require(math.prod(map(len, grid.edges)) <= MOST_CELLS, "its grid is too large")
    basin, nearest = (
        Basin(grid, np.zeros(math.prod(grid.counts), np.bool_), 0),
        Nearest.of_nothing(code.plant),
    )
    for rank, packed in enumerate(claim.generations):
        with at(f"rank {rank}"):
            steps = Tape(packed).read("steps", len(basin.proved))
            require(
                (steps >= 0) & (steps <= MOST_STEPS) & (steps % 1 == 0), "a number of steps is out of range"
            )
            places = np.flatnonzero(steps)
            most = _most_steps(
                replace(passage, basin=basin), *grid.cells(places), steps[places].astype(np.intp), nearest
            )
        basin = Basin(grid, basin.proved | (steps > 0), most)
    return BasinReached(
        passage, *grid.cells(np.flatnonzero(basin.proved)), basin.steps, basin, nearest=nearest
    )


def replay_starts_reach(claim: StartsReach, facts: Facts) -> StartsReached:
    code = facts[CodeKnown].code
    require(code.starts_fit(), "a start breaks a limit, or is clamped")
    reached = _reached(claim, facts, code.start_set(), facts[Terminal].passage.closed.metric)
    require_tested_starts(facts.program)
    return StartsReached(**reached, start=code.plant.start)


def replay_switches_reach(claim: SwitchesReach, facts: Facts) -> SwitchesReached:
    """Had the target been held, the run would have stayed good.

    With a delay of d steps, a new target changes no state of the plant until step d + 1. So steps 0 to d are inside the
    corridor already.
    """
    code = _memory_code(facts)
    require(code.gate is not None, "the code has no gate")
    error = facts[Estimated].error if code.first else np.zeros(0)
    basis, count = np.array(claim.basis, np.intp), len(code.switch_bands(error)[1])
    is_distinct = len(set(claim.basis)) == len(basis) == len(code.extension.errors)
    require(is_distinct and set(claim.basis) <= set(range(count)), "its basis is not one of distinct rows")
    rows, delay = facts[Terminal].passage.closed.metric, code.extension.tracking.delay
    return SwitchesReached(**_reached(claim, facts, code.switch_set(error, basis), rows, delay))
