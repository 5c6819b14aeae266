"""Runs from the box of starts. They guide and they refute; they prove nothing."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, LinearSystem
from nncodegen.model.controller import Law
from nncodegen.model.polytope import share_rows

Mask = NDArray[np.bool_]

ON_FACE = (0.0, 0.5, 1.0)
"""For a third of the samples each, the chance that a coordinate lies at an end of its range."""
RUN_AWAY = 1e6
"""A run ends once xᵀPx is this many times the largest of the starts."""


def sample_box(box: Array, count: int, rng: np.random.Generator) -> Array:
    """States of a box, in turn inside it, on its faces and at its corners."""
    shares = rng.random((count, box.shape[1]))
    shares = np.where(rng.random(shares.shape) < np.resize(ON_FACE, count)[:, None], np.rint(shares), shares)
    return np.asarray(np.clip(box[0] + shares * (box[1] - box[0]), *box))


def follow(
    x: Array, advance: Callable[[Array, int, Mask], Array], is_under_way: Callable[[Array], Mask], steps: int
) -> Array:
    """Up to so many states by step, run and coordinate, for as long as each run is under way. After that, NaN.

    `advance` takes the states of the runs that go on, the step, and which runs those are.
    """
    going, states = np.ones(len(x), np.bool_), list[Array]()
    for step in range(steps):
        states.append(np.full((len(going), x.shape[1]), np.nan))
        states[-1][going] = x
        goes_on = is_under_way(x)
        if not goes_on.any():
            break
        going[going.copy()] = goes_on
        x = advance(x[goes_on], step, going)
    return np.array(states)


@np.errstate(all="ignore")
def run_until(
    system: LinearSystem, law: Law, starts: Array, P: Array, level: float, most_steps: int
) -> Array:
    """As `follow`, until each run has ½ xᵀPx ≤ level or has run away."""

    def value(x: Array) -> Array:
        return np.asarray(np.einsum("bi,bi->b", (x - system.x_eq) @ P, x - system.x_eq) / 2)

    def is_under_way(x: Array) -> Mask:
        return np.asarray((level < (now := value(x))) & (now < largest))

    largest = RUN_AWAY * value(starts).max(initial=level)
    return follow(starts, lambda x, *_: system.step(x, law(x)), is_under_way, most_steps + 1)


def limit_shares(system: LinearSystem, states: Array, law: Law | None = None) -> Array:
    """The share of each state limit that each state (the last axis) uses; given a law, of each joint one too."""
    shares = (states - system.x_eq) @ share_rows(system.state_set, system.x_eq).T
    if law is None or system.joint_set is None:
        return np.asarray(shares)
    inputs = law(states.reshape(-1, system.states)).reshape(*states.shape[:-1], -1)
    both = np.concatenate([states, inputs], axis=-1) - system.set_point
    return np.concatenate([shares, both @ share_rows(system.joint_set, system.set_point).T], axis=-1)
