"""Near the set point: the ideal loop contracts, and the code reaches its final box."""

from typing import NamedTuple

import numpy as np

from nncodegen.check.batch import Batch, Form, plus, stacked
from nncodegen.check.code import Code
from nncodegen.check.cost import shares
from nncodegen.check.domain import Domain, axes
from nncodegen.check.loop import Loop, largest
from nncodegen.check.objectives import jacobians, quadratic, stages_of, twins_of
from nncodegen.check.record import Record, at, at_most, numbers, require
from nncodegen.check.tree import maximum
from nncodegen.model import Array
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.matrices import (
    distortion,
    is_positive_definite,
    row_sum_norm,
    scaled_inverse,
    spectral_norm,
)

MOST_DOUBLINGS = 14


class Contraction(NamedTuple):
    """On the ball x = shape · y, each ideal step multiplies ‖y‖ by at most `rate` < 1."""

    shape: Array
    rate: float


def _around_hole(loop: Loop, shape: Array, hole: float) -> Array | None:
    """Cells that cover all but a cube at the centre.

    In a slightly larger cube, every kink passes through the centre. There the law is positively homogeneous, so
    each Jacobian in the hole recurs outside it.
    """
    if not hole:
        return None
    n, problem, network = len(shape), loop.problem, loop.controller.network
    require(0 < hole * n < 0.5, "the hole is too large")
    reach = Ball(np.abs(shape)).sum() * (1.5 * hole)
    for depth, (layer, values) in enumerate(
        zip(network.layers, loop.controller.exact_preactivations, strict=True)
    ):
        reach = np.abs(layer.weight) @ reach
        if depth < len(network.hidden):
            require(
                [not z or abs(z) > far for z, far in zip(values, reach.upper, strict=True)],
                "a kink is in the hole",
            )
    at_most(
        (shares(problem.input_set, problem.u_eq).magnitude @ reach).upper,
        1.0,
        "the share of a limit in the hole",
    )
    faces = axes(n)
    normals = np.concatenate([faces[:, None], (faces[:, None] - faces) / 2], axis=1)
    return np.concatenate([np.tile(-hole * np.eye(2 * n + 1, 1), (2 * n, 1, 1)), normals], axis=2)


def tests_lipschitz(record: Record) -> bool:
    """Whether this proof of the contraction bounds the Lipschitz constant of κ − Kx."""
    return not record.get("by values") and record["price"] is not None


def contraction(loop: Loop, claim: Record, record: Record) -> Contraction:
    """On ½ xᵀPx ≤ level, each ideal step multiplies ½ xᵀPx by at most the claimed factor.

    The proof chooses the ball, and with it the norm ‖y‖ that shrinks. Where the ratio of xᵀPx to ‖y‖² varies by
    a factor d, a rate r in that norm proves the factor d r². So the rate is lowered to what the claim needs.
    """
    P, factor = loop.cost.P, claim["contraction"]
    domain = Domain.ellipsoid(P, claim["level"], record["gain"])
    rate = float(record["rate"])
    require(0 <= rate < 1, "the rate is not below one")
    what = "the factor on V's terminal cost ½xᵀPx"
    at_most((Ball(rate) * rate).upper, factor, what)
    needed = np.sqrt((Ball(factor) / distortion(P, domain.shape)).lower)
    require(needed > rate * (1 - 1e-3), f"{what} does not follow: the proof measures in another norm")
    rate = min(rate, float(np.nextafter(needed, 0)))
    if record.get("by values"):
        _shrinks_by_values(loop, domain, rate, record["gain"])
    else:
        _shrinks_by_slopes(loop, domain, rate, claim, record)
    return Contraction(domain.shape, rate)


def _shrinks_by_values(loop: Loop, domain: Domain, rate: float, record: Record) -> None:
    """‖y⁺‖² − rate² ‖y‖² ≤ 0 around the hole. That is homogeneous in the hole, so it holds there too."""
    problem, inverse = loop.problem, scaled_inverse(domain.shape)
    identity = Ball(np.eye(problem.states))

    def objective(batch: Batch, x: Form) -> Array:
        step = inverse @ np.hstack([problem.A, problem.B]) @ stacked(x, loop.law(batch, x))
        return quadratic(batch, (inverse @ x, identity * rate * -rate), (step, identity))

    cells = _around_hole(loop, domain.shape, record["hole"])
    at_most(maximum(record, domain, objective, 1, cells), 0.0, "the growth of ‖y‖²")


def _shrinks_by_slopes(loop: Loop, domain: Domain, rate: float, claim: Record, record: Record) -> None:
    """The ball is convex and κ(0) = 0, so κ(x) is x times a mean of Jacobians. A norm's bound holds for the mean."""
    problem, K, (n, m) = loop.problem, loop.cost.K, loop.problem.B.shape
    shape, inverse, price = domain.shape, scaled_inverse(domain.shape), record["price"]
    stages = stages_of(loop.controller.network)
    if problem.input_set.is_box:
        (low, high), shift = problem.input_set.axis_limits(), Ball.rounded(loop.controller.shift)
        stages[-1] = stages[-1]._replace(bias=stages[-1].bias - shift, low=low, high=high)
    else:
        rows = Ball.join(
            [np.zeros((len(problem.input_set.g), n)), shares(problem.input_set, problem.u_eq)], axis=1
        )
        at_most(largest(record["inside"], domain, rows, loop.unsaturated), 1.0, "the share of an input limit")
    twins, left = twins_of(stages, exact=True), inverse @ problem.B if price is None else Ball(np.eye(m))

    def objective(batch: Batch, x: Form) -> Array:
        found = jacobians(batch, plus(x, problem.x_eq), stages, twins, left, exact=True)[0]
        if price is None:
            return spectral_norm(inverse @ problem.A @ shape + found @ shape)[:, None]
        return row_sum_norm(found - K if loop.norm == "inf" else (found - K).T)[:, None]

    tree = record["gain"] | ({"bound": [rate]} if price is None else {})
    gain = maximum(tree, domain, objective, 1, _around_hole(loop, shape, tree["hole"]))[0]
    if price is not None:
        # e = κ − Kx has ‖e‖₂² ≤ kL²‖x‖₂², and rate²‖y‖² − ‖y⁺‖² − price (kL²‖x‖² − ‖e‖²) is positive
        at_most(gain, claim["lipschitz"], "the Lipschitz constant")
        step = inverse @ Ball.join([(problem.A + Ball(problem.B) @ K) @ shape, problem.B], axis=1)
        y, e, x = Ball(np.eye(n, n + m)) * rate, np.eye(m, n + m, n), Ball(np.pad(shape, ((0, 0), (0, m))))
        allowed = x.T @ x * (Ball(gain) * gain * float(m if loop.norm == "inf" else n)) - e.T @ e
        require(
            price >= 0 and is_positive_definite(y.T @ y - step.T @ step - allowed * price), "it is too steep"
        )


def final_box(loop: Loop, code: Code, floor: float, near: Contraction | None, record: Record) -> Array:
    """Half-widths that every trajectory reaches and keeps, given that it ends up in V ≤ floor.

    Premise: if the record has a radius, the ball of `near` holds that level set.
    """
    problem, (n, m) = loop.problem, loop.problem.B.shape
    balls = [Domain.ellipsoid(loop.cost.P, loop.cost.outer(floor), record).shape]
    if (
        radius := record["radius"]
    ) is not None:  # ‖y⁺‖ ≤ rate · ‖y‖ + kick gets below all above its fixed point
        require(near is not None and np.frexp(radius)[0] == 0.5, "there is no contraction to start from")
        assert near is not None
        kick = Ball((scaled_inverse(near.shape) @ loop.push).T.length()).sum()
        require(
            (kick / (1 - Ball(near.rate))).upper < min(radius, 1.0), "the errors push out of the smaller ball"
        )
        balls.append(near.shape * radius)
    box = numbers(record["box"], n)
    at_most(Ball(balls).length().min(axis=0), box, "the first box")

    for index, step in enumerate(record["rounds"]):
        with at(f"round {index}"):
            tree, gain, claimed = step["residual"], numbers(step["gain"], m, n), numbers(step["box"], n)
            same = np.array_equal(tree["shape"], balls[-1])
            domain = Domain.ball(balls[-1]) if same else Domain.around(box, tree)
            domain = domain.within(Ball(axes(n)), Ball(np.tile(box, 2)))
            error = np.fmin(
                loop.input_error, code.errors(domain, step["code"])[1] if "code" in step else np.inf
            )
            residual = largest(tree, domain, axes(m) @ np.hstack([-gain, np.eye(m)]), loop.law)
            miss = (Ball(np.maximum(residual.reshape(2, m).max(axis=0), 0.0)) + error).upper
            # x⁺ = closed · x + pushes · δ with |δ| ≤ 1. N steps on, |x| ≤ Σ |closedᵏ pushes| + |closedᴺ| box.
            closed, best = problem.A + Ball(problem.B) @ gain, box
            pushes = Ball.join([Ball(problem.B) * miss, np.diag(loop.disturbance)], axis=1)
            for _ in range(MOST_DOUBLINGS):
                best = np.fmin(best, (Ball(pushes.magnitude).sum() + Ball(closed.magnitude) @ box).upper)
                if (best <= claimed).all():
                    break
                pushes, closed = Ball.join([pushes, closed @ pushes], axis=1), closed @ closed
            at_most(best, claimed, "a half-width")
            box = claimed
    return box
