"""Bounds on a network alone, for choosing number formats and bounding their rounding."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model import Array, Network
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.query import UNLIMITED, Budget
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.gain import Perturbation
from nncodegen.verify.search.goal import Goal, Maxima
from nncodegen.verify.search.linear import Linear
from nncodegen.verify.search.maps import BothSigns, Probes
from nncodegen.verify.search.patterns import stages_of
from nncodegen.verify.search.tree import maximise, maximise_with_proof

RANGE_GOAL, PERTURBATION_GOAL = Goal(gap=0.1, each=True), Goal(gap=0.2, each=True)
"""These bounds size a scale or a rounding error, so a tenth or a fifth too much costs little."""
RANGE_NODES, PERTURBATION_NODES = 500, 1000
"""The cells after which such a bound is taken as it stands."""
RANGE_WORK = 4e6
"""Cells times the square of the units, which the time for the ranges follows."""

Ranges = list[tuple[Array, Array]]
"""For each layer, a lower and an upper bound on each unit."""


def _search(
    network: Network, domain: Domain, probes: list[Affine] | None, budget: Budget
) -> tuple[Linear, Domain, Goal, Budget]:
    own = [Affine(Ball(layer.weight), Ball(layer.bias)) for layer in network.layers]
    units = sum(network.hidden) + network.outputs
    objective = Linear(BothSigns(Probes(network, domain.center, probes or own)), 2 * units)
    return (
        objective,
        domain,
        RANGE_GOAL,
        replace(budget, nodes=min(budget.nodes, RANGE_NODES, RANGE_WORK / units**2)),
    )


def _by_layer(network: Network, found: Maxima) -> Ranges:
    (upper, negated), ends = found.upper.reshape(2, -1), np.cumsum(network.hidden, dtype=int)
    return list(zip(np.split(-negated, ends), np.split(upper, ends), strict=True))


def unit_ranges(network: Network, domain: Domain, budget: Budget = UNLIMITED) -> Ranges:
    """Proved bounds on each layer's pre-activations over the domain, the output layer's included."""
    return _by_layer(network, maximise(*_search(network, domain, None, budget)))


def unit_ranges_with_proof(
    network: Network, domain: Domain, budget: Budget, probes: list[Affine] | None = None
) -> tuple[Ranges, TreeProof]:
    """The same or, given `probes`, the ranges of those maps of what each layer reads."""
    found, tree = maximise_with_proof(*_search(network, domain, probes, budget))
    return _by_layer(network, found), tree


def perturbation_bound(
    network: Network,
    domain: Domain,
    state_error: ArrayLike,
    unit_errors: Sequence[ArrayLike],
    budget: Budget = UNLIMITED,
) -> Array:
    """For each output, a proved bound on its change over the domain under bounded disturbances.

    The state moves by at most `state_error`, and each pre-activation of layer k, the output layer included, by
    at most `unit_errors[k]`. The disturbances may switch ReLUs.
    """
    return perturbation_proof(network, domain, state_error, unit_errors, budget).bound


def perturbation_proof(
    network: Network, domain: Domain, state_error: ArrayLike, unit_errors: Sequence[ArrayLike], budget: Budget
) -> TreeProof:
    """The proof whose `bound` is the `perturbation_bound`."""
    stages = [
        replace(stage, noise=np.zeros(len(stage.low)) + np.asarray(error))
        for stage, error in zip(stages_of(network), unit_errors, strict=True)
    ]
    objective = Perturbation(stages, np.zeros(network.inputs) + np.asarray(state_error))
    effort = replace(budget, nodes=min(budget.nodes, PERTURBATION_NODES))
    return maximise_with_proof(objective, domain, PERTURBATION_GOAL, effort)[1]
