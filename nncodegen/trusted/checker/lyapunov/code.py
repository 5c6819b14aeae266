"""The program that ships: it accepts the region, keeps the input limits, and stays near the controller."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, Layer, Network
from nncodegen.trusted.checker.facts import present
from nncodegen.trusted.checker.layer import CheckedLayer
from nncodegen.trusted.checker.lyapunov.batch import Batch, Form, plus, stacked, within
from nncodegen.trusted.checker.lyapunov.domain import Domain, axes
from nncodegen.trusted.checker.lyapunov.objectives import (
    jacobians,
    layer_inputs,
    linear,
    sign_relations,
    stages_of,
)
from nncodegen.trusted.checker.lyapunov.tree import maximum
from nncodegen.trusted.formats.claims import CodeError
from nncodegen.trusted.formats.witnesses import Extent, RoundingProof, TreeProof
from nncodegen.trusted.loading import counted
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rejection import at, at_most, require, shaped
from nncodegen.trusted.rigorous.affine import Affine, between
from nncodegen.trusted.rigorous.ball import Ball

LARGEST_CEILING = 1e300
"""Taking an upper clamp to be lower only overstates the error, and keeps the bounds finite."""


def _maps(network: Network) -> list[Affine]:
    return [Affine(Ball(layer.weight), Ball(layer.bias)) for layer in network.layers]


def _ranges(
    tree: TreeProof, domain: Domain, center: Array, network: Network, probes: list[Affine]
) -> list[Array]:
    """For each layer, proved lower and upper bounds on its probe of what the layer reads."""

    def objective(batch: Batch, x: Form) -> Array:
        reads = layer_inputs(batch, network, plus(x, center))
        form = stacked(*(plus(p.weight @ read, p.bias) for p, read in zip(probes, reads, strict=True)))
        return linear(batch, stacked(form, -form))

    ends = np.cumsum([probe.bias.shape[0] for probe in probes])
    upper, lower = maximum(tree, domain, objective, 2 * ends[-1]).reshape(2, -1)
    return np.split(np.array([-lower, upper]), ends[:-1], axis=1)


def _effect(tree: TreeProof, domain: Domain, center: Ball, network: Network, errors: list[Array]) -> Array:
    """How far each output moves if the state is off by `center.radius`, and each unit's input by its error.

    Scale all those errors by t from 0 to 1. The output is piecewise affine in t, with the derivative
    Σ (∂output/∂zⱼ) · errorⱼ over the states and units zⱼ. So the move is at most the largest Σ |∂output/∂zⱼ| · errorⱼ
    over the Jacobians of every piece that the disturbed network can reach.
    """
    stages = [s._replace(bias=Ball(s.bias.mid, e)) for s, e in zip(stages_of(network), errors, strict=True)]
    related, left = sign_relations(stages, exact=False), Ball(np.eye(network.outputs))

    def objective(batch: Batch, x: Form) -> Array:
        found = jacobians(batch, plus(x, center), stages, related, left, exact=False)
        return (Ball(Ball.join(found, axis=2).magnitude) @ np.concatenate([center.radius, *errors])).upper

    return maximum(tree, domain, objective, network.outputs)


class Code:
    """The state is converted, clamped to the accepted range, and passed through the layers and any projection."""

    def __init__(self, program: Program, region: Domain, claim: CodeError) -> None:
        self.controller, loop, format = program.controller, program.controller.loop, program.format
        self.layers = [CheckedLayer(layer, format) for layer in program.layers]
        first, last = self.layers[0], self.layers[-1]
        values = np.array([program.state_lower, program.state_upper]).astype(first.bias.dtype)
        self.accepted = values
        require(np.frexp(first.source_scale)[0] == 0.5, "a state's scale is not a power of two")
        accepted = values.astype(float) * first.source_scale
        self.measurements = self._box(region, claim.proof.extent)
        require(
            (accepted[0] <= self.measurements[0]) & (self.measurements[1] <= accepted[1]),
            "it refuses a state",
        )
        if first.bits:  # a real state that is too large for the word becomes one of its ends
            require(np.abs(values) < 2 ** (first.bits - 1) - 1, "it accepts a state that may not have fitted")
        else:
            require((values == 0) | (np.abs(values) >= first.tiny), "a state could become a subnormal number")
        for index, layer in enumerate(self.layers, 1):
            with at(f"layer {index}"):
                values = layer.outputs(values)
        for before, after in pairwise(self.layers):
            require(
                (before.clamps[0] == 0) & (before.scale == after.source_scale), "a hidden unit is no ReLU"
            )

        self.projection, self.input_scale = None, last.scale
        if program.projection:
            from nncodegen.trusted.checker.lyapunov.projection import CheckedProjection

            with at("projection"):
                self.projection = counted(CheckedProjection)(loop, program.projection, format, last, values)
                self.input_scale = self.projection.scale
        else:
            (floor, ceiling), (low, high) = last.real_clamps(), loop.input_set.axis_limits()
            require((low <= floor) & (ceiling <= high) & loop.input_set.is_box, "it may break an input limit")
        with at("dropped units"):
            self.network = self._pruned(program.live_units, accepted, claim.dropped_units)

    def _box(self, domain: Domain, extent: Extent) -> Array:
        """Lower and upper bounds on every measurement of a state in the domain."""
        loop = self.controller.loop
        reach = Ball(domain.reach(Ball(axes(loop.states)), extent.multipliers).reshape(2, -1))
        reach = reach + loop.measurement_noise
        return np.array([(loop.x_eq - reach[1]).lower, (loop.x_eq + reach[0]).upper])

    def _pruned(
        self, live: tuple[NDArray[np.int64], ...], accepted: Array, tree: TreeProof | None
    ) -> Network:
        """The network less the units that the program leaves out, which must be zero on the accepted range."""
        whole, box = self.controller.network, between(*accepted)
        kept = [np.arange(whole.inputs), *live, np.arange(whole.outputs)]
        require(all(units[0] >= 0 and (np.diff(units) > 0).all() for units in kept), "they are out of order")
        if tuple(map(len, live)) != whole.hidden:
            sides = Ball.join([Ball(accepted[1]) - box.mid, box.mid - Ball(accepted[0])])
            domain = Domain.around(box.radius, present(tree)).within(Ball(axes(whole.inputs)), sides)
            for (_, upper), units in zip(
                _ranges(present(tree), domain, box.mid, whole, _maps(whole)), kept[1:], strict=True
            ):
                require(np.delete(upper, units) <= 0, "one of them may fire")
        pairs = zip(whole.layers, pairwise(kept), strict=True)
        return Network(tuple(Layer(each.weight[np.ix_(to, of)], each.bias[to]) for each, (of, to) in pairs))

    def errors(self, domain: Domain, proof: RoundingProof) -> tuple[Array, Array]:
        """Over the domain's part of the region: how far the input is from κ of the measurement, and from κ(x)."""
        loop, whole = self.controller.loop, self.controller.network
        lower, upper = self._box(domain, proof.extent)
        states = between(np.fmax(lower, self.measurements[0]), np.fmin(upper, self.measurements[1]))
        error, reached = self._network_error(
            domain.measured(loop.measurement_noise, proof.ranges), states, proof
        )
        floor, ceiling = self.layers[-1].real_clamps()
        least, most = reached if self.projection else np.clip(reached, *loop.input_set.axis_limits())
        # A clamp moves the result no more than its argument or its limits moved.
        error = np.max([error, (Ball(most) - ceiling).upper, (Ball(floor) - least).upper], axis=0)
        noise = np.zeros(loop.inputs)
        if loop.measurement_noise.any():
            with at("measurement noise"):
                center = Ball(loop.x_eq, loop.measurement_noise)
                exact = [0 * each.bias for each in whole.layers]
                noise = _effect(present(proof.noise), domain, center, whole, exact)
        if self.projection:  # which stretches no Euclidean distance
            points = np.clip([(Ball(least) - error).lower, (Ball(most) + error).upper], floor, ceiling)
            error = (Ball(self.projection.error(between(*points))) + Ball(error).length()).upper
            noise = Ball(noise).length()
        return error, (Ball(error) + noise).upper

    def _network_error(self, domain: Domain, values: Ball, proof: RoundingProof) -> tuple[Array, Array]:
        """The error of the last layer before its clamp, and bounds on that layer's exact value.

        The layers compute the real network with each unit's input disturbed: by the rounded constants, by the
        rounding of the sum, and by an upper clamp. Let a layer stand for the exact map T, hold the constants of
        T + M, and read h + e in place of the exact h, with |e| ≤ `drift`. Its sums are then those of T on h + e,
        disturbed by Mh + Me + rounding. That is the `local` error, and `_effect` bounds what all of them do together.
        The drift itself grows by |T| · drift + local: crude, but it only multiplies small quantities.
        """
        network = self.network
        center = self.controller.loop.x_eq
        shift = Ball.rounded(self.controller.shift)
        *hidden, last = _maps(network)
        targets = [*hidden, Affine(last.weight, last.bias - shift)]
        mistakes = [layer.affine - target for layer, target in zip(self.layers, targets, strict=True)]
        with at("ranges of the units"):
            ranges = _ranges(proof.ranges, domain, center, network, _maps(network))
        with at("rounded constants"):
            signed = _ranges(proof.constants, domain, center, network, mistakes) if proof.constants else []
        state_error = drift = shaped(proof.state_error, len(center))
        at_most(self.layers[0].conversion_error(values.magnitude), state_error, "the conversion of a state")
        errors = [
            shaped(each, len(layer.bias)) for each, layer in zip(proof.unit_errors, self.layers, strict=True)
        ]
        for index, (layer, mistake) in enumerate(zip(self.layers, mistakes, strict=True)):
            constants = np.fmin(
                mistake(values).magnitude, np.abs(signed[index]).max(axis=0) if signed else np.inf
            )
            local = Ball(constants) + mistake.weight @ within(drift) + layer.rounding(values + within(drift))
            drift, local = (targets[index].weight @ within(drift) + local).magnitude, Ball(local.magnitude)
            if index < len(hidden):
                ceiling = Ball(np.minimum(layer.clamps[1].astype(float), LARGEST_CEILING)) * layer.scale
                clamped = np.maximum((Ball(ranges[index][1]) + drift - ceiling).upper, 0.0)
                local, drift = local + clamped, (Ball(drift) + clamped).upper
                values = between(*np.maximum(ranges[index], 0.0))
            at_most(local.upper, errors[index], f"layer {index + 1}, how far a unit is from the network's")
        with at("effect on the inputs"):
            error = np.fmin(drift, _effect(proof.effect, domain, Ball(center, state_error), network, errors))
        return error, np.array([(ranges[-1][0] - shift).lower, (ranges[-1][1] - shift).upper])
