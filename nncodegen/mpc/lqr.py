"""The LQR law and its invariant set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from nncodegen.model import Array, InputError, Layer, LinearSystem, MpcDesign, Network, Polytope, frozen
from nncodegen.model.polytope import share_rows
from nncodegen.numerics.support import support, unit_cuts
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.limits import clearance

MOST_STEPS = 5000
SOLVED = 1e-13
"""A residual of the Riccati equation that is down to rounding."""
MOST_REFINEMENTS = 4
BALL_RADIUS, ON_BALL = 64.0, 0.99
"""The kernel looks for the invariant set in a ball of this many units. A point this near its edge needs an LP."""
REDUNDANT = 1e-9
"""A row that the others exceed by no more than this adds nothing."""
ROWS_AT_ONCE = 50
FAINT = 1e-6
"""A state's effect on a limit may be mere rounding if it is below this share of its effect by a longer way."""


@dataclass(frozen=True, eq=False)
class Lqr:
    """The Riccati solution P, the law u − u_eq = K (x − x_eq), and G = R + BᵀPB, all as computed in float64."""

    P: Array
    K: Array
    G: Array


def state_units(design: LinearSystem) -> Array:
    """A typical size for each state, from its limits or else from how it drives the limited states."""
    rows = share_rows(design.state_set, design.x_eq)
    weight = np.abs(rows).max(axis=0, initial=0.0)
    for _ in range(design.states):
        driving = (weight[:, None] * np.abs(design.A)).max(axis=0)
        weight = np.where(weight > FAINT * driving, weight, driving)
    return np.asarray(2.0 ** -np.round(np.log2(np.where(weight > 0, weight, 1.0))))


def _solved(design: MpcDesign, unit: Array, start: Lqr | None) -> Lqr:
    """One step of Newton's method in these units of the states, from `start` or else from SciPy's solution."""
    A, B = design.A * unit / unit[:, None], design.B / unit[:, None]
    Q, R, N = design.Q * np.outer(unit, unit), design.R, design.N * unit[:, None]
    if start is None:
        P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=N if N.any() else None)
    else:
        P = start.P * np.outer(unit, unit)
    K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
    P = scipy.linalg.solve_discrete_lyapunov(
        (A + B @ K).T, design.stage_weight(K / unit) * np.outer(unit, unit)
    )
    P = (P + P.T) / 2
    G = R + B.T @ P @ B
    K = -np.linalg.solve(G, B.T @ P @ A + N.T)
    return Lqr(frozen(P / np.outer(unit, unit)), frozen(K / unit), frozen((G + G.T) / 2))


def _residual(design: MpcDesign, lqr: Lqr) -> float:
    """Of the Riccati equation, beside the diagonal of P."""
    P, K, closed = lqr.P, lqr.K, design.A + design.B @ lqr.K
    missed = design.stage_weight(K) + closed.T @ P @ closed - P
    return float((np.abs(missed) / np.sqrt(np.outer(np.diag(P), np.diag(P)))).max())


@lru_cache(maxsize=16)
def solve_lqr(design: MpcDesign) -> Lqr:
    """Solves the Riccati equation. No proof assumes that the result is exact.

    The limits give the first units. A distant limit makes those a poor choice, and then P gives better ones.
    """
    try:
        best = _solved(design, state_units(design), None)
        for _ in range(MOST_REFINEMENTS):
            if not (np.diag(best.P) > 0).all() or _residual(design, best) < SOLVED:
                break
            refined = _solved(design, 2.0 ** -np.round(np.log2(np.diag(best.P)) / 2), best)
            if not ((np.diag(refined.P) > 0).all() and _residual(design, refined) < _residual(design, best)):
                break
            best = refined
    except (np.linalg.LinAlgError, ValueError) as error:
        raise InputError("plant", f"the Riccati equation has no stabilising solution ({error})") from None
    return best


def lqr_network(design: MpcDesign) -> Network:
    """The LQR law in float32, as K x = relu(K x) − relu(−K x) about the set point."""
    K, identity = solve_lqr(design).K.astype(np.float32).astype(np.float64), np.eye(design.inputs)
    rows = np.vstack([K, -K])
    hidden = Layer(rows, (0.0 - rows @ design.x_eq).astype(np.float32).astype(np.float64))
    return Network((hidden, Layer(np.hstack([identity, -identity]), np.zeros(design.inputs))))


def admissible_rows(design: MpcDesign, K: Array) -> Ball:
    """Rows r with r (x − x_eq) ≤ 1 exactly where x and the input of the law K meet their limits."""
    states, inputs = design.state_set, design.input_set
    rows = Ball.join([states.F, Ball(inputs.F) @ K])
    rows = rows / Ball.join([clearance(states, design.x_eq), clearance(inputs, design.u_eq)])[:, None]
    return Ball.join([rows, joint_rows(design, K)])


def joint_rows(system: LinearSystem, K: Array) -> Ball:
    """The same for the limits on states and inputs together."""
    limits = system.joint_limits
    return (
        Ball(limits.F) @ np.vstack([np.eye(system.states), K]) / clearance(limits, system.set_point)[:, None]
    )


def _reach(rows: Array, directions: Array) -> Array:
    """The largest value of each direction over {rows · x ≤ 1}, to working precision."""
    radius = BALL_RADIUS
    normals, offsets = unit_cuts(Ball(rows * radius), Ball(np.ones(len(rows))))
    reach, points = support(normals[None], offsets[None], np.zeros(len(directions), np.int64), directions)
    reach = reach * radius
    for i in np.flatnonzero((reach <= 1 + REDUNDANT) & (np.linalg.norm(points, axis=1) > ON_BALL)):
        # The ball got in the way.
        result = scipy.optimize.linprog(-directions[i], rows, np.ones(len(rows)), bounds=(None, None))
        reach[i] = -(result.fun or 0.0) if result.status == 0 else np.inf
    return reach


def find_invariant_set(design: MpcDesign, proceed: Callable[[], bool] = lambda: True) -> Polytope | None:
    """The states from which the LQR law meets every limit for ever, by Gilbert and Tan's recursion.

    None if that takes too many steps, or once `proceed` says no.
    """
    K, unit = solve_lqr(design).K, state_units(design)
    closed = (design.A + design.B @ K) * unit / unit[:, None]
    rows = newest = admissible_rows(design, K).mid * unit
    for _ in range(MOST_STEPS):
        newest = newest @ closed
        # A redundant row's successors are redundant too.
        newest = newest[_reach(rows, newest) > 1 + REDUNDANT]
        if not len(newest) or not proceed():
            break
        rows = np.vstack([rows, newest])
    if len(newest):
        return None
    needed = []
    for some in np.array_split(rows, 1 + len(rows) // ROWS_AT_ONCE):
        if not proceed():
            return None
        needed.append(some[_reach(rows, some) > 1 - REDUNDANT] / unit)
    return Polytope(np.vstack(needed), 1 + np.vstack(needed) @ design.x_eq)


@lru_cache(maxsize=16)
def invariant_set(design: MpcDesign) -> Polytope:
    """The polytope that defines the terminal set. Proofs of stability use ellipsoids inside it."""
    if (found := find_invariant_set(design)) is None:
        raise InputError("mpc", f"the LQR loop is too slow: its invariant set needs over {MOST_STEPS} steps")
    return found
