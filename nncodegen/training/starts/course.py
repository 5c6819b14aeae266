"""The problem in coordinates free of the user's units, and its teacher."""

import numpy as np
import scipy
from numpy.typing import NDArray

from nncodegen.model import Array, Problem
from nncodegen.model.controller import Law
from nncodegen.model.polytope import share_rows
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.mpc.start_runs import sample_box
from nncodegen.mpc.true_plants import TruePlants, Vertices, true_plants
from nncodegen.numerics.support import half_widths
from nncodegen.prove.lyapunov.levels import lqr_level
from nncodegen.training.starts.robust import robust_gain
from nncodegen.training.starts.soft_mpc import SoftMpc
from nncodegen.training.teacher import require_stabilising, single_precision
from nncodegen.trusted.rigorous.matrices import whitening
from nncodegen.verify.query import Budget

TEACHER_MARGIN = 0.07
"""The share of each state limit that the teacher leaves, for the errors of the fit."""
SLACK_PRICE = 1e4
"""Of the teacher's slack, in costs of the dearest start."""
FIRST_RUNS, LEAST_STEPS, MOST_STEPS = 120, 10, 1000
SHAKE = 0.05
"""The noise on the inputs of a sampled run, as a share of their limits. It teaches the law to recover."""
ROUNDNESS = 0.1
"""The coordinates are whitened over the runs, after this share of each state's own variance is added."""
QUIET = 0.25
"""No bend is allowed below this share of the level at which the linear law first meets a limit."""
LOST = 1.3
"""A run ends at this share of a limit."""
ODD_ENOUGH = 1e-4
UNCERTAIN_STEPS = 1.2
"""Runs on an uncertain plant get this many times the steps of those on the model."""


class Course:
    """x = x_eq + shape · y and u = u_eq + scale · v. In these, y⁺ = Ay + Bv, and the limits are rows · y ≤ 1."""

    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        loop, design = problem.loop, problem.design
        assert loop.start is not None
        self.problem, self.rng, self.box = problem, rng, loop.start - loop.x_eq
        self.seen: Array = np.ones(loop.states)
        """Marks the coordinates that a bend may read."""
        self.settled = 0
        """For this many steps, no law can change the state."""
        self.previous: Array | None = None
        """Gives the last input, if its change is limited."""
        self.plants: TruePlants | None = None
        """Those that the runs are on, unless the plant is exactly A and B."""
        P, self.scale = solve_lqr(design).P, half_widths(loop.input_set, loop.u_eq)
        self.low, self.high = (np.array(loop.input_set.axis_limits()) - loop.u_eq) / self.scale
        corners = sample_box(self.box, FIRST_RUNS, rng)
        self.level = lqr_level(design)
        dearest = max(self.level, float(np.einsum("bi,bi->b", corners @ P, corners).max()))
        self.teacher = SoftMpc(design, TEACHER_MARGIN, SLACK_PRICE * dearest)
        require_stabilising(design, self.teacher.gain)
        self.linear_law = robust_gain(problem, self.teacher.gain)

        self._set_shape(np.eye(loop.states), P)
        lengths = np.isfinite(self.runs(self.taught, corners)[..., 0]).sum(axis=0)
        self.steps = max(LEAST_STEPS, int(1.1 * np.percentile(lengths, 95)))
        """After this many, nearly all the teacher's runs have arrived."""
        if problem.is_uncertain:
            self.plants, self.steps = true_plants(problem, roughly=True), int(UNCERTAIN_STEPS * self.steps)
        runs = self.runs(self.taught, corners, SHAKE, self.steps)
        states = runs[np.isfinite(runs[..., 0])]
        moments = states.T @ states / len(states) + self.level * np.linalg.inv(P) / loop.states
        self._set_shape(
            np.linalg.cholesky(moments + ROUNDNESS * np.diag(np.diag(moments))).astype(np.float64), P
        )
        self.first_states = states @ self.unshape.T
        self.quiet = np.sqrt(2 * QUIET * self.level) * whitening(self.P)
        """The bends stay outside y = quiet · z with ‖z‖ ≤ 1."""
        self.is_mirrored = (
            loop.state_set.is_symmetric_about(loop.x_eq)
            and loop.input_set.is_symmetric_about(loop.u_eq)
            and loop.joint_limits.is_symmetric_about(loop.set_point)
            and bool(np.allclose(self.box[0], -self.box[1], atol=0))
            and self._is_odd()
        )

    def _set_shape(self, shape: Array, P: Array) -> None:
        loop, design, scale = self.problem.loop, self.problem.design, self.scale
        self.shape, self.unshape = shape, np.linalg.inv(shape)
        self.A = self.unshape @ loop.next_deviation(shape.T, np.zeros((len(shape), len(scale)))).T
        self.B = self.unshape @ loop.next_deviation(np.zeros((len(scale), len(shape))), np.diag(scale)).T
        both = scipy.linalg.block_diag(shape, np.diag(scale))
        self.P = shape.T @ P @ shape
        self.stage = both.T @ np.block([[design.Q, design.N], [design.N.T, design.R]]) @ both
        self.gain = self.linear_law @ shape / scale[:, None]
        self.rows = share_rows(loop.state_set, loop.x_eq) @ shape
        self.limits = np.vstack(
            [
                np.pad(self.rows, ((0, 0), (0, len(scale)))),
                share_rows(loop.joint_limits, loop.set_point) @ both,
            ]
        )
        """Those rows and the joint ones, on (y, v)."""
        self.planes = self.teacher.planes @ shape
        """The teacher's law bends where one of these rows gives 1."""
        self.from_reads = self.unshape
        """Takes a deviation of the network's inputs to y."""
        self.felt, self.felt_origin = both, np.zeros(len(both))
        """Take (y, v) to the deviations of the plant's state and of the input that acts."""

    def _is_odd(self) -> bool:
        """Whether each plant's step is its own mirror image."""
        if not self.plants:
            return True
        y = self.first_states
        v, drawn = np.clip(y @ self.gain.T, self.low, self.high), self.plants.draw(len(y), self.rng)
        return bool(np.abs(self.step(y, v, drawn) + self.step(-y, -v, drawn)).max() < ODD_ENOUGH)

    def drawn(self, count: int, steps: int) -> Array:
        """By step and run, its plant."""
        if not self.plants:
            return np.zeros((steps, count, 0))
        drawn = [self.plants.draw(count, self.rng)]
        for _ in range(steps - 1):
            drawn.append(self.plants.redrawn(drawn[-1], self.rng))
        return np.array(drawn)

    def step(self, y: Array, v: Array, drawn: Array) -> Array:
        successors = y @ self.A.T + v @ self.B.T
        if self.plants:
            added = self.plants.departure(np.hstack([y, v]) @ self.felt.T + self.felt_origin, drawn)
            successors += np.fmin(np.fmax(added, -1e30), 1e30) @ self.unshape[:, : added.shape[1]].T
        return np.asarray(successors)

    def worst_plants(self, both: Array, adjoints: Array, drawn: Array) -> Array:
        """By step and run, the vertex that raises adjoint · y⁺ most. Where nothing would, the one that was drawn."""
        assert isinstance(self.plants, Vertices)
        worst = self.plants.worst(
            both @ self.felt.T + self.felt_origin, adjoints @ self.unshape[:, : self.problem.states]
        )
        return np.where(adjoints.any(axis=2, keepdims=True), worst, drawn)

    def departures(self, both: Array, drawn: Array) -> Array | None:
        """By step and run, what its plant adds to the user's [A B]. `both` has its (y, v)."""
        if not self.plants:
            return None
        f, count = both @ self.felt.T + self.felt_origin, both.shape[0] * both.shape[1]
        slopes = self.plants.slopes(f.reshape(count, -1), drawn.reshape(count, -1))
        return slopes.reshape(*both.shape[:2], *slopes.shape[1:])

    def pulled_back(self, adjoint: Array, departures: Array) -> Array:
        """What those of one step add to the derivative of adjoint · y⁺ by (y, v)."""
        return np.asarray(
            np.einsum("bi,bij->bj", adjoint @ self.unshape[:, : departures.shape[1]], departures) @ self.felt
        )

    def bounds(self, y: Array) -> tuple[Array, Array]:
        """The least and the largest input at each state."""
        return self.low, self.high

    def quiet_reach(self, weights: Array) -> Array:
        """The largest value of each row on the set where no bend is allowed."""
        return np.asarray(np.linalg.norm(weights @ self.quiet, axis=1))

    def usage(self, y: Array) -> Array:
        """The largest share of a limit of the states."""
        return np.asarray((y @ self.rows.T).max(axis=1, initial=-np.inf))

    def is_under_way(self, y: Array) -> NDArray[np.bool_]:
        return np.asarray(np.einsum("bi,bi->b", y @ self.P, y) > self.level)

    def near(self, y: Array, spread: float) -> Array:
        """Starts about this share of the box away from these."""
        near = y @ self.shape.T + spread * np.ptp(self.box, axis=0) * self.rng.normal(size=y.shape)
        return np.asarray(np.clip(near, *self.box) @ self.unshape.T)

    def disturbances(self, count: int) -> Array:
        """For each run, what each step adds to its state and to what the law reads. Both are at their ends."""
        loop, signs = self.problem.loop, self.rng.choice([-1.0, 1.0], (2, count, len(self.A)))
        return np.asarray(
            signs * np.array([loop.process_disturbance, loop.measurement_noise])[:, None] @ self.unshape.T
        )

    def stored(self, values: Array) -> Array:
        """As the network's file holds them."""
        return single_precision(values)

    def starts(self, count: int) -> Array:
        return sample_box(self.box, count, self.rng) @ self.unshape.T

    def taught(self, y: Array) -> Array:
        """The teacher's inputs. The linear law stands in where its solver fails."""
        v = self.teacher(y @ self.shape.T) / self.scale
        return np.asarray(np.clip(np.where(np.isnan(v), y @ self.gain.T, v), *self.bounds(y)))

    def runs(self, law: Law, y: Array, shake: float = 0.0, steps: int = MOST_STEPS) -> Array:
        """States by step and run, up to the level where the law is linear, or well past a limit. After that, NaN."""
        going, states = np.arange(len(y)), np.full((steps, *y.shape), np.nan)
        shakes, drawn = shake * self.rng.exponential(size=(len(y), 1)), self.drawn(len(y), steps)
        for step in range(steps):
            states[step, going] = y
            under_way = self.is_under_way(y) & (self.usage(y) < LOST)
            if not under_way.any():
                break
            y, going = y[under_way], going[under_way]
            v = law(y) + shakes[going] * self.rng.normal(size=(len(y), len(self.scale)))
            y = self.step(y, np.clip(v, *self.bounds(y)), drawn[step, going])
        return states[: step + 1]

    def more_states(self, count: int, budget: Budget) -> Array:
        """Up to `count` states of the teacher's shaken runs."""
        y = self.first_states
        while len(y) < count and budget.proceed(len(y)):
            runs = self.runs(self.taught, self.starts(FIRST_RUNS), SHAKE, self.steps)
            y = np.vstack([y, runs[np.isfinite(runs[..., 0])]])
        return np.asarray(y[self.rng.permutation(len(y))[:count]])

    def samples(self, count: int, budget: Budget) -> tuple[Array, Array]:
        """Those and the teacher's inputs there, in the user's coordinates."""
        y = self.more_states(count, budget)
        return self.problem.x_eq + y @ self.shape.T, self.problem.u_eq + self.taught(y) * self.scale
