"""Directions for the rows of a gate and the edges of its cells. Samples choose them, and no proof rests on that."""

import numpy as np
import scipy

from nncodegen.model import Array
from nncodegen.mpc.modes import spread_of
from nncodegen.prove.reachability.memory_runs import MemoryRuns
from nncodegen.prove.reachability.settings import GateAxes


def _kink_signals(sampled: MemoryRuns, w: Array) -> Array:
    """By step and run, values that change their sign at the law's kinks, as shares of the inputs' limits."""
    loop, controller = sampled.loop, sampled.controller
    states = loop.run(sampled.law, w, sampled.steps)[..., : sampled.size]
    z = controller.loop.x_eq + states @ loop.reads.T
    (first, *rest) = controller.network.layers
    scale = loop.high - loop.low
    u, change = controller.network(z) - controller.shift - loop.u_eq, states @ loop.previous.T
    ends = [loop.low, loop.high] + (
        [] if loop.tracking.rate is None else [change + end for end in loop.tracking.rate]
    )
    signals = [2 * (u - end) / scale for end in ends]
    if rest:
        effects = rest[0].weight
        for layer in rest[1:]:
            effects = np.abs(layer.weight) @ np.abs(effects) / np.sqrt(len(effects))
        signals.append(
            (z @ first.weight.T + first.bias) * np.linalg.norm(2 * effects / scale[:, None], axis=0)
        )
    return np.concatenate(signals, axis=-1)


def influence_axes(sampled: MemoryRuns, states: Array, rows: Array, rng: np.random.Generator) -> Array:
    """Combinations of these rows on w, along which the states are uncorrelated and so are their effects on the kinks.

    A cell must be thin only where it moves a kink that its run crosses. With these edges it can stay wide
    in the other directions.
    """
    moving = np.eye(sampled.size)[:, ~sampled.loop.constants.any(axis=0)]
    unshape = np.linalg.inv(spread_of(states @ rows.T))
    moves = np.linalg.lstsq(states @ (unshape @ rows).T, states @ sampled.errors.T)[0] @ moving.T
    some = rng.permutation(states)[: GateAxes.NUDGED_RUNS]
    signals = _kink_signals(sampled, some)
    crosses = np.diff(np.sign(signals), axis=0) != 0
    is_near = np.pad(crosses, ((1, 0), (0, 0), (0, 0))) | np.pad(crosses, ((0, 1), (0, 0), (0, 0)))
    is_near[0] |= np.abs(signals[0]) < GateAxes.NEAR_KINK
    slopes = (
        np.array(
            [(_kink_signals(sampled, some + GateAxes.NUDGE * move) - signals)[is_near] for move in moves]
        )
        / GateAxes.NUDGE
    )
    return np.asarray(np.linalg.eigh(slopes @ slopes.T)[1].T @ unshape)


def thin_axes(points: Array) -> Array:
    """The principal axes of the denser half. SampledRuns gather near their limits, so some of these are thin."""
    dense = points
    for _ in range(GateAxes.TRIMMINGS):
        moments = dense.T @ dense / len(dense) + 1e-9 * np.eye(points.shape[1])
        distances = (points @ np.linalg.inv(moments) * points).sum(axis=1)
        dense = points[distances <= np.median(distances)]
    return np.asarray(np.linalg.eigh(moments)[1].T)


def nearest_in_hull(points: Array, point: Array) -> Array:
    """About the nearest point of their convex hull, by Lawson and Hanson's least squares."""
    system = np.vstack([(points - point).T, np.ones(len(points))])
    try:
        weights = scipy.optimize.nnls(system, np.eye(len(system))[-1], maxiter=30 * len(system))[0]
    except RuntimeError:
        return point
    return np.asarray(weights @ points / weights.sum())
