"""The program that ships: it accepts the region, keeps the input limits, and stays near the controller."""

from itertools import pairwise

import numpy as np

from nncodegen.check.batch import Batch, Form, plus, stacked, within
from nncodegen.check.domain import Domain, axes
from nncodegen.check.objectives import jacobians, layer_inputs, linear, stages_of, twins_of
from nncodegen.check.projection import Projection
from nncodegen.check.record import Record, at, at_most, numbers, require
from nncodegen.check.stored import Stored
from nncodegen.check.tree import maximum
from nncodegen.model import Array, Controller, Layer, Network
from nncodegen.numerics.affine import Affine, between
from nncodegen.numerics.ball import Ball


def _maps(network: Network) -> list[Affine]:
    return [Affine(Ball(layer.weight), Ball(layer.bias)) for layer in network.layers]


def _ranges(
    record: Record, domain: Domain, center: Array, network: Network, probes: list[Affine]
) -> list[Array]:
    """For each layer, proved lower and upper bounds on its probe of what the layer reads."""

    def objective(batch: Batch, x: Form) -> Array:
        reads = layer_inputs(batch, network, plus(x, center))
        form = stacked(*(plus(p.weight @ read, p.bias) for p, read in zip(probes, reads, strict=True)))
        return linear(batch, stacked(form, -form))

    ends = np.cumsum([probe.bias.shape[0] for probe in probes])
    upper, lower = maximum(record, domain, objective, 2 * ends[-1]).reshape(2, -1)
    return np.split(np.array([-lower, upper]), ends[:-1], axis=1)


def _effect(record: Record, domain: Domain, center: Ball, network: Network, errors: list[Array]) -> Array:
    """How far each output moves if the state is off by `center.radius`, and each unit's input by its error.

    The move is the integral of the Jacobians along the straight path of those errors.
    """
    stages = [s._replace(bias=Ball(s.bias.mid, e)) for s, e in zip(stages_of(network), errors, strict=True)]
    twins, left = twins_of(stages, exact=False), Ball(np.eye(network.outputs))

    def objective(batch: Batch, x: Form) -> Array:
        found = jacobians(batch, plus(x, center), stages, twins, left, exact=False)
        return (Ball(Ball.join(found, axis=2).magnitude) @ np.concatenate([center.radius, *errors])).upper

    return maximum(record, domain, objective, network.outputs)


class Code:
    """The state is converted, clamped to the accepted range, and passed through the layers and any projection."""

    def __init__(self, controller: Controller, program: Record, region: Domain, record: Record) -> None:
        self.controller, problem, format = controller, controller.problem, program["format"]
        self.layers = [Stored(entry, format) for entry in program["layers"]]
        first, last = self.layers[0], self.layers[-1]
        values = np.array([program["state_lower"], program["state_upper"]], first.bias.dtype)
        self.accepted = values
        require(np.frexp(first.source_scale)[0] == 0.5, "a state's scale is not a power of two")
        accepted, self.measurements = values.astype(float) * first.source_scale, self._box(region, record)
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
        if program["projection"]:
            with at("projection"):
                self.projection = Projection(problem, program["projection"], format, last, values)
                self.input_scale = self.projection.scale
        else:
            (floor, ceiling), (low, high) = last.real_clamps(), problem.input_set.axis_limits()
            require(
                (low <= floor) & (ceiling <= high) & problem.input_set.is_box, "it may break an input limit"
            )
        with at("dropped units"):
            self.network = self._pruned(program["live_units"], accepted, record["pruning"])

    def _box(self, domain: Domain, record: Record) -> Array:
        """Lower and upper bounds on every measurement of a state in the domain."""
        problem = self.controller.problem
        reach = Ball(domain.reach(Ball(axes(problem.states)), record["domain"]["multipliers"]).reshape(2, -1))
        reach = reach + problem.measurement_noise
        return np.array([(problem.x_eq - reach[1]).lower, (problem.x_eq + reach[0]).upper])

    def _pruned(self, live: list[list[int]], accepted: Array, record: Record) -> Network:
        """The network less the units that the program leaves out, which must be zero on the accepted range."""
        whole, box = self.controller.network, between(*accepted)
        kept = [np.arange(whole.inputs), *(np.array(units, int) for units in live), np.arange(whole.outputs)]
        require(all(units[0] >= 0 and (np.diff(units) > 0).all() for units in kept), "they are out of order")
        if tuple(map(len, live)) != whole.hidden:
            room = Ball.join([Ball(accepted[1]) - box.mid, box.mid - Ball(accepted[0])])
            domain = Domain.around(box.radius, record).within(Ball(axes(whole.inputs)), room)
            for (_, upper), units in zip(
                _ranges(record, domain, box.mid, whole, _maps(whole)), kept[1:], strict=True
            ):
                require(np.delete(upper, units) <= 0, "one of them may fire")
        pairs = zip(whole.layers, pairwise(kept), strict=True)
        return Network(tuple(Layer(each.weight[np.ix_(to, of)], each.bias[to]) for each, (of, to) in pairs))

    def errors(self, domain: Domain, record: Record) -> tuple[Array, Array]:
        """Over the domain's part of the region: how far the input is from κ of the measurement, and from κ(x)."""
        problem, whole = self.controller.problem, self.controller.network
        lower, upper = self._box(domain, record)
        states = between(np.fmax(lower, self.measurements[0]), np.fmin(upper, self.measurements[1]))
        error, reached = self._network_error(
            domain.measured(problem.measurement_noise, record["ranges"]), states, record
        )
        floor, ceiling = self.layers[-1].real_clamps()
        least, most = reached if self.projection else np.clip(reached, *problem.input_set.axis_limits())
        # A clamp moves the result no more than its argument or its limits moved.
        error = np.max([error, (Ball(most) - ceiling).upper, (Ball(floor) - least).upper], axis=0)
        noise = np.zeros(problem.inputs)
        if problem.measurement_noise.any():
            with at("measurement noise"):
                center, exact = (
                    Ball(problem.x_eq, problem.measurement_noise),
                    [0 * each.bias for each in whole.layers],
                )
                noise = _effect(record["noise"], domain, center, whole, exact)
        if self.projection:  # which stretches no Euclidean distance
            points = np.clip([(Ball(least) - error).lower, (Ball(most) + error).upper], floor, ceiling)
            error = (Ball(self.projection.error(between(*points))) + Ball(error).length()).upper
            noise = Ball(noise).length()
        return error, (Ball(error) + noise).upper

    def _network_error(self, domain: Domain, values: Ball, record: Record) -> tuple[Array, Array]:
        """The error of the last layer before its clamp, and bounds on that layer's exact value.

        The layers compute the real network with each unit's input disturbed: by the rounded constants, by the
        rounding of the sum, and by an upper clamp. `drift` is a crude bound on the error so far.
        """
        network, center, shift = (
            self.network,
            self.controller.problem.x_eq,
            Ball.rounded(self.controller.shift),
        )
        *hidden, last = _maps(network)
        targets = [*hidden, Affine(last.weight, last.bias - shift)]
        mistakes = [layer.affine - target for layer, target in zip(self.layers, targets, strict=True)]
        with at("ranges of the units"):
            ranges = _ranges(record["ranges"], domain, center, network, _maps(network))
        with at("rounded constants"):
            signed = (
                _ranges(record["mistakes"], domain, center, network, mistakes) if "mistakes" in record else []
            )
        state_error = drift = numbers(record["state_error"], len(center))
        at_most(self.layers[0].conversion_error(values.magnitude), state_error, "the conversion of a state")
        errors = [
            numbers(each, len(layer.bias))
            for each, layer in zip(record["unit_errors"], self.layers, strict=True)
        ]
        for index, (layer, mistake) in enumerate(zip(self.layers, mistakes, strict=True)):
            constants = np.fmin(
                mistake(values).magnitude, np.abs(signed[index]).max(axis=0) if signed else np.inf
            )
            local = Ball(constants) + mistake.weight @ within(drift) + layer.rounding(values + within(drift))
            drift, local = (targets[index].weight @ within(drift) + local).magnitude, Ball(local.magnitude)
            if index < len(hidden):
                ceiling = Ball(np.minimum(layer.clamps[1].astype(float), 1e300)) * layer.scale
                clamped = np.maximum((Ball(ranges[index][1]) + drift - ceiling).upper, 0.0)
                local, drift = local + clamped, (Ball(drift) + clamped).upper
                values = between(*np.maximum(ranges[index], 0.0))
            at_most(local.upper, errors[index], f"layer {index + 1}, how far a unit is from the network's")
        with at("effect on the inputs"):
            error = np.fmin(
                drift, _effect(record["effect"], domain, Ball(center, state_error), network, errors)
            )
        return error, np.array([(ranges[-1][0] - shift).lower, (ranges[-1][1] - shift).upper])
