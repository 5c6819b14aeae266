"""Moves a law and its guard's completion to lower the loop's cost, by gradients through whole runs. The guard keeps the
limits, so nothing else is asked of the law."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import scipy

from nncodegen.model import Array, Layer, Network
from nncodegen.mpc.guard import RealGuard
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.modes import spread_of
from nncodegen.mpc.switching import Scenario
from nncodegen.numerics.kernel import Indices, propose_slopes
from nncodegen.prove.guard.completion import plan_moves
from nncodegen.training.starts.bends import Bends
from nncodegen.training.starts.course import Course
from nncodegen.training.weights import with_ones
from nncodegen.verify.query import Budget

RUNS, JUDGING_RUNS, CHANGING_SHARE = 48, 200, 0.25
"""Of one step, and of the test that picks the best step. In that share of them the reference changes in mid-move."""
STEPS_PER_TEST = 25
RATE, MOMENTUM, MEMORY = 0.02, 0.9, 0.99
"""Adam's. One step changes an input by about that share of its limit, and a row's value by about as much."""
COMPLETION_RATE, SETBACK = 0.5, 0.03
"""The completion moves at that share of the rate. A loss that has risen by this undoes the steps, and halves the
rate."""
KEPT_NOISE, ROUNDNESS = 0.1, 0.15
"""The shares of noise on samples before they are whitened, so that no direction in which they are thin gets long
steps."""
PRICE = 0.003
"""On what a wanted plan exceeds. Where the guard takes none of that plan, the cost alone has no slope."""
USUAL_PULL = 70
"""No run pulls harder than this percentile of them. Slopes explode where a plan grazes a row."""
LEAST_COST = 0.001
"""This share of the usual cost of a run is added to each."""
LONGEST = 6
"""A run ends after this many usual moves."""


def _shape_of(samples: Array) -> Array:
    sizes = np.sqrt((samples**2).sum(axis=0))
    return spread_of(
        np.vstack(
            [samples, np.diag(ROUNDNESS * np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or 1.0))]
        )
    )


class GuardedCourse(Course):
    """y is what the network reads, whitened over these samples of z and u. The guard is its teacher."""

    def __init__(
        self, loop: IdealLoop, z: Array, u: Array, move_steps: int, rng: np.random.Generator
    ) -> None:
        self.problem, self.loop, self.rng, self.move_steps = loop.problem, loop, rng, move_steps
        self.samples_of_z, self.samples_of_u, self.scale = z, u, np.maximum(-loop.low, loop.high)
        self.shape = _shape_of(z)
        self.from_reads = self.unshape = np.linalg.inv(self.shape)
        self.A = self.unshape @ loop.problem.loop.A @ self.shape
        self.B = self.unshape @ loop.problem.loop.B * self.scale
        self.gain = loop.mpc.lqr.K @ loop.mpc.ahead @ self.shape / self.scale[:, None]
        self.seen, self.quiet, self.is_mirrored = (
            np.ones(len(self.A)),
            np.zeros((len(self.A), 0)),
            loop.is_symmetric(),
        )

    def stored(self, values: Array) -> Array:
        return values


@dataclass(frozen=True, eq=False)
class Guarded:
    """A law behind a guard."""

    bends: Bends
    guard: RealGuard

    @property
    def course(self) -> GuardedCourse:
        assert isinstance(self.bends.course, GuardedCourse)
        return self.bends.course

    def law(self, z: Array) -> Array:
        return np.asarray(self.bends(z @ self.course.unshape.T) * self.course.scale)

    def network(self) -> Network:
        return self.bends.network(self.course.samples_of_z @ self.course.unshape.T)

    def grown(self, count: int) -> "Guarded":
        """With so many more bends of no effect yet. Each lies across a row of the guard, or across the law."""
        course, rng, known = self.course, self.course.rng, self.guard.plans.known
        y, plain = course.samples_of_z @ course.unshape.T, self.guard.plans.plain
        rows = (
            np.pad(self.guard.rows[:, :known], ((0, 0), (0, len(course.A) - known)))
            + self.guard.rows[:, known:] @ plain
        )
        normals = np.vstack([rows @ course.shape, course.gain])
        normals = normals / (np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300)
        normals = rng.choice(normals, count) * rng.choice([-1, 1], (count, 1))
        normals += 0.5 * rng.normal(size=normals.shape) / np.sqrt(len(course.A))
        heights = np.abs(y @ normals.T).std(axis=0) * rng.uniform(0.0, 1.5, count)
        table = np.pad(np.column_stack([normals, -heights]), ((0, 0), (0, len(course.scale))))
        return replace(self, bends=replace(self.bends, table=np.vstack([self.bends.table, table])))


class GuardedTuning:
    """For one guard. The weights that it moves are the law's gain, its bends, and the completion in whitened form."""

    def __init__(self, course: GuardedCourse, guard: RealGuard) -> None:
        loop, plans, self.course = course.loop, guard.plans, course
        m, known, size = plans.inputs, plans.known, plans.box.shape[1]
        carry, resume = np.eye(size), np.zeros((size, len(course.A) + 1))
        carry[m : m + len(plans.advance), m : m + len(plans.advance)] = plans.advance
        carry[:m], resume[:m, :known] = plans.law[:, known:] @ carry[m:], plans.law[:, :known]
        rate = loop.tracking.rate
        self._loop: dict[str, Array | float] = {
            **{"states": loop.parts.size, "inputs": m, "reads": len(course.A), "known": known, "plan": size},
            **{"count": len(guard.rows), "past": loop.parts.past.start, "decay": plans.decay, "price": PRICE},
            **{
                "step": np.hstack([loop.A, loop.B]),
                "to_reads": loop.reads,
                "stage": loop.stage,
                "box": plans.box,
            },
            **{"plain": plans.plain, "resume": resume, "carry": carry, "to_go": self._to_go(guard)},
            **{"rows": guard.rows, "bias": guard.bias, "fade": guard.fade, "level": 0.0},
            "rate": np.outer([-np.inf, np.inf], np.ones(m)) if rate is None else rate,
            "start": np.insert(guard.start, [known] * plans.references, 0.0, axis=1),
        }
        z, self._to_plan = course.samples_of_z, plan_moves(guard)
        kept = (
            np.hstack([z, course.samples_of_u, 0 * z @ plans.plain[m:].T, np.ones((len(z), 1))])
            @ guard.complete.T
        )
        kept += course.rng.normal(size=kept.shape) @ self._to_plan.T * KEPT_NOISE
        self._from_given = np.linalg.inv(_shape_of(with_ones(np.hstack([z, course.samples_of_u, kept]))))
        self._tests = self._runs(JUDGING_RUNS, np.random.default_rng(0))

    def _to_go(self, guard: RealGuard) -> Array:
        """The cost of the plain plan."""
        loop, errors = self.course.loop, self.course.problem.extension.errors
        gain, moving = (
            guard.plans.plain[: guard.plans.inputs] @ loop.reads,
            np.eye(loop.parts.size)[:, ~loop.constants.any(axis=0)],
        )
        closed, (units, _) = scipy.linalg.matrix_balance(
            errors @ (loop.A + loop.B @ gain) @ moving, permute=False, separate=True
        )
        both = np.vstack([moving, gain @ moving]) * units
        found = both.T @ loop.stage @ both
        for _ in range(20):
            found, closed = found + closed.T @ found @ closed, closed @ closed
        return np.asarray((errors.T / units) @ found @ (errors.T / units).T)

    def _runs(self, count: int, rng: np.random.Generator) -> tuple[Array, Indices, Array]:
        loop = self.course.loop
        first = Scenario.single_steps(loop, count, rng).first
        is_changing = (rng.random(count) < CHANGING_SHARE) & bool(loop.tracking.references)
        changes = np.where(is_changing, rng.integers(1, self.course.move_steps + 1, count), -1)
        ends = loop.constant_range[:, loop.tracking.offsets :]
        return first, changes, rng.uniform(ends[0], ends[1], (count, ends.shape[1]))

    def _followed(
        self, law: Guarded, runs: tuple[Array, Indices, Array], with_slopes: bool
    ) -> tuple[Array, Array]:
        course, (weights, biases, effects) = law.course, law.bends.units()
        tables = {
            "planes": np.column_stack([weights @ course.unshape, biases]),
            "effects": np.hstack([course.gain @ course.unshape, 0 * course.gain[:, :1], effects.T])
            * course.scale[:, None],
            "complete": law.guard.complete,
        }
        count = sum(table.size for table in tables.values()) * with_slopes
        fields = {**self._loop, **tables, "units": len(biases)}
        return propose_slopes(fields, *runs, LONGEST * course.move_steps + 20, count)

    def loss(self, law: Guarded) -> float:
        """The mean logarithm of the cost, on the same runs for every law and guard."""
        costs = self._followed(law, self._tests, with_slopes=False)[0]
        self._loop["level"] = self._loop["level"] or LEAST_COST * float(np.median(costs)) or 1.0
        return float(np.log(costs + self._loop["level"]).mean())

    def _slopes(self, law: Guarded) -> list[Array]:
        course, (n, m), units = law.course, law.course.B.shape, len(law.bends.units()[1])
        found = np.nan_to_num(
            self._followed(law, self._runs(RUNS, course.rng), with_slopes=True)[1], False, 0, 0, 0
        )
        planes, effects, complete = np.hsplit(found, np.cumsum([units * (n + 1), m * (n + 1 + units)]))
        planes, effects = (
            planes.reshape(RUNS, units, n + 1),
            effects.reshape(RUNS, m, -1) * course.scale[:, None],
        )
        by_unit = [planes[..., :n] @ course.unshape.T, planes[..., n:], effects[..., n + 1 :].swapaxes(1, 2)]
        slopes = [
            effects[..., :n] @ course.unshape.T,
            law.bends.by_bend(np.concatenate(by_unit, axis=2)),
            self._to_plan.T @ complete.reshape(RUNS, len(self._to_plan), -1) @ self._from_given.T,
        ]
        pulls = np.sqrt(sum((each**2).sum(axis=(1, 2)) for each in slopes)) + 1e-300
        usual = np.percentile(pulls[pulls >= min(pulls.max(), 1e-200)], USUAL_PULL)
        return [np.tensordot(np.minimum(1.0, usual / pulls), each, 1) for each in slopes]

    def _moved(self, law: Guarded, steps: list[Array]) -> Guarded:
        course, (gain, table, complete) = copy(law.course), steps
        course.gain = course.gain + gain
        guard = replace(
            law.guard,
            complete=law.guard.complete + self._to_plan @ complete @ self._from_given * COMPLETION_RATE,
        )
        return Guarded(replace(law.bends, course=course).moved(table), guard)

    @np.errstate(all="ignore")
    def tuned(self, law: Guarded, steps: int, budget: Budget) -> Guarded:
        """By Adam, at a rate that falls to nothing. The result is no worse than the given law."""
        best, least, first_rate = law, self.loss(law), RATE
        means, squares = ([0.0 * each for each in self._slopes(law)] for _ in range(2))
        for step in range(steps):
            if not budget.proceed(step):
                break
            for slope, mean, square in zip(self._slopes(law), means, squares, strict=True):
                mean += (1 - MOMENTUM) * (slope - mean)
                square += (1 - MEMORY) * (slope**2 - square)
            rate = first_rate * (1 - step / steps) * np.sqrt(1 - MEMORY ** (step + 1))
            law = self._moved(
                law, [-rate * a / np.sqrt(b + 1e-300) for a, b in zip(means, squares, strict=True)]
            )
            if (step + 1) % STEPS_PER_TEST:
                continue
            if (loss := self.loss(law)) < least:
                best, least = law, loss
            elif not loss < least + SETBACK:
                law, first_rate = best, first_rate / 2
        return best


def linear_network(loop: IdealLoop) -> Network:
    """The LQR law. Its units are on for all inputs within their limits."""
    gain, lift, center = loop.mpc.lqr.K @ loop.mpc.ahead, 2 * (loop.high - loop.low), loop.problem.loop.x_eq
    return Network((Layer(gain, lift - gain @ center), Layer(np.eye(len(gain)), loop.u_eq - lift)))
