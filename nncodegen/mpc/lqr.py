"""The LQR law and its invariant set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from nncodegen.model import Array, InputError, Layer, Network, Polytope, Problem, frozen
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.support import support, unit_cuts

MOST_STEPS = 5000
SOLVED = 1e-13
"""A residual of the Riccati equation that is down to rounding."""
MOST_REFINEMENTS = 4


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


def _solved(problem: Problem, unit: Array, start: Lqr | None) -> Lqr:
    """One step of Newton's method in these units of the states, from `start` or else from SciPy's solution."""
    A, B = problem.A * unit / unit[:, None], problem.B / unit[:, None]
    Q, R = problem.Q * np.outer(unit, unit), problem.R
    P = scipy.linalg.solve_discrete_are(A, B, Q, R) if start is None else start.P * np.outer(unit, unit)
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    P = scipy.linalg.solve_discrete_lyapunov((A + B @ K).T, Q + K.T @ R @ K)
    P = (P + P.T) / 2
    G = R + B.T @ P @ B
    K = -np.linalg.solve(G, B.T @ P @ A)
    return Lqr(frozen(P / np.outer(unit, unit)), frozen(K / unit), frozen((G + G.T) / 2))


def _residual(problem: Problem, lqr: Lqr) -> float:
    """Of the Riccati equation, beside the diagonal of P."""
    P, K, closed = lqr.P, lqr.K, problem.A + problem.B @ lqr.K
    missed = problem.Q + K.T @ problem.R @ K + closed.T @ P @ closed - P
    return float((np.abs(missed) / np.sqrt(np.outer(np.diag(P), np.diag(P)))).max())


@lru_cache(maxsize=16)
def solve_lqr(problem: Problem) -> Lqr:
    """Solves the Riccati equation. No proof assumes that the result is exact.

    The limits give the first units. A distant limit makes those a poor choice, and then P gives better ones.
    """
    try:
        best = _solved(problem, state_units(problem), None)
        for _ in range(MOST_REFINEMENTS):
            if not (np.diag(best.P) > 0).all() or _residual(problem, best) < SOLVED:
                break
            refined = _solved(problem, 2.0 ** -np.round(np.log2(np.diag(best.P)) / 2), best)
            if not (
                (np.diag(refined.P) > 0).all() and _residual(problem, refined) < _residual(problem, best)
            ):
                break
            best = refined
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError("plant", f"the Riccati equation has no stabilising solution ({error})") from None
    return best


def lqr_network(problem: Problem) -> Network:
    """The LQR law in float32, as K x = relu(K x) − relu(−K x) about the set point."""
    K, identity = solve_lqr(problem).K.astype(np.float32).astype(np.float64), np.eye(problem.inputs)
    rows = np.vstack([K, -K])
    hidden = Layer(rows, (0.0 - rows @ problem.x_eq).astype(np.float32).astype(np.float64))
    return Network((hidden, Layer(np.hstack([identity, -identity]), np.zeros(problem.inputs))))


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


def find_invariant_set(problem: Problem, proceed: Callable[[], bool] = lambda: True) -> Polytope | None:
    """The states from which the LQR law meets every limit for ever, by Gilbert and Tan's recursion.

    None if that takes too many steps, or once `proceed` says no.
    """
    K, unit = solve_lqr(problem).K, state_units(problem)
    closed = (problem.A + problem.B @ K) * unit / unit[:, None]
    rows = newest = admissible_rows(problem, K).mid * unit
    for _ in range(MOST_STEPS):
        newest = newest @ closed
        newest = newest[_reach(rows, newest) > 1 + 1e-9]  # a redundant row's successors are redundant too
        if not len(newest) or not proceed():
            break
        rows = np.vstack([rows, newest])
    if len(newest):
        return None
    needed = []
    for some in np.array_split(rows, 1 + len(rows) // 50):
        if not proceed():
            return None
        needed.append(some[_reach(rows, some) > 1 - 1e-9] / unit)
    return Polytope(np.vstack(needed), 1 + np.vstack(needed) @ problem.x_eq)


@lru_cache(maxsize=16)
def invariant_set(problem: Problem) -> Polytope:
    """The polytope that defines the terminal set. Proofs of stability use ellipsoids inside it."""
    if (found := find_invariant_set(problem)) is None:
        raise InputError("mpc", f"the LQR loop is too slow: its invariant set needs over {MOST_STEPS} steps")
    return found
