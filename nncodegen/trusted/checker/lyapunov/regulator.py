"""The stored LQR law, terminal weight and terminal set are those of the problem's own MPC.

None of the three can be stored exactly. Each is held to a tolerance that is fixed here, and not by the proof.
"""

import numpy as np

from nncodegen.model import Array, MpcDesign, Polytope
from nncodegen.trusted.checker.lyapunov.cost import Cost
from nncodegen.trusted.checker.lyapunov.limits import input_shares, shares
from nncodegen.trusted.rejection import at_most, require
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.exact import exact_congruence
from nncodegen.trusted.rigorous.matrices import covering_shape, inverse, squared_lengths, whitening

RICCATI_TOLERANCE = 1e-9
"""The residual, beside the terms that it sums. Rounding alone leaves about 10⁻¹⁵, and a poor scaling 10⁻¹⁰."""
SET_TOLERANCE = 1e-6
"""The share of a limit by which a stored set may pass it. Linear programs found the terminal set to 10⁻⁷."""
STEPS_PER_ROW, SOLVED = 20, 1e-15
"""For the guess of multipliers."""


def require_riccati(design: MpcDesign, P: Array, K: Array, tolerance: float = RICCATI_TOLERANCE) -> None:
    """P = Q + KᵀRK + ΦᵀPΦ and RK + BᵀPΦ = 0, for the closed loop Φ = A + BK.

    The first makes ½ xᵀPx the cost of the law K, and the second makes K optimal for that cost. Each residual is
    measured against the sizes of the terms that it sums, so that the test depends on no units.
    """
    B, Q, R = design.B, design.Q, design.R
    closed, spread = design.A + Ball(B) @ K, np.abs(design.A) + np.abs(B) @ np.abs(K)
    terms = np.diag(np.abs(Q) + np.abs(K.T) @ np.abs(R) @ np.abs(K) + spread.T @ np.abs(P) @ spread + P)
    residual = (Q + K.T @ (Ball(R) @ K) + closed.T @ P @ closed - P).magnitude
    at_most((residual / np.sqrt(np.outer(terms, terms))).max(), tolerance, "the Riccati equation's residual")
    sizes = np.sqrt(np.outer(np.diag(np.abs(R) + np.abs(B.T) @ np.abs(P) @ np.abs(B)), terms))
    slope = (Ball(R) @ K + B.T @ (P @ closed)).magnitude
    at_most((slope / sizes).max(), tolerance, "the distance of lqr.K from the LQR gain")


def admissible(cost: Cost) -> Ball:
    """Rows r such that r · x ≤ 1 where x and the LQR law's input meet their limits."""
    design = cost.design
    return Ball.join([shares(design.state_set, design.x_eq), input_shares(design) @ cost.K])


def require_fit(P: Array, level: float, rows: Ball, name: str) -> None:
    """Each row · x ≤ 1 on ½ xᵀPx ≤ level, up to rounding. Such a level is stated with no margin.

    The largest value of a row r on that ellipsoid is √(2 level · rᵀP⁻¹r).
    """
    T = whitening(P)  # changed to these coordinates exactly, since a flat P would widen the enclosure
    usage = squared_lengths(rows @ T, inverse(Ball.rounded(exact_congruence(P, T)))) * (2 * level)
    fits = (usage.lower <= 1) & (usage.upper <= 1 + SET_TOLERANCE)
    require((level > 0) & fits, f"the ellipsoid of {name} passes a limit")


def _mixture(columns: Array, target: Array) -> Array:
    """Weights of at least 0 that bring the columns near the target, after Lawson and Hanson. It is a guess."""
    weights, lengths = np.zeros(columns.shape[1]), np.linalg.norm(columns, axis=0)
    for _ in range(STEPS_PER_ROW * len(target)):
        pull = (target - columns @ weights) @ columns / lengths * (weights == 0)
        if pull.max() < SOLVED:
            break
        used = np.append(np.flatnonzero(weights), pull.argmax())
        while len(used):
            now, best = weights[used], np.linalg.lstsq(columns[:, used], target)[0]
            steps = np.where(best > 0, 1.0, now / np.maximum(now - best, 1e-300))
            weights[used] = np.maximum(now + steps.min() * (best - now), 0.0)
            if (best > 0).all():
                break
            weights[used[steps.argmin()]] = 0.0
            used = np.flatnonzero(weights)
    return weights


def require_terminal_set(cost: Cost, level: float, stored: Polytope) -> None:
    """Within V ≤ level's ellipsoid, the LQR law meets every limit on the stored set and does not leave it.

    So that part lies in the LQR invariant set, and it is the only part that a plan can reach. A row r is at
    most Σλ + ‖r − λF‖ on the part of the unit ball with F y ≤ 1, for any λ ≥ 0.
    """
    design = cost.design
    shape, own = covering_shape(Ball(cost.P) / (2 * cost.outer(level))), shares(stored, design.x_eq)
    F = own @ shape
    wanted = Ball.join([admissible(cost), own @ (design.A + Ball(design.B) @ cost.K)]) @ shape
    columns = np.vstack([np.c_[F.mid, np.ones(F.shape[0])], np.eye(len(shape) + 1)[-1]]).T
    for row in (wanted[index] for index in np.flatnonzero(~(wanted.length() <= 1))):
        weights = Ball(_mixture(columns, np.append(row.mid, 1.0))[:-1])
        bound = (weights.sum() + (row - weights @ F).length()).upper
        require(bound <= 1 + SET_TOLERANCE, "lqr.F and lqr.g are not the LQR invariant set")
