"""The network without the units that never fire."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, Controller, Layer, Network, Polytope
from nncodegen.model.cutoff import product
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.rigorous.affine import Affine, between
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.query import UNLIMITED, Budget
from nncodegen.verify.search import Domain
from nncodegen.verify.search.network_bounds import unit_ranges_with_proof

SAMPLES = 4096
"""Only a network with a unit that fires at none of these is searched."""


@dataclass(frozen=True, eq=False)
class Pruned:
    """The controller's network with only these units of each hidden layer."""

    controller: Controller
    live_units: tuple[NDArray[np.int64], ...]

    @cached_property
    def network(self) -> Network:
        """Without the units that never fire."""
        whole = self.controller.network
        kept = [np.arange(whole.inputs), *self.live_units, np.arange(whole.outputs)]
        return Network(
            tuple(
                Layer(layer.weight[np.ix_(rows, columns)], layer.bias[rows])
                for layer, columns, rows in zip(whole.layers, kept, kept[1:], strict=False)
            )
        )

    @cached_property
    def targets(self) -> list[Affine]:
        """The maps that the stored layers stand for: the shift is folded into the last."""
        maps = [Affine(Ball(layer.weight), Ball(layer.bias)) for layer in self.network.layers]
        return [*maps[:-1], Affine(maps[-1].weight, maps[-1].bias - self.shift)]

    @property
    def shift(self) -> Ball:
        """Encloses the controller's."""
        return Ball.rounded(self.controller.shift)

    def shifted(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds on the network's outputs turned into bounds on the last target's."""
        return (lower - self.shift).lower, (upper - self.shift).upper


def prune(
    controller: Controller, lower: Array, upper: Array, budget: Budget = UNLIMITED
) -> tuple[Pruned, TreeProof | None]:
    """The network less the units that are proved never to be positive on the box. One in each layer always stays."""
    network, box = controller.network, between(lower, upper)
    offsets = np.random.default_rng(0).uniform(-2, 2, (SAMPLES, network.inputs)).clip(-1, 1)
    values, silent = box.mid + box.radius * offsets, False
    for layer in network.layers[:-1]:
        values = np.maximum(product(values, layer.weight.T) + layer.bias, 0.0)
        silent |= not values.any(axis=0).all()
    if not silent:  # nothing for the search to prove
        return Pruned(controller, tuple(np.arange(width) for width in network.hidden)), None
    ranges, tree = unit_ranges_with_proof(
        network, Domain.polytope(box.mid, Polytope.box(lower, upper)), budget
    )
    live = [np.flatnonzero(~(most <= 0)) for _, most in ranges[:-1]]
    return Pruned(controller, tuple(units if len(units) else np.arange(1) for units in live)), tree
