"""Where a network starts, and how it gains and loses units."""

import numpy as np

from nncodegen.model import Array
from nncodegen.training.lyapunov.fitting import Loss
from nncodegen.training.lyapunov.samples import Samples
from nncodegen.training.lyapunov.settings import Shaping
from nncodegen.training.weights import Shape, Weights, backward, forward, with_ones


def linear_start(gain: Array, kinks: Array, hidden: Shape, states: Array, far: Array) -> Weights:
    """The linear law, carried by units that are on at all `states`. No layer is wider than in `hidden`.

    Each input has a unit of its own if the gain has the rank for it, and that stays on until the input is past
    its limit. So the law is the saturated linear one everywhere. Other units stay on at `far` states too, within
    reason. Where they are wide enough, the early layers also carry the directions in which the law has most kinks.
    """
    rank = min(gain.shape)
    _, strengths, basis = np.linalg.svd(gain)
    others = np.vstack([kinks[:, :-1], 1e-6 * np.eye(gain.shape[1])]) @ basis[rank:].T
    basis[rank:] = np.linalg.svd(others, full_matrices=False)[2] @ basis[rank:]
    near, wide = (-(each @ basis.T).min(axis=0) for each in (states, np.vstack([states, far])))
    needed = np.minimum(wide, Shaping.MOST_LIFT * near)
    if rank == len(gain) and strengths[-1] > Shaping.FULL_RANK * strengths[0]:
        lengths = np.linalg.norm(gain, axis=1)
        basis[:rank] = gain / lengths[:, None]
        near, wide = (-(each @ basis[:rank].T).min(axis=0) for each in (states, np.vstack([states, far])))
        needed[:rank] = np.maximum(near, np.minimum(wide, 1 / lengths))  # no limit is farther out than 1
    lifts, inverse = Shaping.LIFT_MARGIN * needed, np.linalg.inv(basis)
    weights, recover, carried = [], np.eye(gain.shape[1], gain.shape[1] + 1), len(basis)
    for depth, width in enumerate(hidden, 1):
        carried = min(carried, rank if depth == len(hidden) else max(rank, width // 2))
        layer = basis[:carried] @ recover
        layer[:, -1] += lifts[:carried]
        weights.append(layer)
        recover = inverse[:, :carried] @ np.c_[np.eye(carried), -lifts[:carried]]
    return [*weights, gain @ recover]


def _candidates(
    layer: Array, read: Array, states: Array, blame: Array, kinks: Array, rng: np.random.Generator
) -> Array:
    """Units for this layer: the MPC's kinks, and turned planes through the worst samples. All are off at 0.

    So are the mirror images of the units that are on there, which carry on where those switch off.
    """
    recover = np.linalg.lstsq(read, with_ones(states), rcond=1e-6)[0].T
    known = kinks[rng.permutation(len(kinks))[: Shaping.CANDIDATES // 3]] @ recover
    parents = np.vstack([known, layer])
    parents = parents / (np.linalg.norm(parents[:, :-1], axis=1, keepdims=True) + 1e-12)
    turns = rng.normal(size=(Shaping.CANDIDATES, len(recover))) @ recover / np.sqrt(len(recover))
    turned = parents[rng.integers(len(parents), size=Shaping.CANDIDATES)]
    turned = turned + turns * rng.choice(Shaping.TURNS, size=(Shaping.CANDIDATES, 1))
    through = read[rng.choice(len(read), Shaping.CANDIDATES, p=blame / blame.sum())]
    origin = read[np.linalg.norm(states, axis=1).argmin()]
    shares = rng.uniform(*Shaping.PLANE_DISTANCE, Shaping.CANDIDATES)
    beyond = ((through - origin) * turned).sum(axis=1) * shares
    turned[:, -1] -= turned @ origin + beyond
    units = np.vstack([known, layer[layer @ origin > 0], turned])
    units = units * np.where(units @ origin > 0, -1.0, 1.0)[:, None]
    return np.asarray(units / (np.linalg.norm(units[:, :-1], axis=1, keepdims=True) + 1e-12))


def widened(
    weights: Weights, depth: int, count: int, samples: Samples, kinks: Array, rng: np.random.Generator
) -> Weights:
    """The same function with more units in one layer, chosen greedily for how much of the miss they explain."""
    reads, outputs = forward(weights, samples.states)
    sample, entry, directions = samples.directions(outputs)
    emphasis = np.minimum(samples.importance[sample], 1.0)
    misses, directions = samples.misses(outputs)[sample, entry] * emphasis, directions * emphasis[:, None]
    rows = np.argsort(-np.abs(misses) * rng.exponential(size=len(misses)) ** 3)[: Shaping.MOST_ROWS]
    rows = np.append(rows, np.linalg.norm(samples.states[sample], axis=1).argmin())
    reads, misses = [read[sample[rows]] for read in reads], misses[rows]
    slopes = backward(weights, reads, directions[rows])[depth + 1]
    units = _candidates(
        weights[depth], reads[depth], samples.states[sample[rows]], misses**2 + 1e-30, kinks, rng
    )
    values = np.maximum(reads[depth] @ units.T, 0.0)
    floor = Shaping.RIDGE * (values**2).T @ slopes**2 + 1e-12
    known = np.linalg.qr(reads[depth + 1])[0]
    values -= known @ (known.T @ values)
    chosen: list[int] = []
    for _ in range(count):
        pull, stiffness = values.T @ (slopes * misses[:, None]), (values**2).T @ slopes**2 + floor
        gains = pull**2 / stiffness
        gains[chosen] = -1
        best = int(gains.sum(axis=1).argmax())
        target, column = gains[best].argmax(), values[:, best].copy()
        misses = misses - column * slopes[:, target] * pull[best, target] / stiffness[best, target]
        values -= np.outer(column, column @ values / (column @ column + 1e-30))
        chosen.append(best)
    result, after = list(weights), weights[depth + 1]
    result[depth] = np.vstack([weights[depth], units[chosen]])
    result[depth + 1] = np.hstack([after[:, :-1], np.zeros((len(after), count)), after[:, -1:]])
    return result


def narrowed(weights: Weights, samples: Samples, depths: list[int]) -> Weights:
    """Without the unit of these layers that is missed least, once the others have taken over what they can."""
    reads, outputs = forward(weights, samples.states)
    responding = (
        np.bincount(samples.directions(outputs)[0], minlength=len(samples)) + Shaping.SATURATED_WEIGHT
    )
    options = []
    for depth in depths:
        read = reads[depth + 1] * (samples.importance * np.sqrt(responding))[:, None]
        gram = read.T @ read
        inverse = np.linalg.inv(gram + 1e-9 * np.trace(gram) * np.eye(len(gram)))
        after = weights[depth + 1]
        saliency = ((after**2).sum(axis=0) / np.diag(inverse))[:-1]
        for unit in np.argsort(saliency)[: Shaping.REMOVALS_TRIED]:
            option = list(weights)
            option[depth] = np.delete(weights[depth], unit, axis=0)
            taken_over = after - np.outer(after[:, unit], inverse[unit] / inverse[unit, unit])
            option[depth + 1] = np.delete(taken_over, unit, axis=1)
            options.append(option)
    return min(options, key=Loss.around(weights, samples))
