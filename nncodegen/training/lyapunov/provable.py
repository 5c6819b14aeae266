"""Networks that suit the lifted proof: where they start, and how they are moved to raise the level it reaches."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nncodegen.model import Array, Controller
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.prove.lyapunov.effort import lifted_horizon, lifted_unknowns
from nncodegen.prove.lyapunov.levels import Levels
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.training.lyapunov.fitting import pinned
from nncodegen.training.lyapunov.settings import Ascent
from nncodegen.training.lyapunov.student import Student
from nncodegen.training.lyapunov.teacher import Teacher
from nncodegen.training.weights import Weights, flat, forward, normalised, shape_of
from nncodegen.verify.query import Budget
from nncodegen.verify.search.lifted_inequality import easiest_rate
from nncodegen.verify.search.multipliers import Splitting


def provable_cost(teacher: Teacher) -> InputLimitedCost:
    """The Lyapunov function that the lifted proof will use, whose horizon may be shorter than the teacher's."""
    horizon = lifted_horizon(teacher.problem.design, teacher.cost.horizon)
    return (
        teacher.cost if horizon == teacher.cost.horizon else InputLimitedCost(teacher.problem.design, horizon)
    )


def kink_network(student: Student, neurons: int) -> Weights:
    """The linear law, and a unit for each plane on which an input of the unconstrained plan meets a limit.

    The proof can relate such a unit to that limit's multiplier. The planes that most samples cross come first.
    """
    teacher, samples = student.teacher, student.pool[: Ascent.KINK_SAMPLES]
    qp, weights = provable_cost(teacher).qp, student.start((min(teacher.gain.shape),))
    normals = -qp.N.mid @ np.linalg.solve(qp.H.mid, qp.D.mid) @ teacher.shape / qp.d.mid[:, None]
    crossed = (np.abs(samples.states @ normals.T) > 1).mean(axis=0)
    count = min(neurons - len(weights[0]), (crossed > Ascent.RARELY_CROSSED).sum())
    chosen = np.argsort(-crossed, kind="stable")[:count]
    units = np.c_[normals[chosen], -np.ones(len(chosen))]
    new = slice(len(weights[0]), -1)
    weights = normalised(
        [np.vstack([weights[0], units]), np.insert(weights[1], [-1] * len(chosen), 0.0, axis=1)]
    )
    for _ in range(Ascent.KINK_FITS):  # least squares, on the samples whose misses count
        reads, outputs = forward(weights, samples.states)
        for row, misses in zip(weights[1], samples.misses(outputs).T, strict=True):
            values = reads[1][misses != 0, new]
            gram = values.T @ values + Ascent.KINK_RIDGE * np.eye(len(chosen))
            row[new] -= np.linalg.solve(gram, values.T @ misses[misses != 0])
    return weights


def _controller(teacher: Teacher, weights: Weights) -> Controller:
    """In the user's coordinates, with every unit kept as it is."""
    return Controller(teacher.problem, teacher.in_user_units([(w[:, :-1], w[:, -1]) for w in weights]))


def _centred(weights: Weights) -> Weights:
    """With each unit's sum at the set point in place of its bias, as the solver sees it."""
    reads = forward(weights, np.zeros((1, weights[0].shape[1] - 1)))[0]
    return [np.c_[layer[:, :-1], layer @ read[0]] for layer, read in zip(weights, reads, strict=True)]


def _with_biases(centred: Weights) -> Weights:
    reads = [np.zeros(centred[0].shape[1] - 1), *(np.maximum(layer[:, -1], 0.0) for layer in centred[:-1])]
    return [
        np.c_[layer[:, :-1], layer[:, -1] - layer[:, :-1] @ read]
        for layer, read in zip(centred, reads, strict=True)
    ]


class _Place(NamedTuple):
    """Where a layer is in `lift`: what it reads, its facts "output ≥ 0", and those that subtract its sums."""

    reads: slice
    outputs: slice | None
    gaps: slice


def _places(weights: Weights) -> Iterator[_Place]:
    """A hidden layer has two blocks of facts. The saturation has four, and the third holds the last layer's sums."""
    unknown = fact = 1
    for layer in weights:
        units, reads = len(layer), slice(unknown, unknown + layer.shape[1] - 1)
        blocks = [slice(fact + block * units, fact + (block + 1) * units) for block in range(3)]
        yield _Place(reads, None, blocks[2]) if layer is weights[-1] else _Place(reads, *blocks[:2])
        unknown, fact = reads.stop, fact + 2 * units


def _gradient(teacher: Teacher, centred: Weights, blame: Array) -> Iterator[Array]:
    """The solver's blame on the facts, carried over to the weights of each layer."""
    for depth, (layer, place) in enumerate(zip(centred, _places(centred), strict=True)):
        slopes, sums = -blame[place.gaps, place.reads], np.zeros(len(layer))
        if place.outputs is None:
            slopes = slopes * teacher.scale[:, None]
        else:
            sums = np.where(layer[:, -1] > 0, blame[place.outputs, 0], -blame[place.gaps, 0])
        yield np.c_[slopes if depth else slopes @ teacher.unshape.T, sums]


def _moved(centred: Weights, moves: Weights, first: Weights) -> Weights:
    """No kink may come much nearer to the set point than it was at `first`: the loop must contract there."""
    result = [layer - move for layer, move in zip(centred, moves, strict=True)]
    for layer, start in zip(result[:-1], first, strict=False):
        least = Ascent.KEPT_DISTANCE * start[:, -1]
        layer[:, -1] = np.where(least > 0, np.maximum(layer[:, -1], least), np.minimum(layer[:, -1], least))
    return result


class _Ascent:
    """Moves the weights against the violation, while the solver runs at a level just out of its reach."""

    def __init__(self, student: Student, weights: Weights) -> None:
        self.teacher, self.cost = student.teacher, provable_cost(student.teacher)
        self.weights = self.best = normalised(weights)
        self.first = _centred(self.weights)
        self.momentum = self.power = [np.zeros_like(layer) for layer in weights]
        self.steps = 0

    def _splitting(self, level: float, start: Array | None) -> Splitting:
        step, pivot = LoopStep.ideal(_controller(self.teacher, self.weights)), self.teacher.linear_level / 2
        rate = easiest_rate(self.cost, step.generators, pivot)
        return Splitting(step.lifted(self.cost, level, rate, (1 - rate) * pivot), start)

    def _step(self, splitting: Splitting) -> None:
        """While the inequality holds, the dual is rounding noise. Scaled up, that would swamp `power` for good."""
        centred, dual_size = _centred(self.weights), np.linalg.norm(splitting.excess[1:, 1:])
        if not dual_size > splitting.margin:
            return
        gradient = _gradient(self.teacher, centred, splitting.blame() / dual_size)
        self.momentum = [
            Ascent.OLD_GRADIENT * old + Ascent.NEW_GRADIENT * new
            for old, new in zip(self.momentum, gradient, strict=True)
        ]
        self.steps += 1
        fresh = max(Ascent.POWER_MEMORY, 1 / self.steps)
        self.power = [
            old + (new**2 - old) * fresh for old, new in zip(self.power, self.momentum, strict=True)
        ]
        least = Ascent.LEAST_POWER * flat(self.power).mean() + 1e-30
        moves = [
            Ascent.STEP * way / np.sqrt(power + least)
            for way, power in zip(self.momentum, self.power, strict=True)
        ]
        self.weights = pinned(_with_biases(_moved(centred, moves, self.first)), self.teacher.scaled_gain)

    def climb(self, top: float, budget: Budget) -> None:
        """Keeps in `best` the weights that came nearest to a proof at the highest level."""
        level, idle = top, 0
        while (splitting := self._splitting(level, None)).solve(Ascent.FIRST_SOLVE_STEPS, budget) is None:
            level /= Ascent.LOWER
            if level < self.teacher.linear_level or not budget.remaining:
                break
        size = lifted_unknowns(self.teacher.problem.design, sum(shape_of(self.weights)), self.cost.horizon)
        for count in range(min(Ascent.MOST_STEPS, Ascent.MOST_WORK // size**3) if level < top else 0):
            splitting = self._splitting(level, splitting.iterate)
            least, idle = splitting.advance(Ascent.SOLVER_STEPS), idle + 1
            if least > (-Ascent.NEARLY * splitting.margin if level < top else 0.0):
                self.best = self.weights
                if level == top:
                    break
                level, idle = min(level * Ascent.RAISE, top), 0
            if idle > Ascent.PATIENCE or not budget.remaining:
                break
            self._step(splitting)
            budget.report(count)


def easier_to_prove(student: Student, weights: Weights) -> Weights:
    """Weights near these, with the same gain at the set point, for which the lifted proof reaches farther."""
    ascent, teacher = _Ascent(student, weights), student.teacher
    top = (
        teacher.level if ascent.cost is teacher.cost else Levels.of(ascent.cost, teacher.problem.loop).largest
    )
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        ascent.climb(
            top, student.budget.named(f"making {','.join(map(str, shape_of(weights)))} easier to prove")
        )
    return ascent.best
