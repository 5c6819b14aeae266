"""The LQR law and its invariant set."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from nncodegen.model import Array, InputError, Polytope, Problem, frozen
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.support import support, unit_cuts

MOST_STEPS = 5000


@dataclass(frozen=True, eq=False)
class Lqr:
    """The Riccati solution P, the law u − u_eq = K (x − x_eq), and G = R + BᵀPB, all as computed in float64."""

    P: Array
    K: Array
    G: Array


def state_units(problem: Problem) -> Array:
    """A typical size for each state, from its limits or else from how it drives the limited states."""
    rows = problem.state_set.F / (problem.state_set.g - problem.state_set.F @ problem.x_eq)[:, None]
    weight = np.abs(rows).max(axis=0, initial=0.0)
    for _ in range(problem.states):
        weight = np.where(weight > 0, weight, (weight[:, None] * np.abs(problem.A)).max(axis=0))
    return np.asarray(2.0 ** -np.round(np.log2(np.where(weight > 0, weight, 1.0))))


@lru_cache(maxsize=16)
def solve_lqr(problem: Problem) -> Lqr:
    """Solves the Riccati equation in the states' own units. No proof assumes that the result is exact."""
    unit = state_units(problem)
    A, B = problem.A * unit / unit[:, None], problem.B / unit[:, None]
    Q, R = problem.Q * np.outer(unit, unit), problem.R
    try:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R)
        K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
        P = scipy.linalg.solve_discrete_lyapunov(
            (A + B @ K).T, Q + K.T @ R @ K
        )  # one Newton step polishes the residual
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError("plant", f"the Riccati equation has no stabilising solution ({error})") from None
    P = (P + P.T) / 2
    G = R + B.T @ P @ B
    K = -np.linalg.solve(G, B.T @ P @ A)
    return Lqr(frozen(P / np.outer(unit, unit)), frozen(K / unit), frozen((G + G.T) / 2))


def room(limits: Polytope, center: Array) -> Ball:
    """The right-hand side of the limits for the deviation from `center`."""
    return limits.g - Ball(limits.F) @ center


def admissible_rows(problem: Problem, K: Array) -> Ball:
    """Rows r with r (x − x_eq) ≤ 1 exactly where x and the input of the law K meet their limits."""
    states, inputs = problem.state_set, problem.input_set
    rows = Ball.join([states.F, Ball(inputs.F) @ K])
    return rows / Ball.join([room(states, problem.x_eq), room(inputs, problem.u_eq)])[:, None]


def _reach(rows: Array, directions: Array) -> Array:
    """The largest value of each direction over {rows · x ≤ 1}, to working precision."""
    radius = 64.0
    normals, offsets = unit_cuts(Ball(rows * radius), Ball(np.ones(len(rows))))
    reach, points = support(normals[None], offsets[None], np.zeros(len(directions), np.int64), directions)
    reach = reach * radius
    for i in np.flatnonzero((reach <= 1 + 1e-9) & (np.linalg.norm(points, axis=1) > 0.99)):
        result = scipy.optimize.linprog(
            -directions[i], rows, np.ones(len(rows)), bounds=(None, None)
        )  # the ball got in the way
        reach[i] = -(result.fun or 0.0) if result.status == 0 else np.inf
    return reach


@lru_cache(maxsize=16)
def invariant_set(problem: Problem) -> Polytope:
    """The states from which the LQR law meets every limit for ever, by Gilbert and Tan's recursion.

    The polytope that is returned defines the terminal set. Proofs of stability use ellipsoids inside it.
    """
    K, unit = solve_lqr(problem).K, state_units(problem)
    closed = (problem.A + problem.B @ K) * unit / unit[:, None]
    rows = newest = admissible_rows(problem, K).mid * unit
    for _ in range(MOST_STEPS):
        newest = newest @ closed
        newest = newest[_reach(rows, newest) > 1 + 1e-9]  # a redundant row's successors are redundant too
        if not len(newest):
            break
        rows = np.vstack([rows, newest])
    else:
        raise InputError("mpc", f"the LQR loop is too slow: its invariant set needs over {MOST_STEPS} steps")
    rows = rows[_reach(rows, rows) > 1 - 1e-9] / unit
    return Polytope(rows, 1 + rows @ problem.x_eq)
