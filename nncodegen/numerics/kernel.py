"""Calls into the compiled kernel. Nothing that it returns is trusted."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.numerics._kernel import ffi, lib

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

_C_TYPES = {"f": "double[]", "i": "int64_t[]", "b": "uint8_t[]"}


def _call(function: Any, sizes: tuple[int, int, int], *arguments: NDArray[Any] | int) -> None:
    buffers = (
        item
        if isinstance(item, int)
        else ffi.from_buffer(_C_TYPES[item.dtype.kind], np.ascontiguousarray(item))
        for item in arguments
    )
    if function(*sizes, *buffers):
        raise MemoryError


def propose_support(
    normals: Array, offsets: Array, cell: Indices, directions: Array, enough: Array
) -> tuple[Indices, Array, Array]:
    """Rows, their multipliers and a maximiser for each direction over its cell of the unit ball."""
    count, n = directions.shape
    rows, multipliers = np.empty((count, n + 1), np.int64), np.empty((count, n + 1))
    points = np.zeros((count, n))
    inputs = (normals, offsets, cell.astype(np.int64, copy=False), directions, enough)
    _call(lib.propose_support, (count, n, offsets.shape[1]), *inputs, rows, multipliers, points)
    return rows, multipliers, points


def propose_nearest(normals: Array, offsets: Array, targets: Array) -> tuple[Array, Array, Mask]:
    """The projection of each target onto {y : normals · y ≤ its offsets}, its multipliers, and success."""
    count, n = targets.shape
    length = np.linalg.norm(normals, axis=1)
    length[length == 0] = 1.0
    points, multipliers, solved = np.zeros((count, n)), np.empty(offsets.shape), np.empty(count, np.bool_)
    inputs = (normals / length[:, None], offsets / length, targets)
    _call(lib.propose_nearest, (count, n, len(normals)), *inputs, multipliers, points, solved)
    return points, multipliers / length, solved


def propose_peak(normals: Array, offsets: Array, slopes: Array, curvatures: Array) -> Array:
    """For each cell of the unit ball, the maximiser of slope · y − ½ Σ curvature · y²."""
    count, n = slopes.shape
    points = np.zeros((count, n))
    _call(lib.propose_peak, (count, n, offsets.shape[1]), normals, offsets, slopes, curvatures, points)
    return points


def propose_tilts(
    normals: Array,
    offsets: Array,
    cell: Indices,
    inputs: Array,
    graphs: Array,
    objectives: Array,
    enough: Array,
) -> tuple[Array, Array]:
    """For each objective, a multiplier on each unit's input that lowers its bound, and a maximiser."""
    count, n, units = len(cell), normals.shape[2], inputs.shape[1]
    tilts, points = np.zeros((count, units)), np.zeros((count, n))
    problem = (normals, offsets, cell.astype(np.int64, copy=False), units, inputs, graphs, objectives, enough)
    _call(lib.propose_tilts, (count, n, offsets.shape[1]), *problem, tilts, points)
    return tilts, points
