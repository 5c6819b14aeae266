"""Encloses a QP's solution by the affine law of one active set, however ill-conditioned the QP is."""

from itertools import combinations

import numpy as np

from nncodegen.model import Array, Polytope
from nncodegen.mpc.qp import ParametricQp
from nncodegen.numerics.ball import UNDERFLOW, Ball, inflated, upper_root
from nncodegen.numerics.exact import exact_inverse
from nncodegen.numerics.kernel import Mask
from nncodegen.numerics.matrices import covering_shape, squared_lengths
from nncodegen.verify.search.form import Form
from nncodegen.verify.search.relaxation import Relaxation, Suspects


def projection_qp(limits: Polytope) -> ParametricQp:
    """The Euclidean projection onto a polytope, with the point as the parameter."""
    identity = Ball(np.eye(limits.dimension))
    return ParametricQp(identity, -identity, Ball(limits.F), Ball(limits.g), Ball(np.zeros(limits.F.shape)))


def _facet_moves(F: Array) -> list[tuple[list[int], Ball]]:
    """For each basis among the rows of F, its inverse: column i moves row i by one and the others not at all."""
    inverses = (
        (list(rows), exact_inverse(F[list(rows)])) for rows in combinations(range(len(F)), F.shape[1])
    )
    return [(rows, Ball.rounded(inverse)) for rows, inverse in inverses if inverse is not None]


class LocalLaw:
    """The solution of a QP whose constraints are F vₖ ≤ g for each block vₖ, with no parameter in them.

    Take any affine v̂ and μ̂, with μ̂ zero off an active set. Then v̂ solves a nearby QP exactly: one with the
    gradient moved by the stationarity residual and the negative multipliers, and with limits moved by the
    violations. The solution is Lipschitz in both, so ‖v − v̂‖_H ≤ Σ violations weighted by `pull` and `push`.
    """

    def __init__(self, qp: ParametricQp, F: Array) -> None:
        self.qp = qp
        self.free = qp.H_inverse.mid
        self.spread = upper_root(np.diag(qp.H_inverse.upper))
        self.pull = upper_root(squared_lengths(qp.N, qp.H_inverse).upper)
        m = F.shape[1]
        blocks = [qp.H[k : k + m, k : k + m] for k in range(0, len(self.free), m)]
        push = np.zeros((len(blocks), len(F)))
        if Polytope(F, np.ones(len(F))).is_box:
            push[:] = [np.abs(F) @ np.diag(block.upper) for block in blocks]
        else:
            metrics = Ball.join([block[None] for block in blocks])
            for rows, moves in _facet_moves(F):
                push[:, rows] = np.maximum(push[:, rows], squared_lengths(moves.T, metrics).upper)
        self.push = upper_root(push.ravel())
        self.root = covering_shape(qp.H)

    def __call__(self, x: Array) -> Array:
        return self.qp.solve(x)[0]

    def laws(self, active: Mask) -> tuple[Array, Ball, Array]:
        """For each active set, as maps of (x, 1): v̂, the weighted violations, and a bound on the residuals."""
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

        excess = (qp.N @ law - limits) * self.push[:, None]
        violations = excess * ~active[..., None] - Ball(multipliers) * self.pull[:, None]
        stationarity = (qp.H @ law + gradient + qp.N.T @ multipliers).magnitude
        residuals = self.spread @ stationarity + (excess.magnitude * active[..., None]).sum(axis=1)
        return law, violations, inflated(residuals, len(N) + len(self.free) + 2)

    def estimate(self, relaxation: Relaxation, x: Form) -> tuple[Form, Array, Suspects]:
        """v̂ for the active set at each cell's centre, a proved bound on ‖v − v̂‖_H, and the cuts that shrink it."""
        centers = np.hstack([np.ones((relaxation.count, 1)), relaxation.cells.centers()])
        at_center = np.nan_to_num((x.terms[..., : relaxation.errors_from] @ centers[..., None])[..., 0])
        _, multipliers, solved = self.qp.solve(at_center)
        active, which = np.unique((multipliers > 0) & solved[:, None], axis=0, return_inverse=True)
        law, violations, residuals = (part[which.ravel()] for part in self.laws(active))  # type: ignore[index]

        rows = x.mapped(violations[..., :-1], violations[..., -1])
        zero = np.zeros(rows.rows)
        span = relaxation.span(rows, None, (zero, zero + np.inf))
        excess = np.maximum(span.upper, 0.0)
        leftover = (residuals[:, :-1] * (x.size + x.radius)).sum(axis=1) + residuals[:, -1]
        distance = inflated(excess.sum(axis=1) + leftover, rows.rows + x.rows + x.width + 4)
        suspects = relaxation.accuse(rows, span, np.zeros(excess.shape))
        shares = excess / (distance[:, None] + UNDERFLOW)
        first = relaxation.width
        suspects = Suspects(
            suspects.planes, suspects.own, suspects.causes, first, first + len(self.free), shares
        )
        return x.mapped(law[..., :-1], law[..., -1]), distance, suspects

    def enclose(self, relaxation: Relaxation, x: Form) -> Form:
        guess, distance, suspects = self.estimate(relaxation, x)
        relaxation.suspects.append(suspects)
        gains = Ball(self.root) * distance[:, None, None]
        return relaxation.add_errors(guess, gains.mid).widened(
            inflated(gains.radius.sum(axis=2), len(self.free))
        )
