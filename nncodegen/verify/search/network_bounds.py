"""Bounds on a network alone, for choosing number formats and bounding their rounding."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nncodegen.model import Array, Network
from nncodegen.numerics.affine import Affine
from nncodegen.numerics.ball import Ball
from nncodegen.verify.query import UNLIMITED, Budget
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.evidence import Evidence
from nncodegen.verify.search.gain import Perturbation
from nncodegen.verify.search.linear import Linear, norm_rows
from nncodegen.verify.search.maps import Probes
from nncodegen.verify.search.patterns import stages_of
from nncodegen.verify.search.tree import Goal, maximise


def _ranges(
    network: Network, domain: Domain, probes: list[Affine], budget: Budget, evidence: Evidence | None
) -> list[tuple[Array, Array]]:
    widths = [len(layer.bias) for layer in network.layers]
    units = sum(widths)
    objective = Linear(Probes(network, domain.center, probes), norm_rows(units, "inf"))
    effort = replace(budget, nodes=min(budget.nodes, 500, 4e6 / units**2))
    upper = maximise(objective, domain, Goal(gap=0.1, each=True), effort, evidence=evidence).upper
    ends = np.cumsum(widths)[:-1]
    return list(zip(np.split(-upper[units:], ends), np.split(upper[:units], ends), strict=True))


def unit_ranges(
    network: Network, domain: Domain, budget: Budget = UNLIMITED, evidence: Evidence | None = None
) -> list[tuple[Array, Array]]:
    """Proved bounds on each layer's pre-activations over the domain, the output layer's included."""
    own = [Affine(Ball(layer.weight), Ball(layer.bias)) for layer in network.layers]
    return _ranges(network, domain, own, budget, evidence)


def probe_sizes(
    network: Network, domain: Domain, probes: list[Affine], budget: Budget, evidence: Evidence
) -> list[Array]:
    """For each layer, a proved bound over the domain on the magnitude of its probe of what the layer reads."""
    return [np.maximum(-lower, upper) for lower, upper in _ranges(network, domain, probes, budget, evidence)]


def perturbation_bound(
    network: Network,
    domain: Domain,
    state_error: ArrayLike,
    unit_errors: Sequence[ArrayLike],
    budget: Budget = UNLIMITED,
    evidence: Evidence | None = None,
) -> Array:
    """For each output, a proved bound on its change over the domain under bounded disturbances.

    The state moves by at most `state_error`, and each pre-activation of layer k, the output layer included, by
    at most `unit_errors[k]`. The disturbances may switch ReLUs.
    """
    stages = [
        replace(stage, noise=np.zeros(len(stage.low)) + np.asarray(error))
        for stage, error in zip(stages_of(network), unit_errors, strict=True)
    ]
    objective = Perturbation(stages, np.zeros(network.inputs) + np.asarray(state_error))
    effort = replace(budget, nodes=min(budget.nodes, 1000))
    return maximise(objective, domain, Goal(gap=0.2, each=True), effort, evidence=evidence).upper
