"""The code of one step as chains of layers: the observer's correction, the network, the rate limit, the prediction.

The code's signals are the measurements, the memory, and the result of each stage. Each stage reads some of those.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.real_layer import RealLayer, Rounding


def first_signals(loop: Loop) -> Array:
    """The rows on w of the measurements, and then of the memory."""
    parts = loop.extension.parts
    return np.vstack([loop.sensors_on_whole, np.eye(parts.size)[parts.prediction.start : parts.target.stop]])


def _placed(layer: RealLayer, columns: Array) -> RealLayer:
    """The layer that reads the signals which these rows of the identity pick."""
    weight, (relative, absolute) = layer.affine.weight, layer.rounding
    affine = Affine(Ball(weight.mid @ columns, weight.radius @ columns), layer.affine.bias)
    return replace(layer, affine=affine, rounding=Rounding(relative @ columns, absolute))


def _exact(weight: Array, ends: Array, error: Array) -> RealLayer:
    return RealLayer(Affine(Ball(weight), Ball(0 * error)), Rounding(0 * weight, error), *ends)


def stages_of(loop: Loop) -> list[list[RealLayer]]:
    """Each is a chain of layers. Its first reads the signals so far, and the result of its last joins them."""
    extension, sensors, m = loop.extension, loop.sensors, loop.plant.inputs
    parts, stages, count = extension.parts, list[list[RealLayer]](), len(first_signals(loop))
    measured, moved = np.arange(len(sensors)), np.arange(parts.size) + len(sensors) - parts.prediction.start
    previous, estimate = moved[parts.past][:m], measured[sensors.any(axis=1)]

    def add(chain: list[RealLayer], *reads: NDArray[np.intp]) -> NDArray[np.intp]:
        nonlocal count
        stages.append([_placed(chain[0], np.eye(count)[np.concatenate(reads)]), *chain[1:]])
        count += len(chain[-1].low)
        return np.arange(count - len(chain[-1].low), count)

    if loop.correct:
        estimate = add([loop.correct], moved[parts.prediction], measured)
    u = add(list(loop.layers), estimate, moved[extension.remembered.argmax(axis=1)])
    if loop.rate:
        both, endless = np.hstack([np.eye(m), np.eye(m)]), np.outer([-np.inf, np.inf], np.ones(m))
        change = add([_exact(both * np.repeat([1, -1], m), loop.rate.ends, np.zeros(m))], u, previous)
        u = add([_exact(both, endless, loop.rate.error)], change, previous)
    if loop.predict:
        acting = moved[parts.past][-m:] if extension.tracking.delay else u
        add([loop.predict], moved[parts.prediction], measured, acting)
    return stages
