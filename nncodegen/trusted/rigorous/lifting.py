"""Checks a decrease of the cost on a whole level set with one matrix inequality, and no search.

One step of the loop is lifted to a vector ξ: the number 1, the state x, each ReLU's output, and the solution
and multipliers of three box-constrained QPs (the saturation, the plan at x and the plan at x⁺). The claim is
then a quadratic form in ξ, and so is each product of two facts about ξ. x and the plans are deviations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, Controller
from nncodegen.trusted.rigorous.ball import Ball, upper_root
from nncodegen.trusted.rigorous.matrices import is_positive_definite, squared_lengths


class LiftedLoop(NamedTuple):
    """The loop x⁺ = f(x) + generators · δ with |δ| ≤ 1, where f(x) = transition · (x, κ(x)); and its V.

    V(x) is the least ½ (x, v)ᵀ W (x, v) over plans v of `horizon` admissible inputs.
    """

    controller: Controller
    transition: Array
    generators: Array
    W: Ball
    horizon: int


class Multipliers(NamedTuple):
    """Any values are sound.

    Args:
        products: Weighs each product of two facts.
        now, then: A row a pairs its fact with √(2 · level · aᵀWa) + aᵀWz, for z the state and plan at x or at f(x).
            By Cauchy–Schwarz that is at least 0 while ½ zᵀWz is at most its level.
        young: The ε of Young's inequality.
    """

    products: Array
    now: Array
    then: Array
    young: float


@dataclass(frozen=True, eq=False)
class Lifting:
    """Linear maps of ξ. Every state x has a ξ with ξ₀ = 1 for which the following hold exactly.

    Args:
        facts: Each row times ξ is at least 0. Row 0 is ξ₀.
        exclusive: Where entry (i, j) is set, fact i or fact j is 0.
        now, then: x and f(x), each followed by its optimal plan.
    """

    facts: Ball
    exclusive: NDArray[np.bool_]
    now: Ball
    then: Ball


def lift(lifted: LiftedLoop) -> Lifting:
    """Premises: the input set is a bounded box, and W is symmetric and positive definite."""
    controller, transition, _, W, horizon = lifted
    loop, (*hidden, last) = controller.loop, controller.network.layers
    n, m = loop.states, loop.inputs
    widths = [1, n, *controller.network.hidden, m, m, *[m * horizon] * 4]
    unknowns = (Ball(rows) for rows in np.split(np.eye(sum(widths)), np.cumsum(widths[:-1])))
    one, x = next(unknowns), next(unknowns)
    lowest, highest = (Ball(limit) - loop.u_eq for limit in loop.input_set.axis_limits())
    facts, pairs = [one], list[tuple[int, int]]()

    def chain(*blocks: Ball) -> None:
        """Adds blocks of facts. Each row is exclusive with the same row of the next block."""
        start, width = sum(block.shape[0] for block in facts), blocks[0].shape[0]
        pairs.extend((row, row + width) for row in range(start, start + width * (len(blocks) - 1)))
        facts.extend(blocks)

    def optimal(v: Ball, gradient: Ball) -> None:
        """At a minimum over the box, the gradient is negative only at an upper limit, and positive at a lower."""
        entry, descent = np.arange(v.shape[0]) % m, next(unknowns)  # descent = max(−gradient, 0)
        above, below = highest[entry, None] * one - v, v - lowest[entry, None] * one
        chain(above, descent, gradient + descent, below)

    def with_plan(state: Ball) -> Ball:
        both = Ball.join([state, next(unknowns)])
        optimal(both[n:], W[n:] @ both)
        return both

    read = x + Ball(loop.x_eq[:, None]) * one
    for layer in hidden:
        sums, read = layer.weight @ read + layer.bias[:, None] * one, next(unknowns)
        chain(read, read - sums)
    offset = last.bias - Ball.rounded(controller.shift) - loop.u_eq
    u = next(unknowns)
    optimal(u, u - last.weight @ read - offset[:, None] * one)
    now, then = with_plan(x), with_plan(transition @ Ball.join([x, u]))
    rows = Ball.join(facts)
    exclusive = np.zeros((rows.shape[0],) * 2, np.bool_)
    exclusive[tuple(np.transpose(pairs))] = True
    return Lifting(rows, exclusive | exclusive.T, now, then)


def disturbance_cost(W: Ball, generators: Array) -> Ball:
    """A bound on ½ (Dδ, 0)ᵀ W (Dδ, 0), for the generators D and every δ with entries in [-1, 1]."""
    n = len(generators)
    return Ball((generators.T @ W[:n, :n] @ generators).magnitude).sum().sum() * 0.5


@np.errstate(all="ignore")
def decrease_holds(lifted: LiftedLoop, level: float, rate: float, slack: float, given: Multipliers) -> bool:
    """True only if V(x⁺) ≤ rate · V(x) + slack wherever V(x) ≤ level, for every disturbance.

    Let c be the `disturbance_cost`. Keeping the plan of f(x), Young's inequality bounds V(x⁺) by
    (1 + ε) V(f(x)) + (1 + 1/ε) c. The claim's right side less that bound is a quadratic form in ξ. Products of
    facts that are at least 0 are taken from it, and the rest is shown to be positive definite.

    So the bound is strictly below the right side wherever V(x) ≤ level and V(f(x)) ≤ reach = rate · level + slack,
    and V(f(x)) is never equal to reach on the level set. That set is convex, V ∘ f is continuous and V(f(0)) = 0,
    so V(f(x)) stays below reach on all of it.
    """
    loop, W = lifted.controller.loop, (lifted.W + lifted.W.T) * 0.5
    lowest, highest = loop.input_set.axis_limits()
    boxed = loop.input_set.is_box and ((lowest < loop.u_eq) & (loop.u_eq < highest)).all()
    if not (boxed and level > 0 and rate >= 0 and slack > 0 and is_positive_definite(W)):
        return False
    lifting = lift(lifted._replace(W=W))
    facts, count, size = lifting.facts, lifting.facts.shape[0], W.shape[0]
    shapes = (count, count), (count, size), (count, size), ()
    arrays = [np.asarray(each) for each in given]
    if tuple(each.shape for each in arrays) != shapes or not all(np.isfinite(each).all() for each in arrays):
        return False
    if not (given.young > 0 and ((given.products >= 0) | lifting.exclusive).all()):
        return False

    one, young, reach = facts[:1], Ball(given.young), (Ball(rate) * level + slack).upper
    partners = given.products @ facts
    for rows, z, bound in ((given.now, lifting.now, level), (given.then, lifting.then, reach)):
        largest = upper_root((squared_lengths(Ball(rows), W) * 2.0 * bound).upper)
        partners = partners + largest[:, None] * one + rows @ W @ z
    before, after = (z.T @ W @ z * 0.5 for z in (lifting.now, lifting.then))
    constant = slack - (1 + 1 / young) * disturbance_cost(W, lifted.generators)
    margin = before * rate - after * (1 + young) + one.T @ one * constant - facts.T @ partners
    return is_positive_definite(margin + margin.T)
