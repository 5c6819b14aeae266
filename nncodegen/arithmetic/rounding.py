"""How far a Program can be from the controller in real arithmetic."""

from collections.abc import Sequence

import numpy as np

from nncodegen.arithmetic.accepted import limited_box
from nncodegen.arithmetic.fixed import IntegerLayer
from nncodegen.arithmetic.layer import StoredLayer
from nncodegen.arithmetic.program import Program
from nncodegen.arithmetic.pruning import Pruned
from nncodegen.model import Array
from nncodegen.numerics.affine import between
from nncodegen.numerics.ball import Ball
from nncodegen.verify.query import UNLIMITED, Budget
from nncodegen.verify.search import Domain, Evidence, perturbation_bound, unit_ranges
from nncodegen.verify.search.evidence import padded
from nncodegen.verify.search.network_bounds import probe_sizes


def rounding_error(
    program: Program, domain: Domain, evidence: Evidence | None = None, budget: Budget = UNLIMITED
) -> Array:
    """For each input, a proved bound on |decode(evaluate(encode(x))) − controller(x)|.

    It holds for every real x in the domain that is inside the state limits, or within the measurement noise
    of them, and the status there is zero. The bound is infinite if such states may not be accepted.
    """
    problem = program.controller.problem
    lower, upper = limited_box(problem, domain.lower, domain.upper)
    if (lower < program.state_lower * program.state_scale).any() or (
        upper > program.state_upper * program.state_scale
    ).any():
        return np.full(problem.inputs, np.inf)
    evidence = Evidence() if evidence is None else evidence
    magnitude = np.maximum(-lower, upper) / program.state_scale
    state_error = padded(program.numbers.conversion_error(magnitude) * program.state_scale)
    pruned = Pruned(program.controller, program.live_units)
    error, least, most = _network_error(
        pruned, program.layers, domain, between(lower, upper), state_error, evidence, budget
    )

    last = program.layers[-1]
    floor, ceiling = last.lower * last.scale, last.upper * last.scale
    if program.projection:
        error = np.maximum(error, np.maximum((Ball(most) - ceiling).upper, (Ball(floor) - least).upper))
        reached = np.clip([(Ball(least) - error).lower, (Ball(most) + error).upper], floor, ceiling)
        # A projection does not stretch Euclidean distances.
        return padded(
            (program.projection.error(problem, between(*reached)) + Ball(Ball(error).length())).upper
        )
    # Clamping to the limits rounded inward moves the result no more than its argument or a limit moved.
    least, most = np.clip([least, most], *problem.input_set.axis_limits())
    return padded(np.max([error, (Ball(most) - ceiling).upper, (Ball(floor) - least).upper], axis=0))


def _network_error(
    pruned: Pruned,
    layers: Sequence[StoredLayer],
    domain: Domain,
    states: Ball,
    state_error: Array,
    evidence: Evidence,
    budget: Budget,
) -> tuple[Array, Array, Array]:
    """A bound on the error of the last layer before its clamp, and bounds on its exact value.

    They hold for x in both `domain` and `states`, if the layers start within `state_error` of x.

    The stored layers compute the real network with each pre-activation disturbed: by the rounded constants, by
    the rounding of the sum, and by an upper clamp if one is reached. The search bounds the joint effect. `drift`
    is a crude bound on the error so far, which is needed only where it multiplies another small quantity.
    """
    mistakes = [layer.affine - target for layer, target in zip(layers, pruned.targets, strict=True)]
    ranges = unit_ranges(pruned.network, domain, budget, evidence["ranges"])
    # In floating point the sums' rounding outweighs the constants', so their signs are not worth a search.
    signed = []
    if isinstance(layers[0], IntegerLayer):
        signed = probe_sizes(pruned.network, domain, mistakes, budget, evidence["mistakes"])
    values, drift, disturbances = states, state_error, []
    for index, (layer, target, mistake) in enumerate(zip(layers, pruned.targets, mistakes, strict=True)):
        slack = Ball(np.zeros(len(drift)), drift)
        constants = mistake(values).magnitude
        if signed:
            constants = np.minimum(constants, signed[index])
        local = (Ball(constants) + mistake.weight @ slack + layer.rounding(values + slack)).magnitude
        drift = (target.weight @ slack + local).magnitude
        if index < len(layers) - 1:
            lower, upper = ranges[index]
            clamped = np.maximum((Ball(upper) + drift - _ceiling(layer)).upper, 0.0)
            local, drift = (Ball(local) + clamped).upper, (Ball(drift) + clamped).upper
            values = between(np.maximum(lower, 0.0), np.maximum(upper, 0.0))
        disturbances.append(padded(local))
    evidence.update(state_error=state_error, unit_errors=disturbances)
    searched = perturbation_bound(
        pruned.network, domain, state_error, disturbances, budget, evidence["effect"]
    )
    return np.fmin(drift, searched), *pruned.shifted(*ranges[-1])


def _ceiling(layer: StoredLayer) -> Array:
    """A lower bound on the real value of each upper clamp, small enough to compute with."""
    return (Ball(np.minimum(layer.upper.astype(np.float64), 1e300)) * layer.scale).lower
