"""The box of states that the generated code accepts."""

import numpy as np

from nncodegen.model import Array, Polytope, Problem
from nncodegen.numerics.ball import Ball
from nncodegen.numerics.support import half_widths
from nncodegen.verify.search import Domain


def limited_box(state_set: Polytope, center: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """A box that holds every state of the given box that is inside the state limits."""
    least, most = state_set.axis_limits()
    if not state_set.is_box:
        widths = half_widths(state_set, center)
        if np.isfinite(widths).all():
            least, most = (
                np.maximum(least, (Ball(center) - widths).lower),
                np.minimum(most, (Ball(center) + widths).upper),
            )
    return np.maximum(lower, least), np.minimum(upper, most)


def accepted_box(problem: Problem, domain: Domain, stretch: float) -> tuple[Array, Array]:
    """The state limits, cut down where they are more than `stretch` times as far out as the domain."""
    center = problem.x_eq
    reach = np.maximum(domain.upper - center, center - domain.lower)
    # A power of two keeps the last bits of the search out of the generated code.
    reach = 2.0 ** np.ceil(np.log2(stretch * reach))
    return limited_box(problem.state_set, center, center - reach, center + reach)
