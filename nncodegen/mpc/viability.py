"""Whether any sequence of inputs keeps the limits from a start. Linear programs answer, to their tolerance."""

from typing import Any

import numpy as np
import scipy

from nncodegen.model import Array, LinearSystem
from nncodegen.model.polytope import share_rows
from nncodegen.mpc.lqr import state_units
from nncodegen.numerics.support import half_widths

HORIZON = 200
"""A start that breaks a limit within this many steps, whatever the inputs, is lost to every controller."""
TOLERANCE = 1e-6


def viable_share(system: LinearSystem, anchor: Array, start: Array, usage: float = 1.0) -> float:
    """How far from `anchor` towards `start`, from 0 to 1, some inputs keep each state within this share of its limits.

    Both are deviations. The first state may use the whole of each limit. It is 1 if the solver cannot tell.
    """
    n, m = system.states, system.inputs
    sparse: Any = scipy.sparse  # its stubs know no mixed blocks
    on_states = share_rows(system.state_set, system.x_eq)
    on_inputs = share_rows(system.input_set, system.u_eq)
    unit, effort = state_units(system), half_widths(system.input_set, system.u_eq)
    A = system.next_deviation(np.diag(unit), np.zeros((n, m))).T
    B = system.next_deviation(np.zeros((m, n)), np.diag(effort)).T
    # The variables are that share, the states x₀ … x_N and the inputs u₀ … u_N.
    first, later = np.eye(HORIZON + 1, 1), sparse.eye(HORIZON + 1, k=-1)
    dynamics = sparse.hstack(
        [
            np.kron(first, ((anchor - start) / unit)[:, None]),
            sparse.eye(n * (HORIZON + 1)) - sparse.kron(later, A / unit[:, None]),
            -sparse.kron(later, B / unit[:, None]),
        ]
    )
    steps = sparse.eye(HORIZON + 1)
    limits = sparse.block_diag(
        [np.ones((1, 1)), sparse.kron(steps, on_states * unit), sparse.kron(steps, on_inputs * effort)]
    )
    joint = share_rows(system.joint_limits, system.set_point) * np.append(unit, effort)
    together = [
        np.zeros((len(joint) * (HORIZON + 1), 1)),
        *(sparse.kron(steps, part) for part in np.hsplit(joint, [n])),
    ]
    allowed = np.append(np.ones(limits.shape[0]), np.full(len(together[0]), usage))
    allowed[1 + len(on_states) : 1 + len(on_states) * (HORIZON + 1)] = usage
    limits = sparse.vstack([limits, sparse.hstack(together)]) if len(joint) else limits
    objective = -np.eye(1, limits.shape[1])[0]
    bounds = [(0, None)] + [(None, None)] * (len(objective) - 1)
    result = scipy.optimize.linprog(
        objective, limits, allowed, dynamics, np.kron(first[:, 0], anchor / unit), bounds
    )
    if result.status == 0:
        return -float(result.fun or 0.0)
    # Staying at the set point is always feasible, so from there "infeasible" is the solver's failure.
    return 0.0 if result.status == 2 and anchor.any() else 1.0


def is_lost(system: LinearSystem, start: Array) -> bool:
    """Whether no inputs keep the limits from this deviation."""
    return viable_share(system, 0 * start, start) < 1 - TOLERANCE
