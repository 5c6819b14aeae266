"""Chooses the scales and the whole weights of a fixed-point network.

These are choices, guided by samples. Nothing here is trusted: `Integers.assemble` proves that no sum overflows,
and the rounding bound is proved from the constants that result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nncodegen.arithmetic.pruning import Pruned
from nncodegen.model import Array
from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.fixed import IntegerLayer, Integers
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.verify.search import Domain

SAMPLES = 2048
"""They only guide the rounding of the weights. Its error is bounded afterwards."""
SCALE_STEPS = 64
"""A unit's scale has a mantissa in these steps, which keeps the search's last bits out of the code."""
PEAK_MARGIN = 1 + 2.0**-6
"""Room above a layer's largest value, for what the rounding of its weights adds."""
SUM_MARGINS = 1.01 * 1.1 ** np.arange(40)
"""Factors on the scales, in turn, until the rounded weights' sums fit."""
RIDGE = 1e-3
"""Keeps the weights that make up for a rounding small where activations are nearly dependent."""


@dataclass(frozen=True, eq=False)
class Source:
    """What enters a layer.

    Args:
        scale: The real value of one unit.
        lower, upper: Bounds on the stored values, whatever the state's bits.
        samples: Real values over the domain. The first row is the set point's.
        drift: About the most by which the stored values differ from the real ones.
    """

    scale: Array
    lower: Stored
    upper: Stored
    samples: Array
    drift: Array


def quantise(
    numbers: Integers,
    pruned: Pruned,
    domain: Domain,
    peaks: list[Array],
    states: tuple[Array, Stored, Stored],
    output_scale: Array,
    visited: Array | None = None,
) -> list[IntegerLayer]:
    """The layers, given the value that each hidden unit must hold, and the states' scale and stored range."""
    points = domain.center + domain.sample(SAMPLES, np.random.default_rng(0)) @ domain.shape.T
    if visited is not None:
        points = np.vstack([points, visited[:: 1 + len(visited) // SAMPLES]])
    source = Source(*states, np.vstack([pruned.controller.loop.x_eq, points]), states[0] / 2)
    return quantised_layers(numbers, pruned.targets, source, peaks, output_scale)


def quantised_layers(
    numbers: Integers, targets: Sequence[Affine], source: Source, peaks: list[Array], output_scale: Array
) -> list[IntegerLayer]:
    """The same for these maps, with a ReLU after each but the last."""
    layers = []
    for target, following, upper in zip(targets, targets[1:], peaks, strict=False):
        carried = np.abs(target.weight.mid) @ source.drift
        peak = upper * PEAK_MARGIN + 2 * carried
        layer = _hidden_layer(numbers, target, source, peak, np.linalg.norm(following.weight.mid, axis=0))
        samples = np.maximum(source.samples @ target.weight.mid.T + target.bias.mid, 0.0)
        reached = np.clip(layer.accumulator_upper >> layer.shift, 0, numbers.largest)
        source = Source(layer.scale, layer.lower, reached, samples, carried + layer.scale)
        layers.append(layer)
    for shift in range(2 * numbers.bits - 2, 0, -1):
        last = _rounded(numbers, targets[-1], source, output_scale, shift)
        if last is not None:
            return [*layers, last]
    raise FormatError(f"the last layer does not fit {numbers.name} at the scale of the input limits")


def _hidden_layer(
    numbers: Integers, target: Affine, source: Source, peak: Array, influence: Array
) -> IntegerLayer:
    """A ReLU layer whose units each have their own scale, as fine as `peak`, the weights and the sums allow."""
    weight = target.weight.mid * source.scale
    ends = np.array([weight * source.lower, weight * source.upper])
    least, most = np.minimum(ends.min(axis=0), 0).sum(axis=1), np.maximum(ends.max(axis=0), 0).sum(axis=1)
    largest_sum = np.abs([least, most, least + target.bias.mid, most + target.bias.mid]).max(axis=0)
    finest_sum = np.maximum(largest_sum / numbers.largest_sum, np.abs(weight).max(axis=1) / numbers.largest)

    def scales(shift: int, margin: float = 1.0) -> Array:
        scale = np.maximum(peak / numbers.largest, finest_sum * margin * 2.0**shift)
        fraction, exponent = np.frexp(np.where(scale > 0, scale, 1.0))
        return np.asarray(np.ldexp(np.ceil(fraction * SCALE_STEPS) / SCALE_STEPS, exponent))

    # A larger shift gives finer weights, until the sums no longer fit and the activations get coarser.
    shift = min(
        range(1, 2 * numbers.bits - 1),
        key=lambda shift: float(influence @ scales(shift)) * (1 + 2.0 ** (numbers.bits - 2 - shift)),
    )
    for margin in SUM_MARGINS:
        layer = _rounded(numbers, target, source, scales(shift, margin), shift)
        if layer is not None:
            return replace(layer, lower=np.zeros_like(layer.lower))
    raise FormatError(f"a hidden layer's sums do not fit {numbers.name}")


def _rounded(
    numbers: Integers, target: Affine, source: Source, scale: Array, shift: int
) -> IntegerLayer | None:
    """Rounds one input's weights at a time, and lets the weights that are left make up for the error.

    Activations are functions of a few states, so they are strongly correlated and most of the error cancels.
    """
    weight = target.weight.mid * source.scale / scale[:, None] * 2.0**shift
    if not (np.abs(weight) <= numbers.largest).all():
        return None
    spread = (source.samples - source.samples[0]) / source.scale
    moments = spread.T @ spread
    moments += (RIDGE * np.trace(moments) / len(moments) + 1.0) * np.eye(len(moments))
    order = np.argsort(-np.diag(moments), kind="stable")
    feedback = np.linalg.cholesky(np.linalg.inv(moments[np.ix_(order, order)])).T
    for step, column in enumerate(order):
        whole = np.rint(weight[:, column])
        weight[:, order[step:]] -= np.outer(
            weight[:, column] - whole, feedback[step, step:] / feedback[step, step]
        )
        weight[:, column] = whole
    ends = (source.lower, source.upper)
    return numbers.assemble(target, weight, shift, (source.scale, scale), ends, source.samples[0])
