"""The certified region: its cost, samples from it, and an ellipsoid inside it."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model import Array, Problem
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.mpc.prediction import Prediction
from nncodegen.prove.lyapunov.settings import Inside
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.claims import InnerEllipsoid
from nncodegen.trusted.rigorous.ball import Ball, round_down, upper_root
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.trusted.rigorous.matrices import covering_shape, is_positive_definite, whitening


def _cost(problem: Problem, certificate: Certificate) -> InputLimitedCost:
    return InputLimitedCost(problem.design, certificate.region.horizon, np.array(certificate.region.P))


def region_cost(problem: Problem, certificate: Certificate, states: ArrayLike) -> Array:
    """The region's V at each state (the last axis), to working precision."""
    deviations = np.asarray(states, dtype=np.float64) - problem.loop.x_eq
    return _cost(problem, certificate)(deviations.reshape(-1, problem.loop.states)).reshape(
        deviations.shape[:-1]
    )


def _shares_inside(cost: InputLimitedCost, level: float, rays: Array) -> Array:
    """How much of each ray, which ends on ½ xᵀPx = level, has V ≤ level."""
    n = cost.design.states
    length = np.ones(len(rays))
    for _ in range(Inside.NEWTON_STEPS):  # Newton's method on a convex function comes down from above
        x = rays * length[:, None]
        z = np.hstack([x, cost.plan(x)])
        terms = z @ cost.W.mid * z
        excess = terms.sum(axis=1) / 2 - level
        length *= 1 - excess / terms[:, :n].sum(axis=1)
        if (np.abs(excess) < Inside.CONVERGED * level).all():
            break
    length *= (1 - Inside.MARGIN) / np.sqrt(np.maximum(cost(rays * length[:, None]) / level, 1.0))
    return length


def _proved_shares(cost: InputLimitedCost, level: float, x: Array) -> Array:
    """For each row of x, a proved t from 0 to 1 with V(t x) ≤ level.

    Any admissible plan bounds V from above, so the solver's need be neither optimal nor admissible. Scaling a
    state and its plan by t scales the inputs by t and the cost by t².
    """
    plan = cost.plan(x)
    z = np.hstack([x, plan])
    of_limits = (plan @ cost.qp.N.T / cost.qp.d).upper.max(axis=1, initial=1.0)
    of_level = upper_root(((z @ cost.W * z).sum() * 0.5 / level).upper)
    return np.asarray(np.fmax(round_down(1 / np.maximum(of_limits, of_level)), 0.0))


def axis_ranges(cost: InputLimitedCost, level: float, x_eq: Array) -> Array:
    """Two rows of states: along each axis through the set point, ends between which V ≤ level is proved."""
    reach = np.sqrt(2 * level / np.diag(cost.P))

    def end(rays: Array) -> Ball:
        x = rays * _shares_inside(cost, level, rays)[:, None]
        return Ball(np.diag(x)) * _proved_shares(cost, level, x) + x_eq

    return np.array([np.fmin(end(-np.diag(reach)).upper, x_eq), np.fmax(end(np.diag(reach)).lower, x_eq)])


def sample_level(
    cost: InputLimitedCost, level: float, count: int, rng: np.random.Generator, boundary: bool
) -> Array:
    """Deviations with V ≤ level: just inside the edge, or uniform up to the resampling of their directions."""
    n = cost.design.states
    rays = rng.normal(size=(count if boundary else 3 * count, n))
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True) @ whitening(cost.P).T * np.sqrt(2 * level)
    length = _shares_inside(cost, level, rays)
    edge = rays * length[:, None]
    if boundary:
        return np.asarray(edge)
    chosen = rng.choice(len(edge), count, p=length**n / (length**n).sum())
    return np.asarray(edge[chosen] * rng.uniform(size=(count, 1)) ** (1 / n))


def sample_region(
    problem: Problem, certificate: Certificate, count: int, rng: np.random.Generator, boundary: bool = False
) -> Array:
    """States in the region, or on its edge. With nothing certified, the largest level stands in."""
    level = certificate.region.level or certificate.region.largest_level
    return problem.loop.x_eq + sample_level(_cost(problem, certificate), level, count, rng, boundary)


def inner_ellipsoid(cost: InputLimitedCost, level: float) -> InnerEllipsoid | None:
    """An ellipsoid xᵀSx ≤ 1 that is proved to imply V(x) ≤ level.

    Where a linear law meets the input limits over the horizon, its cost bounds V from above. Gentler laws
    meet them farther out but cost more, so the largest ellipsoid of several is taken.
    """
    design, n = cost.design, cost.design.states
    laws = [
        solve_lqr.__wrapped__(replace(design, R=design.R * factor)).K
        for factor in Inside.GENTLER
        if cost.horizon
    ]
    best, best_volume = None, -np.inf
    for K in [*laws, np.zeros((design.inputs, n))]:
        prediction = Prediction.of(design, cost.horizon, K)
        needed = prediction.cost(cost.P)[:n, :n] / (2 * level)
        S = (needed.mid + needed.mid.T) / 2 * (1 + Inside.MARGIN)
        limits = design.input_set.F / clearance(design.input_set, design.u_eq)[:, None]
        rows = Ball.join([np.zeros((1, n)), *(limits @ u[:, :n] for u in prediction.inputs)])
        try:
            S = S * max(
                1.0, float((rows @ covering_shape(Ball(S))).length().max()) ** 2 * (1 + Inside.MARGIN)
            )
            proved = is_positive_definite(S - needed) and (rows @ covering_shape(Ball(S))).length().max() <= 1
        except np.linalg.LinAlgError:
            continue
        if proved and (volume := -np.linalg.slogdet(S)[1]) > best_volume:
            best, best_volume = InnerEllipsoid(level=level, S=S, gain=K), volume
    return best
