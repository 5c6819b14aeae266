"""The box of states that the generated code accepts."""

import numpy as np

from nncodegen.model import Array, ClosedLoop
from nncodegen.numerics.support import half_widths
from nncodegen.trusted.rigorous.ball import round_down, round_up
from nncodegen.verify.search import Domain

BEYOND_VISITED = 1.2
"""Enclosures are wider than the runs that they hold, so ranges go this much farther than any sampled run."""


def limited_box(loop: ClosedLoop, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The part of a box that holds every measurement, noise included, of a state inside the state limits."""
    least, most = loop.state_set.axis_limits()
    if not loop.state_set.is_box:
        widths = half_widths(loop.state_set, loop.x_eq)
        least = np.maximum(least, round_down(loop.x_eq - widths))
        most = np.minimum(most, round_up(loop.x_eq + widths))
    noise = loop.measurement_noise
    least = np.where(noise > 0, round_down(least - noise), least)
    most = np.where(noise > 0, round_up(most + noise), most)
    return np.maximum(lower, least), np.minimum(upper, most)


def accepted_box(
    loop: ClosedLoop, domain: Domain, stretch: float, visited: Array | None = None
) -> tuple[Array, Array]:
    """The state limits, cut down where they are more than `stretch` times as far out as the domain.

    The `visited` states count as part of the domain.
    """
    center = loop.x_eq
    reach = np.maximum(domain.upper - center, center - domain.lower)
    if visited is not None:
        reach = np.maximum(reach, BEYOND_VISITED * np.abs(visited - center).max(axis=0))
    # A power of two keeps the last bits of the search out of the generated code.
    reach = 2.0 ** np.ceil(np.log2(stretch * reach))
    return limited_box(loop, center - reach, center + reach)
