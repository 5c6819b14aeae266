"""The MPC of a problem with a memory.

The inputs that are already on their way fix the state at which a new one acts. So the MPC plans from that state,
as for a plant with no delay. Its own state s is that, the offsets, any last input, the reference and any preview.
Where the delays differ, it looks ahead by the shortest, and s keeps the inputs that are later still.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nncodegen.model import Array, MpcDesign, Polytope, Problem
from nncodegen.model.extension import Parts
from nncodegen.model.polytope import share_rows
from nncodegen.mpc.lqr import Lqr, solve_lqr


def change_rows(problem: Problem, parts: Parts) -> Array:
    """The rows on (vector, u) that give the input's change."""
    m, identity = problem.inputs, np.eye(parts.size + problem.inputs)
    return np.asarray(identity[-m:] - identity[parts.past][:m])


def stage_weight(problem: Problem, parts: Parts) -> Array:
    """M such that a stage costs ½ vᵀMv, where v is the deviation of (vector, u) from any equilibrium."""
    extension, design = problem.extension, problem.design
    errors = extension.felt(parts)
    errors[:, : parts.size] -= extension.resting @ extension.constants(parts)
    weight = errors.T @ np.block([[design.Q, design.N], [design.N.T, design.R]]) @ errors
    if extension.tracking.has_change:
        change = change_rows(problem, parts)
        weight = weight + change.T @ extension.tracking.change_weight @ change
    return np.asarray((weight + weight.T) / 2)


def foreseen(problem: Problem) -> Array:
    """The loop's A, with each signal moving on to its next value in the preview. The last of those stays."""
    extension, A = problem.extension, problem.loop.A.copy()
    told, (signals, steps) = extension.told(extension.reads), extension.ahead
    places = dict(zip(zip(signals, steps, strict=True), told[len(told) - len(steps) :], strict=True))
    for (signal, step), place in places.items():
        A[places.get((signal, step - 1), told[signal])] = np.eye(len(A))[place]
    return A


def _in_long_steps(design: MpcDesign, periods: int) -> MpcDesign:
    """Each step holds its input for so many of this design's."""
    if periods == 1:
        return design
    n, m = design.B.shape
    holding = np.vstack([np.hstack([design.A, design.B]), np.eye(m, n + m, n)])
    A, B = np.hsplit(np.linalg.matrix_power(holding, periods)[:n], [n])
    return replace(design, A=A, B=B)


@dataclass(frozen=True, eq=False)
class TrackingMpc:
    """Vectors are deviations from the equilibrium of the middle reference."""

    problem: Problem

    @cached_property
    def prompt(self) -> Problem:
        """The problem less the delay that all inputs share. Its network would read s."""
        tracking = self.problem.extension.tracking
        shared = min(tracking.input_delays)
        delays = tuple(delay - shared for delay in tracking.delays)
        return replace(self.problem, tracking=replace(tracking, delay=tracking.delay - shared, delays=delays))

    @property
    def parts(self) -> Parts:
        """Where each signal lies in s."""
        return self.prompt.extension.reads

    def _ahead(self, A: Array) -> Array:
        extension, own = self.problem.extension, self.parts
        reads, later = extension.reads, np.linalg.matrix_power(A, min(extension.tracking.input_delays))
        past = np.eye(reads.size)[reads.past][: own.past.stop - own.past.start]
        return np.vstack([later[reads.estimated], past, later[reads.target.start :]])

    @cached_property
    def ahead(self) -> Array:
        """Takes z, which the network reads, to s."""
        return self._ahead(foreseen(self.problem))

    @cached_property
    def constants(self) -> Array:
        """Takes s to the offsets and the signals."""
        return self.prompt.extension.constants(self.parts)

    @cached_property
    def equilibria(self) -> Array:
        """Takes those to their equilibrium of (s, u)."""
        return self.prompt.extension.equilibria(self.parts)

    @cached_property
    def errors(self) -> Array:
        """Takes s to its distance from the equilibrium."""
        whole = np.eye(self.parts.size) - self.equilibria[: self.parts.size] @ self.constants
        return np.asarray(whole[self.prompt.extension.is_moving(self.parts)])

    def _design(self, columns: Array, **rest: object) -> MpcDesign:
        """For the states that these columns take to s."""
        loop, size, weight = self.prompt.loop, self.parts.size, stage_weight(self.prompt, self.parts)
        m, rows = loop.inputs, share_rows(loop.state_set, loop.x_eq) @ columns
        plain = MpcDesign(
            columns.T @ foreseen(self.prompt) @ columns,
            columns.T @ loop.B,
            Polytope(rows, np.ones(len(rows))),
            Polytope(loop.input_set.F, loop.input_set.g - loop.input_set.F @ loop.u_eq),
            np.zeros(columns.shape[1]),
            np.zeros(m),
            self.problem.horizon,
            columns.T @ weight[:size, :size] @ columns,
            weight[size:, size:],
            cross_weight=columns.T @ weight[:size, size:],
        )
        return replace(plain, **rest)  # type: ignore[arg-type]

    @cached_property
    def regulator(self) -> MpcDesign:
        """The design for the errors alone."""
        return self._design(np.eye(self.parts.size)[:, self.prompt.extension.is_moving(self.parts)])

    def _unforeseeing(self, periods: int = 1) -> Lqr:
        """On s, with the equilibrium's input fed forward. It takes the signals to stay as they are."""
        found, errors = solve_lqr(_in_long_steps(self.regulator, periods)), self.errors
        forward = self.equilibria[self.parts.size :] @ self.constants
        return Lqr(errors.T @ found.P @ errors, found.K @ errors + forward, found.G)

    def _foreseeing(self, periods: int = 1) -> Lqr:
        """The signals do stay once their preview has run out, so that many steps of Riccati's recursion are exact."""
        found, steps = self._unforeseeing(periods), self.prompt.extension.ahead[1].max(initial=0)
        design = _in_long_steps(self._design(np.eye(self.parts.size)), periods)
        for _ in range(steps):
            K = np.asarray(
                -np.linalg.solve(found.G, design.B.T @ found.P @ design.A + design.N.T), np.float64
            )
            closed = design.A + design.B @ K
            P = design.stage_weight(K) + closed.T @ found.P @ closed
            found = Lqr((P + P.T) / 2, K, found.G)
        return found

    @cached_property
    def lqr(self) -> Lqr:
        """On s, with the equilibrium's input and any preview fed forward."""
        return self._foreseeing()

    @cached_property
    def gain(self) -> Array:
        """That law on z."""
        return np.asarray(self.lqr.K @ self.ahead)

    @cached_property
    def plain_gain(self) -> Array:
        """The law on z that reads no preview."""
        return np.asarray(self._unforeseeing().K @ self._ahead(self.problem.loop.A))

    @cached_property
    def rate_rows(self) -> Array:
        """Rows r with r · (s, u) ≤ 1 for the rate limits."""
        if (rate := self.problem.extension.tracking.rate) is None:
            return np.zeros((0, self.parts.size + self.problem.inputs))
        change = change_rows(self.prompt, self.parts)
        return np.vstack([change / end[:, None] for end in rate])

    def design(self, with_rate_limits: bool = True, periods: int | None = None) -> MpcDesign:
        """On s, of which the signals are states. A step lasts so many `periods`, or else as the user says."""
        problem, loop, on_x = (
            self.problem,
            self.prompt.loop,
            self.errors[: self.problem.extension.measured.start],
        )
        joint, periods = share_rows(loop.joint_limits, loop.set_point), periods or problem.prediction_step
        if with_rate_limits:
            joint = np.vstack([joint, self.rate_rows])
        if (given := problem.terminal_weight) is None:
            terminal = (self.lqr if periods == 1 else self._foreseeing(periods)).P
        else:
            terminal = on_x.T @ given[: len(on_x), : len(on_x)] @ on_x
        if soft := problem.soft:
            rows = soft.F @ self.prompt.extension.felt(self.parts)
            soft = replace(soft, F=rows, g=soft.g - rows @ loop.set_point)
        design = self._design(
            np.eye(self.parts.size),
            joint_set=Polytope(joint, np.ones(len(joint))),
            terminal_weight=terminal,
            control_horizon=problem.control_horizon,
            blocks=problem.blocks,
            soft=soft,
        )
        return _in_long_steps(design, periods)
