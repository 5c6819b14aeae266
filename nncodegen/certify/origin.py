"""Exponential stability near the set point, where a decrease with any slack proves nothing."""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from nncodegen.certify.certificate import Condition, Origin
from nncodegen.certify.loop import Contraction, Loop, Setback, condition, setback
from nncodegen.model import Array, Problem
from nncodegen.mpc.lqr import room, solve_lqr
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.matrices import distortion, is_positive_definite, scaled_inverse
from nncodegen.verify.query import Budget, Norm
from nncodegen.verify.search import Domain, Evidence
from nncodegen.verify.search.gain import Gain, largest_gain
from nncodegen.verify.search.hole import around_cube, excursions, homogeneous_cube
from nncodegen.verify.search.linear import Linear
from nncodegen.verify.search.maps import Beside, Chain, ControlLaw, Product
from nncodegen.verify.search.patterns import stages_of
from nncodegen.verify.search.quadratic import Quadratic
from nncodegen.verify.search.tree import Goal, maximise

MOST_NODES = 10_000
BELOW_ONE = 1 - 1e-9
NEARLY_THROUGH = 1e-4
"""A kink within this many radii of the set point counts as passing through it."""
SHRINKS = "Near the set point, every step of the loop shrinks the state, in the norm of P."
UNPROJECTED = "Near the set point, the network uses at most all of each input limit."


def _norm_factor(problem: Problem, norm: Norm) -> int:
    """k such that a Lipschitz constant L in this norm gives ‖e‖₂² ≤ k L² ‖x‖₂²."""
    return problem.inputs if norm == "inf" else problem.states


def threshold(problem: Problem, norm: Norm) -> float:
    """ϑ: below this Lipschitz constant of κ − Kx, the LQR cost still falls."""
    least, most = np.linalg.eigvalsh(problem.Q)[0], np.linalg.eigvalsh(solve_lqr(problem).G)[-1]
    return float(np.sqrt(max(least, 0.0) / (_norm_factor(problem, norm) * most)))


def paper_threshold(problem: Problem, norm: Norm) -> float:
    """The paper's ϑ = −λ ln λ / (s′ς), at the best λ of a grid. It is reported for comparison alone."""
    closed = problem.A + problem.B @ solve_lqr(problem).K
    powers = [np.eye(problem.states)]
    while len(powers) < 400:
        powers.append(powers[-1] @ closed)
    radius = np.abs(np.linalg.eigvals(closed)).max()
    rates = radius + (1 - radius) * np.linspace(0.05, 0.95, 19)
    sizes = np.log(np.linalg.norm(np.array(powers), 2, axis=(1, 2)) + 1e-300)
    overshoot = (sizes - np.log(rates)[:, None] * np.arange(len(powers))).max(axis=1)
    scale = np.linalg.norm(problem.B, 2) * np.sqrt(_norm_factor(problem, norm))
    return float((-rates * np.log(rates) * np.exp(-overshoot)).max() / scale)


def unshape(domain: Domain) -> Ball:
    """Encloses the inverse of the domain's shape."""
    return scaled_inverse(domain.shape)


def _rate_from_lipschitz(
    loop: Loop, domain: Domain, level: float, lipschitz: float, evidence: Evidence
) -> float:
    """A proved rate for every x⁺ = (A + BK)x + Be with ‖e‖ ≤ L‖x‖, or infinity.

    It checks rate²‖y‖² − ‖y⁺‖² − τ(kL²‖x‖² − ‖e‖²) ≻ 0 in (y, e), so the Riccati identity only guides it.
    """
    problem, lqr = loop.problem, solve_lqr(loop.problem)
    n, m = problem.B.shape
    price = np.linalg.eigvalsh(lqr.G)[-1] * (1 + 1e-6)
    gain = Ball(lipschitz) * lipschitz * float(_norm_factor(problem, loop.norm))
    decay = eigh(problem.Q - price * gain.mid * np.eye(n), lqr.P, eigvals_only=True)[0]
    rate = float(np.sqrt(1 - 0.99 * decay))
    step = unshape(domain) @ Ball.join(
        [(problem.A + Ball(problem.B) @ lqr.K) @ domain.shape, problem.B], axis=1
    )
    y, e = Ball(np.eye(n, n + m)) * rate, Ball(np.eye(m, n + m, n))
    x = Ball(np.pad(domain.shape, ((0, 0), (0, m))))
    slack = y.T @ y - step.T @ step - (x.T @ x * gain - e.T @ e) * (price / (2 * level))
    evidence.update(price=price / (2 * level), rate=rate)
    return rate if rate < 1 and is_positive_definite(slack) else np.inf


def contraction(loop: Loop, P: Array, level: float, budget: Budget) -> Contraction | Setback:
    """Proves that the ideal loop contracts on ½ xᵀPx ≤ level.

    The ellipsoid is convex and κ(x_eq) = u_eq, so κ(x) is x times a mean of Jacobians, and a convex bound on
    the Jacobians holds for that mean. The Lipschitz test comes first. If it fails, the norm of A + BJ itself
    is bounded, which depends on no units and needs no closeness to the LQR law.
    """
    problem, lqr = loop.problem, solve_lqr(loop.problem)
    budget = replace(budget.named("gain near the set point"), nodes=min(budget.nodes, MOST_NODES))
    domain, limit = Domain.ellipsoid(problem.x_eq, P, level), threshold(problem, loop.norm)
    record = Origin(level=level, lipschitz=None, threshold=None, paper_threshold=None, contraction=None)
    evidence, raw = Evidence(), not problem.input_set.is_box

    def proved(rate: float, held: Condition, evidence: Evidence) -> Contraction:
        # The ball's norm is that of P only up to rounding.
        factor = float((Ball(rate) * rate * distortion(P, domain.shape) * (1 + 1e-12)).upper)
        return Contraction(domain, rate, record.model_copy(update={"contraction": factor}), held, evidence)

    if raw:  # the projection has no part in the gain if it is idle
        rows = problem.input_set.F / room(problem.input_set, problem.u_eq)[:, None]
        usage = Linear(ControlLaw(loop.controller, saturated=False), rows)
        found = maximise(usage, domain, Goal.at_most(1.0), budget, evidence=evidence["inside"]).overall()
        if not found.upper <= 1:
            return setback("contraction", UNPROJECTED, found, 1.0, level)
    if np.array_equal(P, lqr.P):
        objective = Gain(loop.controller, domain, loop.norm, Ball(-lqr.K), raw=raw)
        found = largest_gain(objective, Goal(0.1, limit / 100, limit), budget.share(0.5), evidence["gain"])
        if found.lower > limit:  # refuted, but the report should still say by about how much
            found = largest_gain(objective, Goal(0.1), replace(budget.share(0.2), nodes=300))
        known = {"threshold": limit, "paper_threshold": paper_threshold(problem, loop.norm)}
        record = record.model_copy(
            update=known | {"lipschitz": found.upper if np.isfinite(found.upper) else None}
        )
        if (
            found.upper < limit
            and (rate := _rate_from_lipschitz(loop, domain, level, found.upper, evidence)) < 1
        ):
            statement = "Near the set point, the Lipschitz constant of the error is below ϑ."
            held = condition("lipschitz", statement, found.upper, limit, found.witness)
            return proved(rate, held, evidence)

    inverse, shape = unshape(domain), Ball(domain.shape)
    objective = Gain(
        loop.controller, domain, "2", inverse @ problem.A @ shape, inverse @ problem.B, shape, raw
    )
    seen = largest_gain(objective, Goal(enough=np.inf), budget).lower
    found = largest_gain(
        objective, Goal((1 - min(seen, 1)) / 4, too_much=BELOW_ONE), budget, evidence["gain"]
    )
    evidence.update(price=None, rate=found.upper)
    statement = "Near the set point, every linear piece of the loop shrinks the state, in the norm of P."
    if found.upper <= BELOW_ONE:
        held = condition("contraction", statement, found.upper, BELOW_ONE, found.witness)
        return proved(found.upper, held, evidence)
    evidence = Evidence({"by values": True})
    if (rate := _rate_by_values(loop, domain, budget, evidence)) <= BELOW_ONE:
        return proved(rate, condition("contraction", SHRINKS, rate, BELOW_ONE), evidence)
    return setback("contraction", statement, found, BELOW_ONE, level)


def _rate_by_values(loop: Loop, domain: Domain, budget: Budget, evidence: Evidence) -> float:
    """A proved rate from the loop's steps themselves, or infinity.

    Where kinks meet at the set point, as those of relu(Kx) − relu(−3Kx)/3 do, a sliver between them may have
    a slope that fails the tests above and yet hardly moves the input. Elsewhere a smaller ball is the remedy.
    """
    problem, n = loop.problem, loop.problem.states
    spans = excursions(stages_of(loop.controller.network), domain)
    values = zip(loop.controller.exact_preactivations[:-1], spans, strict=False)
    meeting = sum(int((np.abs(np.array(z, float)) <= NEARLY_THROUGH * far).sum()) for z, far in values)
    if meeting < 2 or not (hole := homogeneous_cube(loop.controller, domain, 0.8 / n)):
        return np.inf
    inverse, plant = unshape(domain), np.hstack([problem.A, problem.B])
    signals = Chain(Beside(loop.law), Product(Ball.join([inverse @ np.eye(*plant.shape), inverse @ plant])))

    def growth(x: Array) -> float:
        now, then = np.hsplit(signals(x), 2)
        return float((np.linalg.norm(then, axis=1) / np.linalg.norm(now, axis=1)).max())

    seen = growth(domain.sample(2000, np.random.default_rng(0)) @ domain.shape.T)
    for allowance in (0.3, 0.5, 0.8):
        rate = seen + allowance * (1 - seen)
        if not (rate <= BELOW_ONE and budget.remaining):
            break
        weights = Ball.join([Ball(np.eye(n, 2 * n)) * rate * -rate, np.eye(n, 2 * n, n)])
        evidence.update(rate=rate, gain=Evidence(hole=hole))
        cells = around_cube(domain, hole)
        found = maximise(
            Quadratic(signals, weights), domain, Goal.at_most(0.0), budget, cells, evidence["gain"]
        ).overall()
        if found.upper < 0:
            return rate
        if found.lower > 0:
            seen = max(seen, growth(found.witness[None] - problem.x_eq))
    return np.inf
