"""Encloses a QP's solution by the affine law of one active set, however ill-conditioned the QP is."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import scipy

from nncodegen.model import Array, LinearSystem, Polytope
from nncodegen.mpc.qp import ParametricQp
from nncodegen.numerics.kernel import Mask
from nncodegen.numerics.support import half_widths
from nncodegen.trusted.rigorous.ball import UNDERFLOW, Ball, inflated, upper_root
from nncodegen.trusted.rigorous.exact import exact_inverse
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.trusted.rigorous.matrices import covering_shape, squared_lengths
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.recording import REPLAY_MARGIN
from nncodegen.verify.search.relaxation import Relaxation, Suspects

WIDEST = 30.0
"""For a polytope, the bound holds while no limit is exceeded more than this many times over."""
LIMIT_FACTORS = Ball(WIDEST / 2 + 0.75, WIDEST / 2 + 0.3)
"""Encloses every factor on a limit's clearance from one half to WIDEST + 1."""


def projection_qp(limits: Polytope) -> ParametricQp:
    """The Euclidean projection onto a polytope, with the point as the parameter."""
    identity = Ball(np.eye(limits.dimension))
    return ParametricQp(identity, -identity, Ball(limits.F), Ball(limits.g), Ball(np.zeros(limits.F.shape)))


def _facet_moves(F: Array, space: Array, widths: Array) -> list[tuple[list[int], Ball]]:
    """For each basis among the rows of F, its inverse: column i moves row i by one and the others not at all.

    Bases that are no vertex of {F v ≤ g} for any g from `space` / 2 to WIDEST · `space` are left out. Nearly
    opposite rows would otherwise make the bound useless.
    """
    found = []
    for rows in map(list, combinations(range(len(F)), F.shape[1])):
        if (inverse := exact_inverse(F[rows])) is not None:
            moves = Ball.rounded(inverse)
            vertex = moves @ (LIMIT_FACTORS * space[rows])
            if not (np.maximum(vertex.lower, -vertex.upper) > 2 * WIDEST * widths).any():
                found.append((rows, moves))
    return found


@dataclass(frozen=True)
class _Estimate:
    """v̂ over each cell, with proved bounds on how far it is from meeting the optimality conditions.

    `violations` holds each row's weighted violation: of its multiplier's sign if `active`, else of its limit.
    `residual` is the weighted rounding residual, and `imbalance` bounds |μ̂|ᵀ|Nv̂ − d|.
    """

    plan: Form
    violations: Array
    active: Mask
    residual: Array
    imbalance: Array
    suspects: Suspects

    def distance(self, rows: Mask | bool = True) -> Array:
        return inflated((self.violations * rows).sum(axis=1) + self.residual, self.violations.shape[1] + 1)


class LocalLaw:
    """The solution of a QP whose constraints are F vₖ ≤ g for each block vₖ, with no parameter in them.

    Take any affine v̂ and μ̂, with μ̂ zero off an active set. Then v̂ solves a nearby QP exactly: one with the
    gradient moved by the stationarity residual and the negative multipliers, and with limits moved by the
    violations. The solution is Lipschitz in both, so ‖v − v̂‖_H is at most the sum of the violations, weighted by
    `per_multiplier` and `per_limit`.
    """

    def __init__(self, qp: ParametricQp, system: LinearSystem) -> None:
        self.qp = qp
        F, space = system.input_set.F, clearance(system.input_set, system.u_eq).mid
        self.free = qp.H_inverse.mid
        self.spread = upper_root(np.diag(qp.H_inverse.upper))
        self.per_multiplier = upper_root(squared_lengths(qp.N, qp.H_inverse).upper)
        m = F.shape[1]
        blocks = [qp.H[k : k + m, k : k + m] for k in range(0, len(self.free), m)]
        per_limit = np.zeros((len(blocks), len(F)))
        self.is_box = system.input_set.is_box
        if self.is_box:
            per_limit[:] = [np.abs(F) @ np.diag(block.upper) for block in blocks]
        else:
            metrics = Ball.join([block[None] for block in blocks])
            for rows, moves in _facet_moves(F, space, half_widths(system.input_set, system.u_eq)):
                per_limit[:, rows] = np.maximum(per_limit[:, rows], squared_lengths(moves.T, metrics).upper)
        self.per_limit = upper_root(np.where(per_limit > 0, per_limit, per_limit.max()).ravel())
        self.weighted_clearance = self.per_limit * np.tile(space, len(blocks))
        # Reversed, the shape is lower triangular, so the first input takes the fewest error terms.
        self.root = covering_shape(qp.H[::-1, ::-1])[::-1, ::-1]

    def __call__(self, x: Array) -> Array:
        return self.qp.solve(x)[0]

    def laws(self, active: Mask) -> tuple[Array, Ball, Array, Array]:
        """For each active set, as maps of (x, 1): v̂, the weighted violations, and bounds on the rounding."""
        qp, N = self.qp, self.qp.N.mid
        gradient = Ball.join([qp.D, np.zeros((len(self.free), 1))], axis=1)
        limits = Ball.join([qp.S, qp.d[:, None]], axis=1)
        order = np.argsort(~active, axis=1, kind="stable")[:, : max(1, active.sum(axis=1).max())]
        used = np.take_along_axis(active, order, axis=1)[..., None]
        rows = N[order] * used
        system = rows @ self.free @ rows.swapaxes(1, 2) + np.eye(order.shape[1]) * ~used
        law = np.broadcast_to(-self.free @ gradient.mid, (len(active), *gradient.shape))
        weights = np.zeros((*order.shape, gradient.shape[1]))
        for _ in range(2):  # the second round refines the first
            law = law - self.free @ (qp.H.mid @ law + gradient.mid + rows.swapaxes(1, 2) @ weights)
            step = np.linalg.solve(system, rows @ law - limits.mid[order] * used)
            law, weights = law - self.free @ rows.swapaxes(1, 2) @ step, weights + step
        multipliers = np.zeros((*active.shape, gradient.shape[1]))
        np.put_along_axis(multipliers, order[..., None], weights * used, axis=1)

        excess = qp.N @ law - limits
        violations = (
            excess * (self.per_limit * ~active)[..., None] - Ball(multipliers) * self.per_multiplier[:, None]
        )
        stationarity = (qp.H @ law + gradient + qp.N.T @ multipliers).magnitude
        untight = excess.magnitude * active[..., None]
        residuals = inflated(
            self.spread @ stationarity + self.per_limit @ untight, len(N) + len(self.free) + 2
        )
        imbalances = inflated(np.abs(multipliers).swapaxes(1, 2) @ untight, len(N))
        return law, violations, REPLAY_MARGIN * residuals, REPLAY_MARGIN * imbalances

    def estimate(self, relaxation: Relaxation, x: Form) -> _Estimate:
        """The law of the active set at each cell's centre."""
        centers = np.hstack([np.ones((relaxation.count, 1)), relaxation.centers()])
        at_center = np.nan_to_num((x.terms[..., : relaxation.errors_from] @ centers[..., None])[..., 0])
        _, multipliers, solved = self.qp.solve(at_center)
        active = (multipliers > 0) & solved[:, None]
        relaxation.notes.add("active", active)
        keys = np.packbits(active, axis=1)
        _, first, which = np.unique(
            keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True
        )
        law, violations, residuals, imbalances = self.laws(active[first])

        relaxation.terms = max(relaxation.terms, active.shape[1] * len(self.free))
        rows = x.mapped(violations[which, :, :-1], violations[which, :, -1])
        zero = np.zeros(rows.rows)
        span = relaxation.span(rows, None, (zero, zero + np.inf))
        size = np.hstack([inflated(x.size + x.radius, x.width + 1), np.ones((relaxation.count, 1))])
        residual = inflated((residuals[which] * size).sum(axis=1), x.rows + 2)
        if not self.is_box:
            near = (active | (span.upper <= (WIDEST - 1) * self.weighted_clearance)).all(axis=1)
            residual = np.where(near & (residual < self.weighted_clearance.min() / 4), residual, np.inf)
        return _Estimate(
            plan=x.mapped(law[which, :, :-1], law[which, :, -1]),
            violations=np.maximum(span.upper, 0.0),
            active=active,
            residual=residual,
            imbalance=inflated(
                (size[:, None] @ imbalances[which] @ size[..., None])[:, 0, 0], 2 * x.rows + 4
            ),
            suspects=relaxation.accuse(rows, span, np.zeros(span.upper.shape)),
        )

    def _with_errors(self, relaxation: Relaxation, found: _Estimate, form: Form, gains: Ball) -> Form:
        shares = found.violations / (found.distance()[:, None] + UNDERFLOW)
        first = relaxation.width
        relaxation.suspects.append(
            replace(found.suspects, first=first, last=first + gains.shape[2], shares=shares)
        )
        return relaxation.add_errors(form, gains.mid).widened(
            inflated(gains.radius.sum(axis=2), gains.shape[2])
        )

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        """The affine law of each cell's centre, with error terms for its proved distance from the solution."""
        found = self.estimate(relaxation, x)
        return self._with_errors(
            relaxation, found, found.plan, Ball(self.root) * found.distance()[:, None, None]
        )

    def enclose_for_cost(self, relaxation: Relaxation, x: Form, above: bool) -> Form:
        """Encloses some (v, r) with the optimal cost at most J(v) + r²/2 if `above`, else at least J(v) − r²/2.

        From below, this is weak duality with μ̂'s positive part. From above it is the cost of an admissible
        plan: v̂ clipped for a box, which moves it only where the gradient vanishes, and otherwise the solution
        with v̂'s gradient and the true limits.
        """
        found = self.estimate(relaxation, x)
        nothing = Form(np.zeros((relaxation.count, 1, 1)), np.zeros((relaxation.count, 1)))
        form = Form.stack([found.plan, nothing])
        # Violations that cost nothing still count, or nothing would cut a cell whose law is a poor guess.
        if above and not self.is_box:
            gains = (
                Ball(scipy.linalg.block_diag(self.root, [0.0])) * found.distance(~found.active)[:, None, None]
            )
            gains = gains + scipy.linalg.block_diag(0 * self.root, [1.0]) * found.distance()[:, None, None]
            return self._with_errors(relaxation, found, form, gains)
        slack = upper_root(found.distance() ** 2 + 2 * found.imbalance, 3)
        return self._with_errors(
            relaxation, found, form, Ball(np.eye(form.rows)[:, -1:] * slack[:, None, None])
        )
