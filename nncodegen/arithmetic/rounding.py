"""How far a Program can be from the controller in real arithmetic: by its rounding, and by measurement noise."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nncodegen.arithmetic.accepted import limited_box
from nncodegen.arithmetic.projection import projection_error
from nncodegen.arithmetic.pruning import Pruned
from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.formats.witnesses import Extent, RoundingProof
from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.affine import between
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.matrices import scaled_inverse, spectral_norm
from nncodegen.verify.query import UNLIMITED, Budget
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.linear import norm_rows
from nncodegen.verify.search.network_bounds import perturbation_proof, unit_ranges_with_proof
from nncodegen.verify.search.recording import padded

LARGEST_CEILING = 1e300
"""Taking an upper clamp to be lower only overstates the error, and keeps the bounds finite."""
GROWTH = 1.0001
"""The ball of the measurements grows a little more than it must, so that the test then passes."""


class InputErrors(NamedTuple):
    """For each input, the code's distance from κ of the measurement (`rounding`) and of the true state (`total`)."""

    rounding: Array
    total: Array
    proof: RoundingProof


class _NetworkError(NamedTuple):
    """A bound on the error of the last layer before its clamp, and bounds on its exact value."""

    error: Array
    least: Array
    most: Array
    proof: RoundingProof


def measured(loop: ClosedLoop, domain: Domain) -> Domain:
    """A domain that holds every noisy measurement of a state in this one."""
    if not loop.measurement_noise.any():
        return domain

    def radius(outer: Domain) -> float:
        inverse = scaled_inverse(outer.shape)
        noise = Ball((inverse * loop.measurement_noise).T.length()).sum()
        return float((noise + spectral_norm(inverse @ domain.shape)).upper)

    grown = Domain.ball(domain.center, domain.shape)
    while (needed := radius(grown)) > 1:
        grown = Domain.ball(domain.center, grown.shape * (needed * GROWTH))
    rows = domain.normals[1:] @ scaled_inverse(domain.shape)
    return grown.cut(rows, Ball(rows.magnitude) @ loop.measurement_noise + domain.offsets[1:])


def rounding_error(program: Program, domain: Domain) -> Array:
    """For each input, a proved bound on |decode(evaluate(encode(x))) − controller(x)|, or infinity."""
    found = input_errors(program, domain)
    return found.rounding if found else np.full(program.controller.loop.inputs, np.inf)


def input_errors(program: Program, domain: Domain, budget: Budget = UNLIMITED) -> InputErrors | None:
    """Proved for every real x in the domain that is inside the state limits, and for every measurement of it.

    The status there is zero. None if such a measurement may not be accepted.
    """
    loop, network = program.controller.loop, program.controller.network
    seen = measured(loop, domain)
    lower, upper = limited_box(loop, seen.lower, seen.upper)
    least, most = np.array([program.state_lower, program.state_upper]) * program.state_scale
    if (lower < least).any() or (upper > most).any():
        return None
    extent = domain.extent(Ball(norm_rows(loop.states, "inf")))
    found = _network_error(program, seen, (lower, upper), extent, budget)
    rounding, noise, tree = _after_saturation(program, found), np.zeros(loop.inputs), None
    if loop.measurement_noise.any():
        tree = perturbation_proof(
            network, domain, loop.measurement_noise, [0.0] * len(network.layers), budget
        )
        noise = tree.bound if loop.input_set.is_box else np.full(loop.inputs, Ball(tree.bound).length())
    return InputErrors(rounding, padded((Ball(rounding) + noise).upper), replace(found.proof, noise=tree))


def _after_saturation(program: Program, found: _NetworkError) -> Array:
    """Clamping to the limits rounded inward moves the result no more than its argument or a limit moved."""
    loop, last, (error, least, most, _) = program.controller.loop, program.layers[-1], found
    floor, ceiling = last.lower * last.scale, last.upper * last.scale
    if not program.projection:
        least, most = np.clip([least, most], *loop.input_set.axis_limits())
    error = np.max([error, (Ball(most) - ceiling).upper, (Ball(floor) - least).upper], axis=0)
    if program.projection:  # which does not stretch Euclidean distances
        reached = np.clip([(Ball(least) - error).lower, (Ball(most) + error).upper], floor, ceiling)
        error = (
            projection_error(program.projection, loop, between(*reached)) + Ball(Ball(error).length())
        ).upper
    return padded(error)


def _network_error(
    program: Program, domain: Domain, box: tuple[Array, Array], extent: Extent, budget: Budget
) -> _NetworkError:
    """It holds for measurements in both `domain` and `box`.

    The stored layers compute the real network with each pre-activation disturbed: by the rounded constants, by
    the rounding of the sum, and by an upper clamp if one is reached. The search bounds the joint effect. `drift`
    is a crude bound on the error so far, which is needed only where it multiplies another small quantity.
    """
    pruned, layers = Pruned(program.controller, program.live_units), program.layers
    magnitude = np.maximum(-box[0], box[1]) / program.state_scale
    state_error = padded(program.numbers.conversion_error(magnitude) * program.state_scale)
    mistakes = [layer.affine - target for layer, target in zip(layers, pruned.targets, strict=True)]
    ranges, ranges_tree = unit_ranges_with_proof(pruned.network, domain, budget)
    # In floating point the sums' rounding outweighs the constants', so their signs are not worth a search.
    signed, signed_tree = None, None
    if isinstance(layers[0], IntegerLayer):
        signed, signed_tree = unit_ranges_with_proof(pruned.network, domain, budget, mistakes)
    values, drift, unit_errors = between(*box), state_error, []
    for index, (layer, target, mistake) in enumerate(zip(layers, pruned.targets, mistakes, strict=True)):
        slack = Ball(np.zeros(len(drift)), drift)
        constants = mistake(values).magnitude
        if signed:
            constants = np.minimum(constants, np.maximum(-signed[index][0], signed[index][1]))
        local = (Ball(constants) + mistake.weight @ slack + layer.rounding(values + slack)).magnitude
        drift = (target.weight @ slack + local).magnitude
        if index < len(layers) - 1:
            lower, upper = ranges[index]
            clamped = np.maximum((Ball(upper) + drift - _ceiling(layer)).upper, 0.0)
            local, drift = (Ball(local) + clamped).upper, (Ball(drift) + clamped).upper
            values = between(np.maximum(lower, 0.0), np.maximum(upper, 0.0))
        unit_errors.append(padded(local))
    effect = perturbation_proof(pruned.network, domain, state_error, unit_errors, budget)
    proof = RoundingProof(extent, ranges_tree, signed_tree, state_error, unit_errors, effect, noise=None)
    return _NetworkError(np.fmin(drift, effect.bound), *pruned.shifted(*ranges[-1]), proof)


def _ceiling(layer: StoredLayer) -> Array:
    """A lower bound on the real value of each upper clamp, small enough to compute with."""
    return (Ball(np.minimum(layer.upper.astype(np.float64), LARGEST_CEILING)) * layer.scale).lower
