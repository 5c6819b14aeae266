"""Calls into the compiled kernel. Nothing that it returns is trusted."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.model.cutoff import pieces, spend
from nncodegen.numerics._kernel import ffi, lib

Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

_C_TYPES = {"f": "double[]", "i": "int64_t[]", "b": "uint8_t[]"}


def _call(function: Any, sizes: tuple[Any, ...], *arguments: NDArray[Any] | int) -> None:
    spend(sizes[0] * sizes[1] ** 2 * sizes[2])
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
    normals, each = normals / length[:, None], (offsets / length, targets, multipliers, points, solved)
    for rows in pieces(count):
        sizes = rows.stop - rows.start, n, len(normals)
        _call(lib.propose_nearest, sizes, normals, *(array[rows] for array in each))
    return points, multipliers / length, solved


def propose_peak(normals: Array, offsets: Array, slopes: Array, curvatures: Array) -> Array:
    """For each cell of the unit ball, the maximiser of slope · y − ½ Σ curvature · y²."""
    count, n = slopes.shape
    points = np.zeros((count, n))
    _call(lib.propose_peak, (count, n, offsets.shape[1]), normals, offsets, slopes, curvatures, points)
    return points


def propose_multipliers(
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
    multipliers, points = np.zeros((count, units)), np.zeros((count, n))
    for rows in pieces(count):
        cells = normals, offsets, cell[rows].astype(np.int64, copy=False), units, inputs, graphs
        each = (array[rows] for array in (objectives, enough, multipliers, points))
        _call(lib.propose_multipliers, (rows.stop - rows.start, n, offsets.shape[1]), *cells, *each)
    return multipliers, points


def propose_box(
    H: Array, gradients: Array, lower: Array, upper: Array, keys: Array, starts: Array
) -> tuple[Array, Mask]:
    """The minimiser of ½ vᵀHv + gradient · v over a box for each gradient, and success.

    Rows with near `keys` should have near solutions, since each starts from its neighbour's.
    """
    points, solved = np.ascontiguousarray(np.clip(starts, lower, upper)), np.empty(len(starts), np.bool_)
    for rows in pieces(len(starts)):
        sizes, each = (*points[rows].shape, keys.shape[1]), (keys[rows], points[rows], solved[rows])
        _call(lib.propose_box, sizes, H, gradients[rows], lower, upper, *each)
    return points, solved


def propose_bases(
    rows: Array, ends: Array, objectives: Array, enough: Array, basis: Indices
) -> tuple[Indices, Array]:
    """For each objective, rows whose two `ends` keep it at or below `enough`, up to the first that has none.

    Also gives a vertex at which that one is largest. The first rows are the identity, and `basis` is updated.
    """
    count, n = objectives.shape
    bases, point, done = np.empty((count, n), np.int64), np.zeros(n), np.zeros(1, np.int64)
    _call(
        lib.propose_bases, (count, n, len(rows)), rows, *ends, objectives, enough, basis, bases, point, done
    )
    return bases[: done[0]], point


def propose_slopes(
    loop: Mapping[str, NDArray[Any] | float], first: Array, signals: Array, steps: int, weights: int
) -> tuple[Array, Array]:
    """For each run of a guarded loop, its cost and so many slopes. `loop` has the fields of the kernel's type.

    `signals` are by step and run, and stay at the last.
    """
    fields = {
        name: ffi.from_buffer(_C_TYPES[value.dtype.kind], np.ascontiguousarray(value))
        if isinstance(value, np.ndarray)
        else value
        for name, value in loop.items()
    }
    costs, slopes = np.zeros(len(first)), np.zeros((len(first), weights))
    sizes = len(first), steps, weights, ffi.new("guarded_loop *", fields)
    _call(lib.propose_slopes, sizes, first, len(signals), signals, costs, slopes)
    return costs, slopes
