"""Lowers a network that has smooth units. No proof rests on how near the result is, so the harness measures that."""

from dataclasses import replace

import numpy as np

from nncodegen.model import Array, Controller
from nncodegen.model.activations import RELU, SMOOTH, Activation
from nncodegen.trusted.program.curve import Curve
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.floating import flushed
from nncodegen.trusted.program.layer import Stored, StoredLayer
from nncodegen.trusted.program.numbers import Numbers
from nncodegen.trusted.rigorous.affine import Affine, between
from nncodegen.trusted.rigorous.ball import Ball

TABLE_BITS = 9
"""So many lines keep each function within about 1e-4."""


def _curve(numbers: Numbers, kind: Activation, peak: float) -> tuple[Curve, float]:
    """For sums up to `peak`. Also gives the distance between two entries."""
    top, bits = max(peak, kind.high) if kind.slope else kind.high, getattr(numbers, "bits", 0)
    spare = (
        int(np.ceil(np.log2((top - kind.low) / (kind.high - kind.low))))
        if isinstance(numbers, Integers)
        else 0
    )
    lines = 2 ** max(1, min(TABLE_BITS, bits - 3 - spare))
    step, values = (kind.high - kind.low) / lines, kind.function(np.linspace(kind.low, kind.high, lines + 1))
    values[-1] = values[-2] + kind.slope * step
    if not isinstance(numbers, Integers):
        return Curve(flushed(numbers.nearest(values)), 0, 1.0, 0), step
    scale = float(numbers.scale_for(np.array(top if kind.slope else 1.0)))
    fraction = max(0, bits - 1 - spare - (lines.bit_length() - 1))
    return Curve(np.rint(values / scale).astype(np.int64), fraction, scale, numbers.largest), step


def curved_layers(
    numbers: Numbers, controller: Controller, accepted: Stored, scales: tuple[Array, Array], samples: Array
) -> tuple[list[StoredLayer], tuple[Curve | None, ...]]:
    """The layers, and the curve after each hidden one. Fixed point holds the hidden units on these samples."""
    (scale, input_scale), layers, curves = scales, list[StoredLayer](), list[Curve | None]()
    values = between(*accepted * scale)
    *hidden, last = controller.network.layers
    for layer in hidden:
        sums = samples @ layer.weight.T + layer.bias
        target = Affine(Ball(layer.weight), Ball(layer.bias))
        curve = None
        if layer.activation == RELU:
            units = numbers.scale_for(np.maximum(sums.max(axis=0), np.ptp(sums, axis=0) / 16 + 1e-9))
        else:
            kind = SMOOTH[layer.activation]
            curve, step = _curve(numbers, kind, float(sums.max()))
            target = Affine(target.weight / step, (target.bias - kind.low) / step)
            units = np.full(len(layer.bias), 2.0**-curve.fraction)
        stored = numbers.layer(target, scale, values, units)
        reach = np.minimum(
            2 * (stored.affine(values) + stored.rounding(values)).magnitude, stored.upper * units
        )
        values, scale, samples = between(0 * reach, reach), units, layer.activated(sums)
        if curve:
            scale, table = np.full(len(units), curve.scale), curve.table * curve.scale
            most = 2 * (np.abs(table).max() + reach * abs(table[-1] - table[-2]))
            values = Ball(0 * most, np.minimum(most, curve.largest * curve.scale) if curve.largest else most)
        layers, curves = [*layers, replace(stored, lower=np.zeros_like(stored.lower))], [*curves, curve]
    layers.append(numbers.layer(Affine(Ball(last.weight), Ball(last.bias)), scale, values, input_scale))
    return layers, tuple(curves)
