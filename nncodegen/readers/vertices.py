"""The vertices of an uncertain linear plant, in discrete time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, InputError
from nncodegen.readers import schema
from nncodegen.readers.plant import Plant, exponential
from nncodegen.readers.sizes import check_size
from nncodegen.readers.values import Values, describe

MOST_VERTICES = 256
RADIUS_MARGIN = 1.001
"""For the rounding of the exponential that gives the radius."""


class Vertices(NamedTuple):
    """The fields of `Problem`, and how far another machine's matrices may be from these."""

    matrices: Array | None = None
    radius: Array | None = None
    spread: Array | float = 0.0


def _matrix(field: str, given: object, own: Array, values: Values) -> Array:
    """As `own` if it is left out. A column or a row may be a plain list."""
    if given is None:
        return own
    found = values.array(field, given, fits=lambda table: table.size == own.size)
    if found.shape != own.shape and not (
        found.size == own.size and min(own.shape) == 1 and found.squeeze().ndim < 2
    ):
        raise InputError(field, f"expected {describe(own)} like plant.{field[-1]}, found {describe(found)}")
    return found.reshape(own.shape)


def sampling_radius(generators: Array) -> Array:
    """Bounds each entry of exp(Σ θᵢMᵢ) − Σ θᵢ exp(Mᵢ), for the matrices Mᵢ and any weights θ ≥ 0 that sum to one.

    Expand each exp(Mᵢ) about M = Σ θᵢMᵢ. The terms of first order cancel, and the rest is a mean of double integrals of
    exp · δᵢ · exp · δᵢ · exp, for δᵢ = Mᵢ − M. Each exponential is within that of N, which has the largest diagonal and
    the largest other entries in size. The variance of an entry of the Mᵢ is at most the square of its half-range D. So
    the integral of N and D bounds the rest, and that is a corner of the exponential below (Van Loan, 1978).
    """
    size, identity = generators.shape[1], np.eye(generators.shape[1], dtype=np.bool_)
    N, D = np.where(identity, generators, np.abs(generators)).max(axis=0), np.ptp(generators, axis=0) / 2
    corner = exponential(np.kron(np.eye(3), N) + np.kron(np.eye(3, k=1), D))[:size, -size:]
    coupled = _coupled(generators)
    return np.asarray(RADIUS_MARGIN * np.abs(corner) * (coupled @ (D > 0) @ coupled @ (D > 0) @ coupled))


def _coupled(generators: Array) -> NDArray[np.bool_]:
    """The entries of an exponential that need not be zero."""
    direct = generators.any(axis=0) | np.eye(generators.shape[1], dtype=np.bool_)
    return np.asarray(np.linalg.matrix_power(direct, len(direct)))


def _sampled(plant: Plant, matrices: Array, dt: float) -> Vertices:
    """A plant between the vertices is not between their zero-order holds, so those get a radius."""
    n, m = plant.B.shape
    if plant.c.any() and (matrices[..., :n] != plant.A).any():
        cause = "with plant.c, sampling gives each A a constant of its own. Write the plant in deviations, with no c"
        raise InputError("plant.vertices", cause)
    plants = [replace(plant, A=each[:, :n], B=each[:, n:]) for each in matrices]
    generators = np.pad(matrices, ((0, 0), (0, m), (0, 0))) * dt
    held = np.array([np.hstack(each.discretised()) for each in plants]) * _coupled(generators)[:n]
    radius = sampling_radius(generators)[:n]
    return Vertices(
        held, radius if radius.any() else None, np.max([each.spread() for each in plants], axis=0)
    )


def read_vertices(table: schema.Plant, plant: Plant, values: Values) -> Vertices:
    """They are given in the plant's own time."""
    if table.vertices is None:
        return Vertices()
    if not table.vertices:
        raise InputError("plant.vertices", "the list is empty")
    check_size("plant.vertices", len(table.vertices), MOST_VERTICES, "vertices")

    def matrix(i: int, vertex: schema.Vertex, key: str) -> Array:
        """No vertex changes a measured disturbance, or how that acts."""
        whole, own = getattr(plant, key).copy(), len(plant.A) - plant.measured
        part = np.s_[:own, : own if key == "A" else None]
        whole[part] = _matrix(f"plant.vertices[{i}].{key}", getattr(vertex, key), whole[part], values)
        return np.asarray(whole)

    matrices = np.array(
        [np.hstack([matrix(i, vertex, key) for key in "AB"]) for i, vertex in enumerate(table.vertices)]
    )
    return _sampled(plant, matrices, plant.dt) if plant.continuous and plant.dt else Vertices(matrices)
