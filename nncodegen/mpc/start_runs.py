"""Runs from the box of starts. They guide and they refute; they prove nothing."""

import numpy as np

from nncodegen.model import Array, LinearSystem
from nncodegen.model.controller import Law
from nncodegen.model.polytope import share_rows

ON_FACE = (0.0, 0.5, 1.0)
"""For a third of the samples each, the chance that a coordinate lies at an end of its range."""
RUN_AWAY = 1e6
"""A run ends once xᵀPx is this many times the largest of the starts."""


def sample_box(box: Array, count: int, rng: np.random.Generator) -> Array:
    """States of a box, in turn inside it, on its faces and at its corners."""
    shares = rng.random((count, box.shape[1]))
    shares = np.where(rng.random(shares.shape) < np.resize(ON_FACE, count)[:, None], np.rint(shares), shares)
    return np.asarray(np.clip(box[0] + shares * (box[1] - box[0]), *box))


def run_until(
    system: LinearSystem, law: Law, starts: Array, P: Array, level: float, most_steps: int
) -> Array:
    """States by step, run and coordinate, until each run has ½ xᵀPx ≤ level or has run away. After that, NaN."""
    x, going, states, largest = starts, np.arange(len(starts)), list[Array](), 0.0
    with np.errstate(all="ignore"):
        while len(going) and len(states) <= most_steps:
            states.append(np.full(starts.shape, np.nan))
            states[-1][going] = x
            values = np.einsum("bi,bi->b", (x - system.x_eq) @ P, x - system.x_eq) / 2
            largest = largest or RUN_AWAY * max(float(values.max()), level)
            under_way = (values > level) & (values < largest)
            x, going = x[under_way], going[under_way]
            x = system.step(x, law(x)) if len(x) else x
    return np.array(states)


def limit_shares(system: LinearSystem, states: Array, law: Law | None = None) -> Array:
    """The share of each state limit that each state (the last axis) uses; given a law, of each joint one too."""
    shares = (states - system.x_eq) @ share_rows(system.state_set, system.x_eq).T
    if law is None or system.joint_set is None:
        return np.asarray(shares)
    inputs = law(states.reshape(-1, system.states)).reshape(*states.shape[:-1], -1)
    both = np.concatenate([states, inputs], axis=-1) - system.set_point
    return np.concatenate([shares, both @ share_rows(system.joint_set, system.set_point).T], axis=-1)
