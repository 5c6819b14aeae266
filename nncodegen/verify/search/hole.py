"""A cube at the set point that a search may leave out, because the law only scales there."""

import numpy as np

from nncodegen.model import Array, Controller
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.domain import Domain
from nncodegen.verify.search.patterns import Stage, stages_of

SMALLEST = 2e-9
"""Cells around a smaller cube would drown in rounding."""


def excursions(stages: list[Stage], domain: Domain) -> list[Array]:
    """How far each stage's inputs can move from their values at the centre, for each unit of ‖y‖_∞."""
    found = [Ball(domain.shape).magnitude @ Ball(np.ones(len(domain.center)))]
    for stage in stages:
        found.append(np.abs(stage.weight) @ found[-1])
    return [excursion.upper for excursion in found[1:]]


def homogeneous_cube(controller: Controller, domain: Domain, most: float) -> float:
    """Half of a half-width up to `most` in which every kink passes through the set point; zero if that is tiny.

    There the law is positively homogeneous: κ(tx) = tκ(x) for t ≥ 0. Premise: the domain is centred there.
    """
    loop, n = controller.loop, len(domain.center)
    *hidden, output = excursions(stages_of(controller.network), domain)
    limits = loop.input_set
    sizes = [
        most,
        domain.offsets.min() / n,
        *((limits.g - limits.F @ loop.u_eq) / (np.abs(limits.F) @ output)),
    ]
    for values, excursion in zip(controller.exact_preactivations[:-1], hidden, strict=True):
        sizes.extend(abs(float(z)) / far for z, far in zip(values, excursion, strict=True) if z)
    if domain.cost is not None:
        at_rest = domain.shape.T @ domain.cost.W[:n, :n] @ domain.shape
        sizes.append(np.sqrt(domain.level / at_rest.magnitude.sum()))
    return float(min(sizes) / 2) if min(sizes) > SMALLEST else 0.0


def around_cube(domain: Domain, half_width: float) -> Cells:
    """The domain less the cube: a pyramid on each of its faces."""
    root, n = domain.root(), len(domain.center)
    if not half_width:
        return root
    axes = np.vstack([np.eye(n), -np.eye(n)])
    normals = np.concatenate([-axes[:, None], (axes[None] - axes[:, None]) / 2], axis=1)
    offsets = np.hstack([np.full((2 * n, 1), -half_width), np.zeros((2 * n, 2 * n))])
    return root[np.zeros(2 * n, np.int64)].cut(normals, offsets)
