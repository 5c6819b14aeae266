"""The MPC of a problem with a memory.

The inputs that are already on their way fix the state at which a new one acts. So the MPC plans from that state,
as for a plant with no delay. Its own state s is that, the offsets, any last input and the reference.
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
    errors[:, parts.target] -= extension.tracking.steady
    weight = errors.T @ np.block([[design.Q, design.N], [design.N.T, design.R]]) @ errors
    if extension.tracking.has_change:
        change = change_rows(problem, parts)
        weight = weight + change.T @ extension.tracking.change_weight @ change
    return np.asarray((weight + weight.T) / 2)


@dataclass(frozen=True, eq=False)
class TrackingMpc:
    """Vectors are deviations from the equilibrium of the middle reference."""

    problem: Problem

    @cached_property
    def prompt(self) -> Problem:
        """The problem with no delay. Its network would read s."""
        return replace(self.problem, tracking=replace(self.problem.extension.tracking, delay=0))

    @property
    def parts(self) -> Parts:
        """Where each signal lies in s."""
        return self.prompt.extension.reads

    @cached_property
    def ahead(self) -> Array:
        """Takes z, which the network reads, to s."""
        extension, own = self.problem.extension, self.parts
        reads, identity = extension.reads, np.eye(extension.reads.size)
        later = np.linalg.matrix_power(self.problem.loop.A, extension.tracking.delay)
        past = identity[reads.past][: own.past.stop - own.past.start]
        return np.vstack([later[reads.estimated], past, identity[reads.target]])

    @cached_property
    def constants(self) -> Array:
        """Takes s to the offsets and the references."""
        return self.prompt.extension.constants(self.parts)

    @cached_property
    def equilibria(self) -> Array:
        """Takes those to their equilibrium of (s, u)."""
        return self.prompt.extension.equilibria(self.parts)

    @cached_property
    def errors(self) -> Array:
        """Takes s to its distance from the equilibrium."""
        whole = np.eye(self.parts.size) - self.equilibria[: self.parts.size] @ self.constants
        return np.asarray(whole[~self.constants.any(axis=0)])

    def _design(self, columns: Array, **rest: object) -> MpcDesign:
        """For the states that these columns take to s."""
        loop, size, weight = self.prompt.loop, self.parts.size, stage_weight(self.prompt, self.parts)
        m, rows = loop.inputs, share_rows(loop.state_set, loop.x_eq) @ columns
        plain = MpcDesign(
            columns.T @ loop.A @ columns,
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
        return self._design(np.eye(self.parts.size)[:, ~self.constants.any(axis=0)])

    @cached_property
    def lqr(self) -> Lqr:
        """On s, with the equilibrium's input fed forward."""
        found, errors = solve_lqr(self.regulator), self.errors
        forward = self.equilibria[self.parts.size :] @ self.constants
        return Lqr(errors.T @ found.P @ errors, found.K @ errors + forward, found.G)

    @cached_property
    def rate_rows(self) -> Array:
        """Rows r with r · (s, u) ≤ 1 for the rate limits."""
        if (rate := self.problem.extension.tracking.rate) is None:
            return np.zeros((0, self.parts.size + self.problem.inputs))
        change = change_rows(self.prompt, self.parts)
        return np.vstack([change / end[:, None] for end in rate])

    def design(self, with_rate_limits: bool = True) -> MpcDesign:
        """On s. The reference is one of its states, which stays as it is."""
        loop, given, on_x = self.prompt.loop, self.problem.terminal_weight, self.errors[self.parts.state]
        joint = share_rows(loop.joint_limits, loop.set_point)
        if with_rate_limits:
            joint = np.vstack([joint, self.rate_rows])
        return self._design(
            np.eye(self.parts.size),
            joint_set=Polytope(joint, np.ones(len(joint))),
            terminal_weight=self.lqr.P if given is None else on_x.T @ given @ on_x,
            control_horizon=self.problem.control_horizon,
        )
