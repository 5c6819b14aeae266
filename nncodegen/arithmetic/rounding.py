"""How far the stored layers can be from the real network."""

from collections.abc import Sequence

import numpy as np

from nncodegen.arithmetic.fixed import IntegerLayer
from nncodegen.arithmetic.layer import Affine, StoredLayer, between
from nncodegen.arithmetic.pruning import Pruned
from nncodegen.model import Array, Layer, Network
from nncodegen.numerics.ball import Ball
from nncodegen.verify.search import Domain, perturbation_bound, unit_ranges


def network_error(
    pruned: Pruned, layers: Sequence[StoredLayer], domain: Domain, states: Ball, state_error: Array
) -> tuple[Array, Array, Array]:
    """A bound on the error of the last layer before its clamp, and bounds on its exact value.

    They hold for x in both `domain` and `states`, if the layers start within `state_error` of x.

    The stored layers compute the real network with each pre-activation disturbed: by the rounded constants, by
    the rounding of the sum, and by an upper clamp if one is reached. The search bounds the joint effect. `drift`
    is a crude bound on the error so far, which is needed only where it multiplies another small quantity.
    """
    mistakes = [layer.affine - target for layer, target in zip(layers, pruned.targets, strict=True)]
    ranges = unit_ranges(pruned.network, domain)
    # In floating point the sums' rounding outweighs the constants', so their signs are not worth a search.
    signed = _signed_bounds(pruned.network, domain, mistakes) if isinstance(layers[0], IntegerLayer) else []
    values, drift, disturbances = states, state_error, []
    for index, (layer, target, mistake) in enumerate(zip(layers, pruned.targets, mistakes, strict=True)):
        slack = Ball(np.zeros(len(drift)), drift)
        constants = mistake(values).magnitude
        if signed:
            unenclosed = Affine(mistake.weight - mistake.weight.mid, mistake.bias - mistake.bias.mid)
            constants = np.minimum(constants, (unenclosed(values) + signed[index]).magnitude)
        local = (Ball(constants) + mistake.weight @ slack + layer.rounding(values + slack)).magnitude
        drift = (target.weight @ slack + local).magnitude
        if index < len(layers) - 1:
            lower, upper = ranges[index]
            clamped = np.maximum((Ball(upper) + drift - _ceiling(layer)).upper, 0.0)
            local, drift = (Ball(local) + clamped).upper, (Ball(drift) + clamped).upper
            values = between(np.maximum(lower, 0.0), np.maximum(upper, 0.0))
        disturbances.append(local)
    searched = perturbation_bound(pruned.network, domain, state_error, disturbances)
    return np.fmin(drift, searched), *pruned.shifted(*ranges[-1])


def _ceiling(layer: StoredLayer) -> Array:
    """A lower bound on the real value of each upper clamp, small enough to compute with."""
    return (Ball(np.minimum(layer.upper.astype(np.float64), 1e300)) * layer.scale).lower


def _signed_bounds(network: Network, domain: Domain, probes: list[Affine]) -> list[Array]:
    """For each layer, a bound over the domain on the magnitude of its probe's midpoint on that layer's inputs.

    A probe joins its layer as further units that feed nothing. So the search bounds it with the signs of its
    coefficients and the relations between the activations.
    """
    layers, idle = [], 0
    for layer, probe in zip(network.layers, probes, strict=True):
        weight = np.pad(np.vstack([layer.weight, probe.weight.mid]), ((0, 0), (0, idle)))
        layers.append(Layer(weight, np.concatenate([layer.bias, probe.bias.mid])))
        idle = len(layer.bias)
    ranges = unit_ranges(Network(tuple(layers)), domain)
    return [np.split(np.maximum(-lower, upper), 2)[1] for lower, upper in ranges]
