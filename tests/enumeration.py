"""Brute-force oracles in two states. They share no code with the product."""

from itertools import combinations, product

import numpy as np
from plants import riccati


def clipped(polygon, row):
    """The part of a polygon where row · (x, 1) ≤ 0."""
    values = polygon @ row[:2] + row[2]
    corners = []
    for p, q, a, b in zip(polygon, np.roll(polygon, -1, 0), values, np.roll(values, -1), strict=True):
        if a <= 0:
            corners.append(p)
        if a * b < 0:
            corners.append(p + (q - p) * a / (a - b))
    return np.array(corners).reshape(-1, 2)


def has_area(polygon):
    if len(polygon) < 3:
        return False
    x, y = (polygon - polygon[0]).T
    return abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) > 1e-11


def state_box(problem):
    (a, b), (c, d) = problem.state_set.axis_limits()
    return np.array([[a, b], [c, b], [c, d], [a, d]])


def _through_clip(pieces, low, high):
    """Splits (polygon, affine map) pairs wherever a row of the map meets one of its limits."""
    one = np.array([0.0, 0.0, 1.0])
    for i in range(len(low)):
        found = []
        for polygon, law in pieces:
            cases = [([law[i] - low[i] * one], low[i] * one), ([low[i] * one - law[i]], law[i])]
            if high[i] < np.inf:
                cases[1][0].append(law[i] - high[i] * one)
                cases.append(([high[i] * one - law[i]], high[i] * one))
            for rows, value in cases:
                part = polygon
                for row in rows:
                    part = clipped(part, row)
                if has_area(part):
                    found.append((part, np.vstack([law[:i], value, law[i + 1 :]])))
        pieces = found
    return pieces


def network_pieces(network, polygon, limits=None):
    """The network's linear pieces; with `limits`, those of the shifted and saturated network."""
    pieces = [(polygon, np.eye(2, 3))]
    for layer in network.layers:
        last = layer is network.layers[-1]
        bias = layer.bias - (network(np.zeros(2)) if last and limits else 0)
        pieces = [(part, layer.weight @ law + np.outer(bias, [0, 0, 1])) for part, law in pieces]
        if not last:
            pieces = _through_clip(pieces, 0 * bias, np.inf + 0 * bias)
    return _through_clip(pieces, *limits) if limits else pieces


def condensed(problem, horizon, terminal):
    """W of the cost ½ zᵀWz in z = (x, inputs), and the map from z to each state, by plain simulation."""
    n, m = problem.B.shape
    states, W = [np.eye(n, n + m * horizon)], 0
    for k in range(horizon):
        u = np.eye(m, n + m * horizon, n + m * k)
        W = W + states[-1].T @ problem.Q @ states[-1] + u.T @ problem.R @ u
        states.append(problem.A @ states[-1] + problem.B @ u)
    return W + states[-1].T @ terminal @ states[-1], states


def mpc_pieces(problem):
    """The MPC's first input on each critical region, by trying every active set."""
    m, T = problem.inputs, problem.horizon
    terminal = riccati(problem)[0] if problem.terminal_weight is None else problem.terminal_weight
    W, states = condensed(problem, T, terminal)
    rows = [problem.state_set.F @ x for x in states[1:T]]
    rows += [problem.input_set.F @ np.eye(m, 2 + m * T, 2 + m * k) for k in range(T)]
    C, d = np.vstack(rows), np.concatenate([problem.state_set.g] * (T - 1) + [problem.input_set.g] * T)
    limits, gradient = np.column_stack([-C[:, :2], d]), np.column_stack([W[2:, :2], np.zeros(m * T)])
    pieces = []
    for size in range(m * T + 1):
        for active in map(list, combinations(range(len(d)), size)):
            N = C[active, 2:]
            if size and np.linalg.matrix_rank(N) < size:
                continue
            system = np.block([[W[2:, 2:], N.T], [N, np.zeros((size, size))]])
            solution = np.linalg.solve(system, np.vstack([-gradient, limits[active]]))
            polygon = state_box(problem)
            for row in [*-solution[m * T :], *np.delete(C[:, 2:] @ solution[: m * T] - limits, active, 0)]:
                if len(polygon) and np.abs(row).max() > 1e-10:
                    polygon = clipped(polygon, row)
            if has_area(polygon):
                pieces.append((polygon, solution[:m]))
    return pieces


def error_pieces(problem, network, raw):
    limits = None if raw else problem.input_set.axis_limits()
    return [
        (part, law - mpc_law)
        for polygon, mpc_law in mpc_pieces(problem)
        for part, law in network_pieces(network, polygon, limits)
    ]


def largest_value(pieces, order):
    return max(np.linalg.norm(part @ law[:, :2].T + law[:, 2], order, axis=1).max() for part, law in pieces)


def largest_gain(pieces, order):
    return max(np.linalg.norm(law[:, :2], order) for _, law in pieces)


def input_limited_cost(problem, horizon, P, x):
    """V at each row of x, for a box of inputs: the cheapest admissible plan over all patterns of saturation."""
    W, _ = condensed(problem, horizon, P)
    n = problem.states
    low, high = (np.tile(limit - problem.u_eq, horizon) for limit in problem.input_set.axis_limits())
    best = np.full(len(x), np.inf)
    for pattern in map(np.array, product((-1, 0, 1), repeat=len(low))):
        free = np.flatnonzero(pattern == 0) + n
        z = np.hstack([x, np.tile(np.where(pattern < 0, low, high) * (pattern != 0), (len(x), 1))])
        z[:, free] = -np.linalg.solve(W[np.ix_(free, free)], W[free] @ z.T).T
        z[:, n:] = np.clip(z[:, n:], low, high)
        best = np.minimum(best, (z @ W * z).sum(axis=1) / 2)
    return best
