"""The box that the shipped code reaches. `checker.final_box` derives each step."""

from dataclasses import replace

import numpy as np

from nncodegen.arithmetic.rounding import input_errors
from nncodegen.model import Array
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.prove.lyapunov.route import Descent
from nncodegen.prove.lyapunov.settings import BoxChain
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.trusted.formats.claims import FinalBox
from nncodegen.trusted.formats.witnesses import BoxRound
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.ball import Ball, inflated
from nncodegen.trusted.rigorous.matrices import scaled_inverse
from nncodegen.verify.query import Budget
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.goal import Goal
from nncodegen.verify.search.linear import Linear, norm_rows
from nncodegen.verify.search.maps import Beside
from nncodegen.verify.search.recording import padded
from nncodegen.verify.search.tree import maximise_with_proof


def reachable(closed: Ball, generators: Ball, box: Array) -> Array:
    """Half-widths that hold in the end, for x⁺ = closed · x + generators · δ with |δ| ≤ 1, once |x| ≤ box for good.

    After N steps, |x| ≤ Σ |closedᵏ generators| over k < N, plus |closedᴺ| box.
    """
    best = box
    for _ in range(BoxChain.MOST_DOUBLINGS):
        head, tail = Ball(generators.magnitude).sum(), Ball(closed.magnitude) @ box
        best = np.fmin(best, padded((head + tail).upper))
        if (tail.mid <= BoxChain.NEGLIGIBLE_TAIL * head.mid).all() or not (head.mid < box).any():
            break
        generators, closed = Ball.join([generators, closed @ generators], axis=1), closed @ closed
    return best


def _box_around(ball: Domain) -> Array:
    return padded(ball.reach(Ball(norm_rows(len(ball.center), "inf"))).reshape(2, -1).max(axis=0))


def _radius(descent: Descent, outer_level: float) -> float | None:
    """‖y⁺‖ ≤ rate · ‖y‖ + the disturbance gets below any radius above its fixed point. It is a power of two."""
    if descent.contraction is None or outer_level > (near := descent.contraction.claim).level:
        return None
    disturbance = Ball((scaled_inverse(near.tree.shape) @ descent.step.generators).T.length()).sum()
    radius = max(
        float((disturbance / (1 - Ball(near.rate)) * BoxChain.ABOVE_FIXED_POINT).upper), BoxChain.LEAST_RADIUS
    )
    return float(2.0 ** np.ceil(np.log2(radius * BoxChain.CLEAR))) if radius < 1 else None


def final_box(descent: Descent, program: Program, budget: Budget) -> FinalBox:
    """Half-widths around the set point that every trajectory from the region reaches and never leaves.

    Trajectories end up below the descent's floor. On any set that holds them for good, the loop is linear up to
    a residual that the search bounds, which gives a smaller set; and so on.
    """
    budget, cost, center = budget.named("final box"), descent.levels.cost, descent.step.loop.x_eq
    outer_level = float((Ball(descent.floor) / cost.floor).upper)
    ball = Domain.ellipsoid(center, cost.P, outer_level)
    cover, box, radius = ball.cover(), _box_around(ball), _radius(descent, outer_level)
    if radius and descent.contraction:
        ball = Domain.ball(center, descent.contraction.claim.tree.shape * radius)
        box = np.minimum(box, _box_around(ball))
    first_box, rounds = box, []
    for _ in range(BoxChain.MOST_ROUNDS):
        previous, smaller = box, _round(descent.step, program, ball, box, budget)
        box = smaller.box
        if (box < previous).any():
            rounds.append(smaller)
        if (box > BoxChain.STALLED * previous).all() or not budget.remaining:
            break
    return FinalBox(box=box, cover=cover, radius=radius, first_box=first_box, rounds=rounds)


def _round(step: LoopStep, program: Program, ball: Domain, box: Array, budget: Budget) -> BoxRound:
    n, m = step.loop.states, step.loop.inputs
    around = Domain.ball(ball.center, np.diag(box * (BoxChain.CLEAR * np.sqrt(n))))
    if np.linalg.slogdet(around.shape)[1] > np.linalg.slogdet(ball.shape)[1]:
        around = ball
    domain = around.cut(Ball(norm_rows(n, "inf")), Ball(np.tile(box, 2)))
    error, rounding = step.input_error, None
    local = input_errors(program, domain, replace(budget, listener=None))
    if local and (local.total < error).any():
        error, rounding = np.fmin(error, local.total), local.proof
    for gain in (step.nearest_gain(domain), solve_lqr(step.controller.problem.design).K):
        if np.abs(np.linalg.eigvals(step.closed(gain).mid)).max() < 1:
            break
    negligible = np.maximum(
        error / BoxChain.NEGLIGIBLE_RESIDUAL, BoxChain.RESOLUTION * np.abs(gain) @ (box + np.abs(ball.center))
    )
    residual = Linear(Beside(step.law), norm_rows(m, "inf") @ np.hstack([-gain, np.eye(m)]))
    goal = Goal(BoxChain.RESIDUAL_GAP, np.tile(negligible, 2), each=True)
    found, tree = maximise_with_proof(residual, domain, goal, replace(budget, nodes=BoxChain.MOST_NODES))
    miss = inflated(np.maximum(found.upper.reshape(2, m).max(axis=0), 0.0) + error, 1)
    return BoxRound(reachable(step.closed(gain), step.forcing(miss), box), gain, tree, rounding)
