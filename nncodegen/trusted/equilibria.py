"""The loop in real arithmetic is linear on the final box, and contracts there towards the equilibrium.

Write w = Wρ + Sξ in deviations, for the equilibria W and the columns S of all but the constants ρ. If no unit and no
limit changes its side while |ξ| ≤ box, a step gives ξ⁺ = Φξ + r(ρ), where r is what the network misses at the
equilibrium, and the set point's residual. If ‖LΦL⁻¹‖ ≤ rate < 1, then ξ converges exponentially to a point with
‖Lξ‖ ≤ ‖Lr‖ / (1 − rate). A plant with vertices has a Φ and an r for each. The norms are convex, so the largest serve on
their whole hull.
"""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.model.extension import Extension
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.rigorous.affine import Affine, between
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.matrices import scaled_inverse, spectral_norm


def _then(outer: Affine, inner: Affine) -> Affine:
    return Affine(outer.weight @ inner.weight, outer(inner.bias))


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """For each vertex, Φ and bounds on r."""

    closed: Ball
    residual: Ball

    @staticmethod
    def on(loop: Loop, maps: list[Affine], box: Array) -> "LinearLoop | None":
        """None if a unit may change its side, or a limit of the input act, for any ρ and this box."""
        extension, constants = loop.extension, np.array(loop.constants[1:])
        parts, whole, m, count = extension.parts, extension.whole, extension.plant.inputs, constants.shape[1]
        moving = np.eye(parts.size)[:, extension.is_moving(parts)]
        basis = np.hstack([extension.equilibria(parts)[: parts.size], moving])
        values = Ball.join([between(*constants), Ball(0 * box, box)])
        estimate, transition = _with_observer(extension)
        reads = Ball.join([estimate, extension.remembered]) @ basis
        signal = Affine(reads, Ball(extension.origin(extension.reads)))
        for hidden in maps[:-1]:
            signal = _then(hidden, signal)
            is_on, is_off = signal(values).lower >= 0, signal(values).upper <= 0
            if not (is_on | is_off).all():
                return None
            signal = Affine(signal.weight * (1.0 * is_on)[:, None], signal.bias * (1.0 * is_on))
        signal = _then(maps[-1], signal)
        u = Affine(signal.weight, signal.bias - extension.plant.u_eq)
        tests = [(signal(values), np.array(extension.plant.input_set.axis_limits()))]
        if (rate := extension.tracking.rate) is not None:
            tests.append(((u.weight - basis[parts.past][:m]) @ values + u.bias, rate))
        if not all(((ends[0] < each.lower) & (each.upper < ends[1])).all() for each, ends in tests):
            return None
        added = np.eye(parts.size)[:, parts.state] @ loop.departures
        moves = extension.errors @ (transition + added @ extension.felt(parts))
        by_state, by_input = moves[..., : whole.states], moves[..., whole.states :]
        step = by_state @ basis + by_input @ u.weight
        moved = extension.errors @ added @ (Ball(loop.plant.set_point) - loop.problem.vertex_origin)
        moved = moved + extension.errors @ Ball(0 * whole.x_eq, whole.set_point_residual)
        return LinearLoop(step[..., count:], step[..., :count] @ values[:count] + by_input @ u.bias + moved)

    def end(self, factor: Array) -> tuple[float, Array]:
        """The rate in the norm ‖factor · ξ‖, and bounds on the ξ that the loop converges to."""
        inverse = scaled_inverse(factor)
        rate = float(spectral_norm(factor @ self.closed @ inverse).max())
        length = (
            (Ball((self.residual @ factor.T).length().max()) / (1 - Ball(rate))).upper if rate < 1 else np.inf
        )
        return rate, (Ball(inverse.length()) * length).upper


def distances(loop: Loop, end: Array) -> tuple[Array, Array]:
    """Given |ξ| ≤ end: how far each state is from its equilibrium, and each tracked output from its target."""
    extension, (n, m) = loop.extension, loop.plant.B.shape
    tracking, parts, whole = extension.tracking, extension.parts, np.zeros(extension.parts.size)
    whole[extension.is_moving(parts)] = end
    inputs, rows = whole[parts.past].reshape(-1, m).max(axis=0), Ball(tracking.tracked)
    wanted = np.eye(tracking.references, extension.resting.shape[1], tracking.offsets)
    wanted[:, : tracking.offsets] = -extension.tracked_offsets
    missed = (rows @ extension.resting - wanted) @ between(*loop.constants[1:]) + rows @ loop.plant.set_point
    off = rows @ Ball(np.zeros(n + m), np.append(whole[:n], inputs)) + missed + tracking.reference_bias
    return whole[:n], (off - extension.reference_eq).magnitude


def _with_observer(extension: Extension) -> tuple[Ball, Ball]:
    """The rows on w of the estimate, and those on (w, u) of the next w, with the problem's own observer."""
    parts = extension.parts
    transition = extension.transition(extension.parts)
    identity = np.eye(extension.parts.size)
    if (observer := extension.tracking.observer) is None:
        return Ball(identity[parts.estimated]), Ball(transition)
    (A, B, C), prediction = extension.observed, identity[parts.prediction]
    surprise = Ball(C @ (identity[parts.estimated] - prediction))
    by_state = Ball.join([A @ prediction + observer.gain @ surprise, np.zeros(B.shape)], axis=1)
    predicted = by_state + B @ extension.acting(parts)
    return prediction + observer.correction @ surprise, transition + prediction.T @ predicted
