"""Exponential stability near the set point, where a decrease with any slack proves nothing.

`checker.contraction` derives the three tests.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import eigh

from nncodegen.model import Array, MpcDesign, Norm
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.prove.lyapunov.levels import Levels
from nncodegen.prove.lyapunov.route import FailedCondition, NearOrigin, condition, failed_condition
from nncodegen.prove.lyapunov.settings import NearSetPoint, TimeShare
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.trusted.formats.certificate import Condition, Origin
from nncodegen.trusted.formats.claims import ContractionByLipschitz, ContractionBySlopes, ContractionBySteps
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.trusted.rigorous.matrices import distortion, is_positive_definite, scaled_inverse
from nncodegen.verify.query import Budget
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.gain import Gain, largest_gain, largest_gain_with_proof
from nncodegen.verify.search.goal import Goal
from nncodegen.verify.search.hole import around_cube, excursions, homogeneous_cube
from nncodegen.verify.search.linear import Linear
from nncodegen.verify.search.maps import Beside, Chain, ControlLaw, Product
from nncodegen.verify.search.patterns import stages_of
from nncodegen.verify.search.quadratic import Quadratic
from nncodegen.verify.search.tree import maximise_with_proof

UNPROJECTED = "Near the set point, the network uses at most all of each input limit."
GENTLE = "Near the set point, the Lipschitz constant of the error is below ϑ."
PIECES_SHRINK = "Near the set point, every linear piece of the loop shrinks the state, in the norm of P."
STEPS_SHRINK = "Near the set point, every step of the loop shrinks the state, in the norm of P."


def _norm_factor(design: MpcDesign, norm: Norm) -> int:
    """k such that a Lipschitz constant L in this norm gives ‖e‖₂² ≤ k L² ‖x‖₂²."""
    return design.inputs if norm == "inf" else design.states


def _least_stage(design: MpcDesign) -> Array:
    """M such that a stage costs at least ½ xᵀMx, whatever the input."""
    return np.asarray(design.Q - design.N @ np.linalg.solve(design.R, design.N.T))


def threshold(design: MpcDesign, norm: Norm) -> float:
    """ϑ: below this Lipschitz constant of κ − Kx, the LQR cost still falls."""
    least, most = np.linalg.eigvalsh(_least_stage(design))[0], np.linalg.eigvalsh(solve_lqr(design).G)[-1]
    return float(np.sqrt(max(least, 0.0) / (_norm_factor(design, norm) * most)))


def paper_threshold(design: MpcDesign, norm: Norm) -> float:
    """The paper's ϑ = −λ ln λ / (s′ς), at the best λ of a grid. It is reported for comparison alone."""
    closed = design.A + design.B @ solve_lqr(design).K
    powers = [np.eye(design.states)]
    while len(powers) < NearSetPoint.PAPER_POWERS:
        powers.append(powers[-1] @ closed)
    radius = np.abs(np.linalg.eigvals(closed)).max()
    rates = radius + (1 - radius) * NearSetPoint.PAPER_GRID
    sizes = np.log(np.linalg.norm(np.array(powers), 2, axis=(1, 2)) + 1e-300)
    overshoot = (sizes - np.log(rates)[:, None] * np.arange(len(powers))).max(axis=1)
    scale = np.linalg.norm(design.B, 2) * np.sqrt(_norm_factor(design, norm))
    return float((-rates * np.log(rates) * np.exp(-overshoot)).max() / scale)


def _rate_from_lipschitz(
    step: LoopStep, norm: Norm, domain: Domain, level: float, lipschitz: float
) -> tuple[float, float]:
    """A proved rate for every x⁺ = (A + BK)x + Be with ‖e‖ ≤ L‖x‖, or infinity; and the multiplier τ.

    It checks rate²‖y‖² − ‖y⁺‖² − τ(kL²‖x‖² − ‖e‖²) ≻ 0 in (y, e), so the Riccati identity only guides it.
    """
    design = step.controller.problem.design
    lqr, n, m = solve_lqr(design), design.states, design.inputs
    weight = np.linalg.eigvalsh(lqr.G)[-1] * (1 + NearSetPoint.STRICTLY)
    gain = Ball(lipschitz) * lipschitz * float(_norm_factor(design, norm))
    decay = eigh(_least_stage(design) - weight * gain.mid * np.eye(n), lqr.P, eigvals_only=True)[0]
    rate, multiplier = float(np.sqrt(1 - NearSetPoint.CLAIMED_DECAY * decay)), float(weight / (2 * level))
    then = Ball.join(step.in_ball(domain.shape, lqr.K), axis=1)
    y, e = Ball(np.eye(n, n + m)) * rate, Ball(np.eye(m, n + m, n))
    x = Ball(np.pad(domain.shape, ((0, 0), (0, m))))
    slack = y.T @ y - then.T @ then - (x.T @ x * gain - e.T @ e) * multiplier
    return rate if rate < 1 and is_positive_definite(slack) else np.inf, multiplier


def contraction(
    step: LoopStep, levels: Levels, norm: Norm, level: float, budget: Budget
) -> NearOrigin | FailedCondition:
    """Proves that the ideal loop contracts on ½ xᵀPx ≤ level.

    The Lipschitz test comes first. If it fails, the norm of A + BJ itself is bounded over the Jacobians J, which
    depends on no units and needs no closeness to the LQR law. Last, the steps themselves are bounded.
    """
    loop, design, P = step.loop, levels.cost.design, levels.cost.P
    budget = replace(
        budget.named("gain near the set point"), nodes=min(budget.nodes, NearSetPoint.MOST_NODES)
    )
    domain, raw, unprojected = Domain.ellipsoid(loop.x_eq, P, level), not loop.input_set.is_box, None
    origin = Origin(level=level, lipschitz=None, threshold=None, paper_threshold=None, contraction=None)

    def factor(rate: float) -> float:
        """The ball's norm is that of P only up to rounding."""
        return float((Ball(rate) * rate * distortion(P, domain.shape) * (1 + NearSetPoint.LAST_BITS)).upper)

    def proved(
        claim: ContractionBySteps | ContractionBySlopes | ContractionByLipschitz, held: Condition
    ) -> NearOrigin:
        return NearOrigin(claim, origin.model_copy(update={"contraction": claim.factor}), held)

    if raw:  # the projection has no part in the gain if it is idle
        rows = loop.input_set.F / clearance(loop.input_set, loop.u_eq)[:, None]
        usage = Linear(ControlLaw(step.controller, saturated=False), rows)
        maxima, unprojected = maximise_with_proof(usage, domain, Goal.at_most(1.0), budget)
        if not maxima.overall().upper <= 1:
            return failed_condition("contraction", UNPROJECTED, maxima.overall(), 1.0, level)
    if levels.has_lqr_weight:
        limit = threshold(design, norm)
        objective = Gain(step.controller, domain, norm, Ball(-solve_lqr(design).K), raw=raw)
        found, tree = largest_gain_with_proof(
            objective,
            Goal(NearSetPoint.LIPSCHITZ_GAP, limit / NearSetPoint.NEGLIGIBLE_LIPSCHITZ, limit),
            budget.share(TimeShare.LIPSCHITZ),
        )
        if found.lower > limit:  # refuted, but the report should still say by about how much
            found = largest_gain(
                objective,
                Goal(NearSetPoint.LIPSCHITZ_GAP),
                replace(budget.share(TimeShare.REFUTED_LIPSCHITZ), nodes=NearSetPoint.REPORTED_GAIN_NODES),
            )
        known = {"threshold": limit, "paper_threshold": paper_threshold(design, norm)}
        origin = origin.model_copy(
            update=known | {"lipschitz": found.upper if np.isfinite(found.upper) else None}
        )
        rate, multiplier = (
            _rate_from_lipschitz(step, norm, domain, level, found.upper)
            if found.upper < limit
            else (np.inf, 0.0)
        )
        if rate < 1:
            gentle = ContractionByLipschitz(
                level=level,
                factor=factor(rate),
                rate=rate,
                tree=tree,
                norm=norm,
                lipschitz=found.upper,
                multiplier=multiplier,
                unprojected=unprojected,
            )
            return proved(gentle, condition("lipschitz", GENTLE, found.upper, limit, found.witness))

    objective = Gain(step.controller, domain, "2", *step.in_ball(domain.shape), Ball(domain.shape), raw)
    seen = largest_gain(objective, Goal(enough=np.inf), budget).lower
    found, tree = largest_gain_with_proof(
        objective, Goal((1 - min(seen, 1)) / 4, too_much=NearSetPoint.BELOW_ONE), budget
    )
    if (rate := found.upper) <= NearSetPoint.BELOW_ONE:
        slopes = ContractionBySlopes(
            level=level, factor=factor(rate), rate=rate, tree=tree, unprojected=unprojected
        )
        return proved(
            slopes, condition("contraction", PIECES_SHRINK, rate, NearSetPoint.BELOW_ONE, found.witness)
        )
    if by_steps := _rate_by_steps(step, domain, budget):
        rate, tree = by_steps
        steps = ContractionBySteps(level=level, factor=factor(rate), rate=rate, tree=tree)
        return proved(steps, condition("contraction", STEPS_SHRINK, rate, NearSetPoint.BELOW_ONE))
    return failed_condition("contraction", PIECES_SHRINK, found, NearSetPoint.BELOW_ONE, level)


def _rate_by_steps(step: LoopStep, domain: Domain, budget: Budget) -> tuple[float, TreeProof] | None:
    """A proved rate from the loop's steps themselves.

    Where kinks meet at the set point, as those of relu(Kx) − relu(−3Kx)/3 do, a sliver between them may have
    a slope that fails the tests above and yet hardly moves the input. Elsewhere a smaller ball is the remedy.
    """
    controller, n = step.controller, step.loop.states
    values = zip(
        controller.exact_preactivations[:-1], excursions(stages_of(controller.network), domain), strict=False
    )
    meeting = sum(
        int((np.abs(np.array(z, float)) <= NearSetPoint.NEARLY_THROUGH * far).sum()) for z, far in values
    )
    if meeting < 2 or not (hole := homogeneous_cube(controller, domain, NearSetPoint.LARGEST_CUBE / n)):
        return None
    inverse, transition = scaled_inverse(domain.shape), step.transition
    signals = Chain(
        Beside(step.law), Product(Ball.join([inverse @ np.eye(*transition.shape), inverse @ transition]))
    )

    def growth(x: Array) -> float:
        now, then = np.hsplit(signals(x), 2)
        return float((np.linalg.norm(then, axis=1) / np.linalg.norm(now, axis=1)).max())

    seen = growth(domain.sample(NearSetPoint.STEP_SAMPLES, np.random.default_rng(0)) @ domain.shape.T)
    for allowance in NearSetPoint.STEP_ALLOWANCES:
        rate = seen + allowance * (1 - seen)
        if not (rate <= NearSetPoint.BELOW_ONE and budget.remaining):
            break
        objective = Quadratic(
            signals, Ball.join([Ball(np.eye(n, 2 * n)) * rate * -rate, np.eye(n, 2 * n, n)])
        )
        maxima, tree = maximise_with_proof(
            objective, domain, Goal.at_most(0.0), budget, around_cube(domain, hole)
        )
        if (found := maxima.overall()).upper < 0:
            return rate, replace(tree, hole=hole)
        if found.lower > 0:
            seen = max(seen, growth(found.witness[None] - domain.center))
    return None
