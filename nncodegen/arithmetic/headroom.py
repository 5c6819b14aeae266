"""How far beyond the region a fixed-point unit stays unclamped. Samples guide it, and no proof rests on it."""

import numpy as np

from nncodegen.arithmetic.accepted import BEYOND_VISITED
from nncodegen.arithmetic.pruning import Pruned
from nncodegen.model import Array
from nncodegen.trusted.rigorous.ball import Ball

SAMPLES = 2000
"""They only choose the scales. The ranges are proved afterwards."""
NOTICEABLE = 0.025
"""A change of an input by this share of the span that it covers."""
RARELY = 0.005
"""The share of states at which such a change may remain."""
OVERSHOOT = 1.2
"""Samples are drawn from a box this much larger and then clipped, so that some lie on its faces."""


class ClampTrial:
    """The network in real arithmetic on states of the accepted range, some of them on its faces."""

    def __init__(self, pruned: Pruned, accepted: Ball) -> None:
        offsets = (
            np.random.default_rng(0).uniform(-OVERSHOOT, OVERSHOOT, (SAMPLES, accepted.shape[0])).clip(-1, 1)
        )
        self.pruned, self.states = pruned, accepted.mid + accepted.radius * offsets
        self.reached, self.wanted = self._run([np.full(width, np.inf) for width in pruned.network.hidden])

    def _run(self, ceilings: list[Array]) -> tuple[list[Array], Array]:
        """The largest value of each hidden unit, and the inputs."""
        values, largest, (*hidden, last) = self.states, [], self.pruned.targets
        for target, ceiling in zip(hidden, ceilings, strict=True):
            values = np.clip(values @ target.weight.mid.T + target.bias.mid, 0.0, ceiling)
            largest.append(values.max(axis=0))
        limits = self.pruned.controller.loop.input_set
        return largest, limits.project(values @ last.weight.mid.T + last.bias.mid)

    def notices(self, ceilings: list[Array]) -> bool:
        """Whether clamping the hidden units at these values changes the inputs."""
        changes = np.abs(self._run(ceilings)[1] - self.wanted)
        return bool((changes > NOTICEABLE * np.ptp(self.wanted, axis=0)).any(axis=1).mean() > RARELY)


def unit_peaks(pruned: Pruned, ranges: list[tuple[Array, Array]], accepted: Ball, most: float) -> list[Array]:
    """For each hidden layer, the largest value that each unit must hold.

    That is its proved range on the region. It is raised, by a factor of up to `most`, until clamps hardly change
    the inputs on the accepted range.
    """
    peaks = [np.maximum(upper, 0.0) for _, upper in ranges[:-1]]
    if most <= 1:
        return peaks
    # A unit that is idle in the region is measured by the others of its layer, weighed by its effect.
    effects = [np.linalg.norm(target.weight.mid, axis=0) + 1e-300 for target in pruned.targets[1:]]
    bases = [
        np.maximum(peak, (peak * effect).mean() / effect) for peak, effect in zip(peaks, effects, strict=True)
    ]
    trial, raised = ClampTrial(pruned, accepted), peaks
    for factor in np.geomspace(1.0, most, 1 + int(2 * np.log2(most))):
        if not trial.notices(raised):
            break
        raised = [
            np.maximum(peak, np.minimum(far, base * factor))
            for peak, far, base in zip(peaks, trial.reached, bases, strict=True)
        ]
    return raised


def raised_to(pruned: Pruned, ranges: list[tuple[Array, Array]], visited: Array) -> list[tuple[Array, Array]]:
    """The ranges, with each unit's upper end raised to hold the visited states and a margin around them."""
    center, raised = pruned.controller.loop.x_eq, []
    values = np.vstack([visited, center + BEYOND_VISITED * (visited - center)])
    for target, (lower, upper) in zip(pruned.targets, ranges, strict=True):
        values = np.maximum(values @ target.weight.mid.T + target.bias.mid, 0.0)
        raised.append((lower, np.maximum(upper, values.max(axis=0))))
    return raised
