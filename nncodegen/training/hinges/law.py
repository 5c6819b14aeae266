"""A linear law, plus hinge functions that are all off near the set point."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, Layer, Network, Problem
from nncodegen.training.weights import FULL_SCALE, IDLE, Indices, with_ones

LINEAR_RANGE, LEAST_LINEAR_RANGE = 2.0, 4.0
"""The neurons that carry the law stay on for this many times its largest value on the runs, and its limits."""
LEAST_DEPTH = 0.01
"""A later layer's bias is below zero by this share of its weights, so that it is clearly off with the layer before."""


class Coordinates:
    """Free of the user's units: the state is shape · y, and u = u_eq + scale · v.

    Attributes:
        from_reads: Takes a deviation of the network's inputs to y.
        low, high: The limits of v.
        gain: The linear law that a design starts from.
        seen: Marks the entries of y that a hinge may read.
        quiet: No hinge is on in the ellipsoid y = quiet · z, ‖z‖ ≤ 1.
        is_symmetric: Whether the loop and its limits are their own mirror image.
    """

    problem: Problem
    shape: Array
    unshape: Array
    from_reads: Array
    scale: Array
    low: Array
    high: Array
    gain: Array
    seen: Array
    quiet: Array
    is_symmetric: bool

    def bounds(self, y: Array) -> tuple[Array, Array]:
        """The least and the largest input at each state."""
        return self.low, self.high

    def quiet_reach(self, weights: Array) -> Array:
        """The largest value of each row on the set where no hinge may be on."""
        return np.asarray(np.linalg.norm(weights @ self.quiet, axis=1))

    def stored(self, values: Array) -> Array:
        """As the network's file holds them. Single precision would lose the equilibria of a controller's memory."""
        return values


@dataclass(frozen=True, eq=False)
class HingeLaw:
    """v = gain · y + Σ effectⱼ · hⱼ, with the hinges hⱼ = relu(planeⱼ · (y, 1)).

    Args:
        table: A row for each hinge, layer after layer: its plane, and then its effect.
        is_mirrored: Each hinge has an image that makes the law odd. Such a law has one layer.
        links: For each later layer, its weights on the hinges of the one before. It reads those in place of y.
    """

    coordinates: Coordinates
    gain: Array
    table: Array
    is_mirrored: bool
    links: tuple[Array, ...] = ()

    @staticmethod
    def linear(coordinates: Coordinates, layers: int = 1) -> "HingeLaw":
        """With no hinge yet, for a network that is to have so many layers."""
        table = np.zeros((0, 1 + sum(coordinates.gain.shape)))
        return HingeLaw(coordinates, coordinates.gain, table, coordinates.is_symmetric and layers == 1)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def planes(self) -> Array:
        """The weights on y, and the bias."""
        return self.table[:, : -len(self.gain)]

    @property
    def effects(self) -> Array:
        """What a unit of each hinge adds to v."""
        return self.table[:, -len(self.gain) :]

    @property
    def parameters(self) -> Array:
        """The table and the links as one vector, in the order of every step and derivative."""
        return np.concatenate([each.ravel() for each in (self.table, *self.links)])

    @property
    def neurons_per_hinge(self) -> int:
        """An image is a neuron too."""
        return 2 if self.is_mirrored else 1

    @property
    def neurons(self) -> int:
        """Those that carry the linear law included."""
        carriers = int(min(self.gain.shape)) + len(self.links) * len(self.gain)
        return carriers + len(self) * self.neurons_per_hinge

    @cached_property
    def layers(self) -> list[slice]:
        """Which of the `units` are in each layer."""
        later = [len(link) for link in self.links]
        ends = np.cumsum([0, len(self) * self.neurons_per_hinge - sum(later), *later])
        return [slice(start, stop) for start, stop in pairwise(ends)]

    @cached_property
    def _linked(self) -> list[tuple[Array, slice, slice]]:
        """Each link, with the units that it reads and those that it feeds."""
        return list(zip(self.links, self.layers, self.layers[1:], strict=False))

    @cached_property
    def _free(self) -> Array:
        """Zero at the entries of the table that must stay zero, and one at the others."""
        free, seen = np.ones(self.table.shape), self.coordinates.seen
        free[:, : len(seen)] = seen
        free[self.layers[0].stop :, : len(seen)] = 0.0
        return free

    def units(self) -> tuple[Array, Array, Array]:
        """The weights on y, the biases and the effects of the hinges, images included."""
        weights, biases, effects = self.planes[:, :-1], self.planes[:, -1], self.effects
        if not self.is_mirrored:
            return weights, biases, effects
        return np.vstack([weights, -weights]), np.tile(biases, 2), np.vstack([effects, -effects])

    def activated(self, sums: Array) -> Array:
        """The units' outputs, from the part of their sums that their planes give. It overwrites `sums`."""
        for link, source, target in self._linked:
            sums[:, target] += np.maximum(sums[:, source], 0.0) @ link.T
        return np.maximum(sums, 0.0, out=sums)

    def outputs(self, y: Array) -> Array:
        """Of each unit at each state."""
        weights, biases, _ = self.units()
        return self.activated(y @ weights.T + biases)

    def __call__(self, y: Array) -> Array:
        """Before the saturation."""
        return np.asarray(y @ self.gain.T + self.outputs(y) @ self.units()[2])

    def by_sum(self, is_on: NDArray[Any], by_output: Array) -> Array:
        """Derivatives by the units' sums, from those by their outputs through the effects alone."""
        for link, source, target in reversed(self._linked):
            by_output[:, source] += (by_output[:, target] * is_on[:, target]) @ link
        return np.asarray(is_on * by_output)

    def by_hinge(self, by_unit: NDArray[Any]) -> NDArray[Any]:
        """Derivatives by the table, from those by the rows (weights, bias, effect) of `units` on the last two axes."""
        if self.is_mirrored:
            is_bias = np.arange(self.table.shape[1]) == self.gain.shape[1]
            signs = np.where(is_bias, 1, -1).astype(by_unit.dtype)
            by_unit = by_unit[..., : len(self), :] + signs * by_unit[..., len(self) :, :]
        return np.asarray(by_unit * self._free.astype(by_unit.dtype))

    def gradient(self, reads: Array, outputs: Array, by_sum: Array, by_input: Array, shares: Array) -> Array:
        """By the `parameters`, summed over steps and over runs, each of which counts with its share.

        The other arguments are by step and run: (y, 1), the units' outputs, and the derivatives by their sums and by v.
        """

        def summed(left: Array, right: Array) -> Array:
            count = len(left) * len(shares)
            return left.reshape(count, -1).T @ (right * shares).reshape(count, -1)

        by_table = self.by_hinge(np.hstack([summed(by_sum, reads), summed(outputs, by_input)]))
        by_links = [summed(by_sum[..., target], outputs[..., source]) for _, source, target in self._linked]
        return np.concatenate([each.ravel() for each in (by_table, *by_links)])

    def jacobian(self, y: Array, inputs: Indices) -> NDArray[np.float32]:
        """For each state, the derivative of one of its inputs by the `parameters`."""
        outputs, n = self.outputs(y), y.shape[1]
        by_sum = self.by_sum(outputs > 0, self.units()[2].T[inputs]).astype(np.float32)[..., None]
        rows = np.zeros((*outputs.shape, self.table.shape[1]), np.float32)
        rows[..., : n + 1] = by_sum * with_ones(y).astype(np.float32)[:, None]
        rows[np.arange(len(y)), :, n + 1 + inputs] = outputs
        columns = [self.by_hinge(rows).reshape(len(y), self.table.size)]
        for link, source, target in self._linked:
            columns.append((by_sum[:, target] * outputs[:, None, source]).reshape(len(y), link.size))
        return np.hstack(columns, dtype=np.float32)

    def moved(self, step: Array) -> "HingeLaw":
        """With the step added to the `parameters`, and each hinge then kept off near the set point."""
        parts = self.table, *self.links
        steps = np.split(step.ravel(), np.cumsum([each.size for each in parts[:-1]], dtype=np.intp))
        table, *links = (part + move.reshape(part.shape) for part, move in zip(parts, steps, strict=True))
        table, n = table * self._free, self.gain.shape[1]
        depths = self.coordinates.quiet_reach(table[:, :n])
        for link, layer in zip(links, self.layers[1:], strict=True):
            depths[layer] = LEAST_DEPTH * np.linalg.norm(link, axis=1)
        table[:, n] = np.minimum(table[:, n], -depths)
        return replace(self, table=table, links=tuple(links))

    def balanced(self) -> "HingeLaw":
        """The same law, with each plane as long as its effect. Links tie their lengths, so those stay as they are."""
        if self.links:
            return self
        plane, effect = (np.linalg.norm(part, axis=1, keepdims=True) for part in (self.planes, self.effects))
        factor = np.sqrt((effect + 1e-12) / (plane + 1e-12))
        return replace(self, table=np.hstack([self.planes * factor, self.effects / factor]))

    def widened(self, planes: Array) -> "HingeLaw":
        """With more hinges in its last layer, of no effect yet. `planes` are on what that layer reads."""
        links = list(self.links)
        if links:
            links[-1] = np.vstack([links[-1], planes[:, :-1]])
            planes = np.pad(planes[:, -1:], ((0, 0), (self.gain.shape[1], 0)))
        rows = np.pad(planes, ((0, 0), (0, len(self.gain))))
        return replace(self, table=np.vstack([self.table, rows]), links=tuple(links))

    def deepened(self) -> "HingeLaw":
        """With a further layer, of no hinges yet."""
        return replace(self, links=(*self.links, np.zeros((0, len(self.table[self.layers[-1]])))))

    def _maps(self, states: Array) -> list[tuple[Array, Array]]:
        """The (weight, bias) of each layer from y to v. Before its hinges come neurons that carry the law so far."""
        (weights, biases, effects), (m, n), outputs = self.units(), self.gain.shape, self.outputs(states)
        used = np.asarray(effects.any(axis=1))
        for link, source, target in reversed(self._linked):
            used[source] |= link[used[target]].any(axis=0)
        used &= (biases != 0) | weights.any(axis=1)  # where nothing is missed, a hinge may be zero throughout
        carried, carriers = (self.gain, np.eye(m)) if m <= n else (np.eye(n), self.gain.T)
        values, constant, maps = states @ carried.T, np.zeros(len(carried)), []
        for depth, layer in enumerate(self.layers):
            kept = used[layer]
            rows = self.links[depth - 1][:, used[self.layers[depth - 1]]] if depth else weights[layer]
            rows = np.pad(rows[kept], ((0, 0), (carried.shape[1] - rows.shape[1], 0)))
            offsets = np.maximum(LINEAR_RANGE * np.abs(values).max(axis=0), LEAST_LINEAR_RANGE)
            maps.append((np.vstack([carried, rows]), np.append(constant + offsets, biases[layer][kept])))
            carried, constant = np.vstack([carriers, effects[layer][kept]]).T, -(offsets @ carriers)
            values, carriers = values @ carriers + outputs[:, layer] @ effects[layer], np.eye(m)
        return [*maps, (carried, constant)]

    def network(self, states: Array) -> Network:
        """In the user's coordinates. Each neuron's largest value over `states` is `FULL_SCALE`."""
        scaling, loop, stored = self.coordinates, self.coordinates.problem.loop, self.coordinates.stored
        (*hidden, (last, constant)), layers, before = self._maps(states), list[Layer](), np.ones(1)
        for weights, biases in hidden:
            sums = states @ weights.T + biases
            factors = FULL_SCALE / np.maximum(sums.max(axis=0), IDLE * np.abs(biases))
            weights, biases = weights * factors[:, None] / before, biases * factors
            if not layers:
                weights = stored(weights @ scaling.from_reads)
                biases = biases - weights @ loop.x_eq
            layers.append(Layer(stored(weights), stored(biases)))
            states, before = np.maximum(sums, 0.0), factors
        last, constant = last / before * scaling.scale[:, None], loop.u_eq + constant * scaling.scale
        return Network((*layers, Layer(stored(last), stored(constant))))
