"""The map that completes the network's input to a plan. It is fitted so that such plans pass, and only the cost rests
on it."""

from dataclasses import replace

import numpy as np

from nncodegen.model import Array
from nncodegen.model.cutoff import stop_if_late
from nncodegen.mpc.guard import RealGuard
from nncodegen.mpc.modes import spread_of
from nncodegen.prove.guard.settings import Completing


def plain_completion(guard: RealGuard) -> RealGuard:
    """The guard that completes every input with θ = 0 and v at the target."""
    rows = guard.plans.plain[guard.plans.inputs :]
    return replace(guard, complete=np.pad(rows, ((0, 0), (0, guard.plans.box.shape[1] + 1))))


def plan_moves(guard: RealGuard) -> Array:
    """Columns of (θ, v), each of which moves the rows by about one. They leave alone an entry that no row reads, whose
    weights would otherwise grow past any word."""
    on_plan = guard.rows[:, guard.plans.known + guard.plans.inputs :]
    return np.asarray(np.linalg.inv(spread_of(on_plan)).T * on_plan.any(axis=0, keepdims=True).T)


def fitted(guard: RealGuard, z: Array, asked: Array) -> RealGuard:
    """For these states and inputs, by Newton's method on a convex loss."""
    plans, m = guard.plans, guard.plans.inputs
    read = np.hstack([z, asked, np.ones((len(z), 1))])
    whitening = np.linalg.inv(spread_of(read))
    x, on_plan = read @ whitening.T, guard.rows[:, plans.known + m :]
    to_plan = plan_moves(guard)
    rows, plain = on_plan @ to_plan, z @ plans.plain[m:].T
    base = np.hstack([z[:, : plans.known], asked, plain]) @ guard.rows.T + guard.bias
    pairs, squares = ((each[:, :, None] * each[:, None]).reshape(len(each), -1) for each in (rows, x))
    table, ridge = np.zeros((rows.shape[1], x.shape[1])), Completing.PLAINNESS * len(x)

    def judged(table: Array) -> tuple[float, Array]:
        values = base + x @ (rows @ table).T
        excess = values - np.clip(values, Completing.MARGIN - 1, 1 - Completing.MARGIN)
        beyond = excess[excess != 0]
        return float(
            Completing.OUTLIER * (np.hypot(beyond, Completing.OUTLIER) - Completing.OUTLIER).sum()
            + ridge / 2 * (table**2).sum()
        ), excess

    loss, excess = judged(table)
    for _ in range(Completing.NEWTON_STEPS):
        stop_if_late()
        weights = (excess != 0) * Completing.OUTLIER / np.sqrt(excess**2 + Completing.OUTLIER**2)
        gradient = rows.T @ ((weights * excess).T @ x) + ridge * table
        curvature = (pairs.T @ (weights.T @ squares)).reshape(len(table), len(table), x.shape[1], x.shape[1])
        system = curvature.transpose(0, 2, 1, 3).reshape(table.size, -1) + ridge * np.eye(table.size)
        step, length = -np.linalg.solve(system, gradient.ravel()).reshape(table.shape), 2.0
        while (found := judged(table + length * step))[0] > loss and length > 1e-3:
            length /= 2
        before, table, (loss, excess) = loss, table + length * step, found
        if loss > (1 - Completing.SETTLED) * before:
            break
    added = np.insert(to_plan @ table @ whitening, [read.shape[1] - 1] * len(table), 0.0, axis=1)
    return replace(guard, complete=plain_completion(guard).complete + added)
