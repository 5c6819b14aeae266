"""Checks a decrease of the cost on a whole level set with one matrix inequality, and no search.

One step of the loop is lifted to a vector ξ: the number 1, the state x, each ReLU's output, and the solution
and multipliers of three box-constrained QPs (the saturation, the plan at x and the plan at x⁺). The claim is
then a quadratic form in ξ, and so is each product of two facts about ξ. x and the plans are deviations.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, Controller
from nncodegen.numerics.ball import Ball, upper_root
from nncodegen.numerics.matrices import is_positive_definite, squared_lengths


class Place(NamedTuple):
    """Where a layer is: the entries of ξ that it reads, its facts "output ≥ 0", and those that subtract its sums."""

    reads: slice
    outputs: slice | None
    gaps: slice


@dataclass(frozen=True, eq=False)
class Lifting:
    """Linear maps of ξ. Every state x has a ξ with ξ₀ = 1 for which the following hold exactly.

    Args:
        facts: Each row times ξ is at least 0. Row 0 is ξ₀.
        exclusive: Where entry (i, j) is set, fact i or fact j is 0.
        now, then: x and Ax + Bκ(x), each followed by its optimal plan.
        layers: For whoever trains the network. The check does not read them.
    """

    facts: Ball
    exclusive: NDArray[np.bool_]
    now: Ball
    then: Ball
    layers: list[Place]


def lift(controller: Controller, W: Ball, horizon: int) -> Lifting:
    """Premises: the input set is a bounded box, and W is symmetric and positive definite."""
    problem, (*hidden, last) = controller.problem, controller.network.layers
    n, m = problem.B.shape
    widths = [1, n, *controller.network.hidden, m, m, *[m * horizon] * 4]
    unknowns = (Ball(rows) for rows in np.split(np.eye(sum(widths)), np.cumsum(widths[:-1])))
    one, x = next(unknowns), next(unknowns)
    lowest, highest = (Ball(limit) - problem.u_eq for limit in problem.input_set.axis_limits())
    facts, pairs = [one], list[tuple[int, int]]()

    def chain(*blocks: Ball) -> list[slice]:
        """Adds blocks of facts, and says where. Each row is exclusive with the same row of the next block."""
        start, width = sum(block.shape[0] for block in facts), blocks[0].shape[0]
        pairs.extend((row, row + width) for row in range(start, start + width * (len(blocks) - 1)))
        facts.extend(blocks)
        return [slice(start + k * width, start + (k + 1) * width) for k in range(len(blocks))]

    def optimal(v: Ball, gradient: Ball) -> slice:
        """At a minimum over the box, the gradient is negative only at an upper limit, and positive at a lower."""
        entry, descent = np.arange(v.shape[0]) % m, next(unknowns)  # descent = max(−gradient, 0)
        above, below = highest[entry, None] * one - v, v - lowest[entry, None] * one
        return chain(above, descent, gradient + descent, below)[2]

    def with_plan(state: Ball) -> Ball:
        both = Ball.join([state, next(unknowns)])
        optimal(both[n:], W[n:] @ both)
        return both

    read = x + Ball(problem.x_eq[:, None]) * one
    reads, places = [slice(*ends) for ends in pairwise(np.cumsum(widths).tolist())], list[Place]()
    for layer in hidden:
        sums, read = layer.weight @ read + layer.bias[:, None] * one, next(unknowns)
        places.append(Place(reads[len(places)], *chain(read, read - sums)))
    offset = last.bias - Ball.rounded(controller.shift) - problem.u_eq
    u = next(unknowns)
    places.append(Place(reads[len(places)], None, optimal(u, u - last.weight @ read - offset[:, None] * one)))
    now, then = with_plan(x), with_plan(problem.A @ x + problem.B @ u)
    rows = Ball.join(facts)
    exclusive = np.zeros((rows.shape[0],) * 2, np.bool_)
    exclusive[tuple(np.transpose(pairs))] = True
    return Lifting(rows, exclusive | exclusive.T, now, then, places)


def kick(W: Ball, push: Array) -> Ball:
    """A bound on ½ (push · δ, 0)ᵀ W (push · δ, 0) for every δ with entries in [-1, 1]."""
    return Ball((push.T @ W[: len(push), : len(push)] @ push).magnitude).sum().sum() * 0.5


@np.errstate(all="ignore")
def decrease_holds(
    controller: Controller,
    W: Ball,
    horizon: int,
    push: Array,
    level: float,
    rate: float,
    slack: float,
    multipliers: dict[str, Array],
) -> bool:
    """True only if V(f(x) + push · δ) ≤ rate · V(x) + slack wherever V(x) ≤ level and |δ| ≤ 1.

    Here f(x) = Ax + Bκ(x), and V(x) is the least ½ (x, v)ᵀ W (x, v) over admissible plans v. Keeping the plan
    of f(x), Young's inequality bounds the left side by (1 + ε) V(f(x)) + (1 + 1/ε) kick. The matrix inequality
    puts that strictly below the right side wherever V(x) ≤ level and V(f(x)) ≤ reach = rate · level + slack.
    So V(f(x)) is never equal to reach on the level set. That set is convex, V ∘ f is continuous and
    V(f(0)) = 0, so V(f(x)) stays below reach on all of it.

    Args:
        multipliers: "products" weighs each product of two facts, and "young" is ε. A row a of "now" pairs its
            fact with √(2 · level · aᵀWa) + aᵀW · now · ξ, which is at least 0 by Cauchy–Schwarz; so does "then".
    """
    problem, W = controller.problem, (W + W.T) * 0.5
    lowest, highest = problem.input_set.axis_limits()
    boxed = problem.input_set.is_box and ((lowest < problem.u_eq) & (problem.u_eq < highest)).all()
    if not (boxed and level > 0 and rate >= 0 and slack > 0 and is_positive_definite(W)):
        return False
    lifting = lift(controller, W, horizon)
    facts, count, size = lifting.facts, lifting.facts.shape[0], W.shape[0]
    shapes = {"products": (count, count), "now": (count, size), "then": (count, size), "young": (1,)}
    try:
        given = {name: np.asarray(multipliers[name], np.float64) for name in shapes}
    except (KeyError, TypeError, ValueError, OverflowError):
        return False
    if not all(given[name].shape == shapes[name] and np.isfinite(given[name]).all() for name in shapes):
        return False
    if not (given["young"][0] > 0 and ((given["products"] >= 0) | lifting.exclusive).all()):
        return False

    one, young, reach = facts[:1], Ball(given["young"][0]), (Ball(rate) * level + slack).upper
    partners = given["products"] @ facts
    for rows, z, bound in ((given["now"], lifting.now, level), (given["then"], lifting.then, reach)):
        largest = upper_root((squared_lengths(Ball(rows), W) * 2.0 * bound).upper)
        partners = partners + largest[:, None] * one + rows @ W @ z
    before, after = (z.T @ W @ z * 0.5 for z in (lifting.now, lifting.then))
    constant = slack - (1 + 1 / young) * kick(W, push)
    margin = before * rate - after * (1 + young) + one.T @ one * constant - facts.T @ partners
    return is_positive_definite(margin + margin.T)
