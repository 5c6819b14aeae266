"""The function V whose level set is the region, built from the MPC design with all rounding enclosed."""

from dataclasses import replace
from functools import partial

import numpy as np

from nncodegen.model import Array, MpcDesign
from nncodegen.trusted.checker.lyapunov.domain import Domain
from nncodegen.trusted.checker.lyapunov.limits import input_shares, input_widths, inside_clearance
from nncodegen.trusted.formats.witnesses import Cover, TreeProof
from nncodegen.trusted.rejection import at_most, require, shaped
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.matrices import inverse, is_positive_definite, powers, squared_lengths

LARGEST_RESIDUAL = 1e-3
"""Of the Riccati equation. Any value below 1 would be sound; a larger one means that P is of another plant."""


def predicted(design: MpcDesign, horizon: int, K: Array, P: Array) -> tuple[list[Ball], list[Ball], Ball]:
    """Maps from z = (x, v) to each state and input, where uᵢ = Kxᵢ + vᵢ; and W, such that they cost ½ zᵀWz."""
    n, m = design.B.shape
    free = powers(design.A + design.B @ Ball(K), horizon)
    forced = [power @ design.B for power in free]
    states = [
        Ball.join([free[i], *forced[:i][::-1], np.zeros((n, m * (horizon - i)))], axis=1)
        for i in range(horizon + 1)
    ]
    inputs = [K @ states[i] + np.eye(m, n + m * horizon, n + m * i) for i in range(horizon)]
    W = states[-1].T @ P @ states[-1]
    for x, u in zip(states[:-1], inputs, strict=True):
        W = W + x.T @ design.Q @ x + u.T @ design.R @ u
    return states, inputs, W


class Cost:
    """V(x) is the least ½ (x, v)ᵀW(x, v) over plans v with N v ≤ d. It is convex, and V(x) ≥ θ · ½ xᵀPx.

    N v ≤ d says that each of the T planned inputs is admissible. P is taken as it is stored. Let r be the
    `residual`, ℓ(x, u) = xᵀQx + uᵀRu and θ ≤ (1 − r)ᵀ. The test below shows, for every (x, u) ≠ 0, that

        ℓ(x, u) + s · x⁺ᵀPx⁺ > s (1 − r) · xᵀPx

    at s = 1 and at s = θ. Both sides are affine in s, so it holds between. From the terminal cost backwards,
    the last k stages then cost at least (1 − r)ᵏ · ½ xᵀPx, which gives the bound. The same sum of positive forms
    makes W positive definite, and the least value of a convex function over a convex set of plans is convex.
    """

    def __init__(self, design: MpcDesign, horizon: int, P: Array, K: Array, residual: float) -> None:
        n, limits = design.states, design.input_set
        self.design, self.horizon, self.P, self.K = design, horizon, P, K
        require([(M == M.T).all() for M in (P, design.Q, design.R)], "a weight is not symmetric")
        require(
            is_positive_definite(Ball(P)) and 0 <= residual < LARGEST_RESIDUAL, "P is not positive definite"
        )
        self.states, _, self.W = predicted(design, horizon, 0 * K, P)
        self.N: Array = np.asarray(np.kron(np.eye(horizon), limits.F), np.float64)
        self.d = inside_clearance(limits, design.u_eq)[np.tile(np.arange(len(limits.g)), horizon)]
        self.plan_limits = np.tile(input_widths(design), horizon)
        self.theta = float(powers(1 - Ball([[residual]]), horizon)[-1].lower[0, 0]) if horizon else 1.0
        if horizon:
            (now, then), _, step = predicted(design, 1, 0 * K, P)
            law, least = np.vstack([np.eye(n), K]), now.T @ P @ now * (1 - Ball(residual))
            holds = is_positive_definite(P * (1 + Ball(residual)) - law.T @ step @ law)
            for share in (1.0, self.theta):  # and so for every share of P between
                holds &= is_positive_definite(step - then.T @ P @ then * (1 - Ball(share)) - least * share)
            require(holds, f"P does not solve this plant's Riccati equation to within {residual:.1g}")

    def outer(self, level: float) -> float:
        """A level of ½ xᵀPx whose ellipsoid holds V ≤ level."""
        return float((Ball(level) / self.theta).upper)

    def level_set(self, level: float, cover: Cover) -> Domain:
        """Contains V ≤ level: an ellipsoid, cut by the cover's tangent planes."""
        ball, tangents = Domain.ellipsoid(self.P, self.outer(level), cover), partial(self._tangents, level)
        first = ball.cuts_from(tangents(shaped(cover.tangents, -1, self.W.shape[0] + len(self.N))))
        return replace(ball, cuts=np.vstack([ball.cuts, first]), tangents=tangents)

    def half(self, tree: TreeProof) -> Array | None:
        """A root cell of half the ball, if the tree asks for it. Premise: the claim is the same at x and −x."""
        if not tree.half:
            return None
        require(
            self.design.input_set.is_symmetric_about(self.design.u_eq), "the input limits are not symmetric"
        )
        return np.eye(1, 1 + self.design.states, 1)[None]

    def _tangents(self, level: float, stored: Array) -> Ball:
        """Rows r with r · (1, x) ≥ 0 wherever V(x) ≤ level, from any point z = (x̂, v̂) and any multipliers μ ≥ 0.

        Let (gₓ, gᵥ) = g = Wz, and let v̄ bound each |vᵢ|. The cost lies above its tangent plane at z, and
        μᵀ(Nv − d) ≤ 0 for an admissible plan. So V(x) ≥ gₓᵀx − ½ gᵀz − μᵀd − |gᵥ + Nᵀμ|ᵀv̄.
        """
        n, (z, multipliers) = self.design.states, np.hsplit(stored + 0.0, [self.W.shape[0]])
        require(multipliers >= 0, "a multiplier of a tangent plane is negative")
        gradient = z @ self.W
        unbalanced = Ball((gradient[:, n:] + Ball(multipliers) @ self.N).magnitude) @ self.plan_limits
        constant = (gradient * z).sum() * 0.5 + multipliers @ self.d + unbalanced + level
        return Ball.join([constant[:, None], -gradient[:, :n]], axis=1)

    def require_inside(self, S: Array, level: float, K: Array) -> None:
        """xᵀSx ≤ 1 implies V(x) ≤ level.

        The law u = Kx costs ½ xᵀW_K x over the horizon, which is below the level if S ≻ W_K / (2 level). It bounds
        V where it is admissible, and a limit's row r is at most √(rᵀS⁻¹r) on the ellipsoid.
        """
        n, design = len(S), self.design
        _, inputs, W = predicted(design, self.horizon, K, self.P)
        symmetric = (Ball(S) + S.T) * 0.5
        require(is_positive_definite(symmetric - W[:n, :n] / (2 * level)), "it reaches outside the region")
        for u in inputs:
            usage = squared_lengths(input_shares(design) @ u[:, :n], inverse(symmetric))
            at_most(usage.upper, 1.0, "the squared share of an input limit")
