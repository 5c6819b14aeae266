"""The box that the shipped code reaches."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nncodegen.certify.loop import Descent, Loop
from nncodegen.certify.origin import unshape
from nncodegen.model import Array
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.numerics.ball import Ball, inflated
from nncodegen.verify.query import Budget
from nncodegen.verify.search import Domain, Evidence
from nncodegen.verify.search.evidence import padded
from nncodegen.verify.search.linear import Linear, norm_rows
from nncodegen.verify.search.maps import Beside
from nncodegen.verify.search.tree import Goal, maximise

MOST_ROUNDS = 10
MOST_DOUBLINGS = 14


def linear_gain(loop: Loop, domain: Domain) -> Array:
    """The linear law nearest to the controller over samples of the domain."""
    y = domain.sample(200, np.random.default_rng(0))
    slopes = np.linalg.lstsq(y, loop.law(y @ domain.shape.T), rcond=None)[0]
    return np.asarray(np.linalg.solve(domain.shape.T, slopes).T)


def reachable(closed: Ball, pushes: Ball, box: Array) -> Array:
    """Half-widths that hold in the end, for x⁺ = closed · x + pushes · δ with |δ| ≤ 1, once |x| ≤ box for good.

    After N steps, |x| ≤ Σ |closedᵏ pushes| over k < N, plus |closedᴺ| box.
    """
    best = box
    for _ in range(MOST_DOUBLINGS):
        head, tail = Ball(pushes.magnitude).sum(), Ball(closed.magnitude) @ box
        best = np.fmin(best, padded((head + tail).upper))
        if (tail.mid <= 1e-3 * head.mid).all() or not (head.mid < box).any():
            break
        pushes, closed = Ball.join([pushes, closed @ pushes], axis=1), closed @ closed
    return best


def final_box(
    loop: Loop,
    descent: Descent,
    local_error: Callable[[Domain, Evidence], Array],
    budget: Budget,
    evidence: Evidence,
) -> Array:
    """Half-widths around the set point that every trajectory from the region reaches and never leaves.

    Trajectories end up below the descent's floor. On any set that holds them for good, the loop is linear up to
    a residual that the search bounds, which gives a smaller set; and so on. `local_error` bounds the input's
    error over such a set.
    """
    problem, (n, m) = loop.problem, loop.problem.B.shape
    budget = replace(budget.named("final box"), nodes=1000)
    axes = Ball(norm_rows(n, "inf"))
    cost = descent.levels.cost
    outer_level = float((Ball(descent.floor) / cost.floor).upper)
    ball = Domain.ellipsoid(problem.x_eq, cost.P, outer_level)
    near, box = descent.contraction, padded(ball.reach(axes).reshape(2, n).max(axis=0))
    evidence.update(shape=ball.shape, radius=None, rounds=[])
    if near is not None and outer_level <= near.record.level:
        # ‖y⁺‖ ≤ rate · ‖y‖ + ‖push‖ gets below any radius above its fixed point.
        kick = Ball((unshape(near.domain) @ loop.push).T.length()).sum()
        radius = max(float((kick / (1 - Ball(near.rate)) * 1.01).upper), 1e-30)
        if radius < 1:
            evidence["radius"] = 2.0 ** np.ceil(np.log2(radius * 1.001))
            ball = Domain.ball(problem.x_eq, near.domain.shape * evidence["radius"])
            box = np.minimum(box, padded(ball.reach(axes).reshape(2, n).max(axis=0)))
    evidence["box"] = box

    for _ in range(MOST_ROUNDS):
        around = Domain.ball(problem.x_eq, np.diag(box * (1.001 * np.sqrt(n))))
        if np.linalg.slogdet(around.shape)[1] > np.linalg.slogdet(ball.shape)[1]:
            around = ball
        domain, previous = around.cut(axes, Ball(np.tile(box, 2))), box
        step = Evidence()
        error = np.fmin(loop.input_error, local_error(domain, step["code"]))
        if not (error < loop.input_error).any():
            del step["code"]
        for gain in (linear_gain(loop, domain), solve_lqr(problem).K):
            closed = problem.A + Ball(problem.B) @ gain
            if np.abs(np.linalg.eigvals(closed.mid)).max() < 1:
                break
        negligible = np.maximum(error / 100, 1e-11 * np.abs(gain) @ (box + np.abs(problem.x_eq)))
        residual = Linear(Beside(loop.law), norm_rows(m, "inf") @ np.hstack([-gain, np.eye(m)]))
        upper = maximise(
            residual,
            domain,
            Goal(0.05, np.tile(negligible, 2), each=True),
            budget,
            evidence=step["residual"],
        ).upper
        miss = inflated(np.maximum(upper.reshape(2, m).max(axis=0), 0.0) + error, 1)
        box = reachable(closed, Ball.join([Ball(problem.B) * miss, np.diag(loop.state_push)], axis=1), box)
        step.update(gain=gain, box=box)
        if (box < previous).any():
            evidence["rounds"].append(step)
        if (box > 0.9 * previous).all() or not budget.remaining:
            break
    return np.asarray(box)
