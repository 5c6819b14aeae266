import numpy as np
import pytest
from scipy.optimize import minimize

from nncodegen.model import Polytope
from nncodegen.numerics import support as module
from nncodegen.numerics.support import half_widths, support, unit_cuts
from nncodegen.trusted.rigorous.ball import Ball


def over(normals, offsets, directions):
    normals, offsets = unit_cuts(Ball(normals), Ball(offsets))
    return support(
        normals[None], offsets[None], np.zeros(len(directions), np.int64), np.array(directions, float)
    )


def by_slsqp(A, b, c):
    limits = [{"type": "ineq", "fun": lambda y: b - A @ y}, {"type": "ineq", "fun": lambda y: 1 - y @ y}]
    return -minimize(lambda y: -c @ y, 0 * c, constraints=limits, method="SLSQP", options={"ftol": 1e-12}).fun


@pytest.mark.parametrize("n", [1, 2, 5, 8])
def test_agrees_with_a_general_solver(n):
    rng = np.random.default_rng(n)
    A, b, directions = rng.normal(size=(3 * n, n)), rng.uniform(0.05, 1.5, 3 * n), rng.normal(size=(8, n))
    assert over(A, b, directions)[0] == pytest.approx([by_slsqp(A, b, c) for c in directions], abs=1e-6)


def test_empty_flat_and_repeated_cuts():
    assert over([[1, 0], [-1, 0]], [0.2, -0.3], [[0, 1]])[0] == -np.inf
    assert over([[1, 0], [0, 1]], [-0.8, -0.8], [[0, 1]])[0] == -np.inf
    flat = over([[1, 0], [-1, 0], [1, 0], [1, 1e-14]], [0.6, -0.6, 0.6, 0.6], [[0, 1], [1, 0], [0, 0]])[0]
    assert (flat >= [0.8, 0.6, 0]).all()
    assert flat == pytest.approx([0.8, 0.6, 0], abs=1e-9)


@pytest.mark.parametrize("nonsense", [-5.0, 1e300, np.nan, np.inf, 3.0])
def test_a_lying_kernel_cannot_lower_a_bound(monkeypatch, nonsense):
    rng = np.random.default_rng(0)
    A, b, directions = rng.normal(size=(6, 3)), rng.uniform(0.1, 0.8, 6), rng.normal(size=(40, 3))
    honest = over(A, b, directions)[0]
    lie = rng.integers(-9, 99, (40, 4)), nonsense * rng.uniform(size=(40, 4)), np.zeros((40, 3))
    monkeypatch.setattr(module, "propose_support", lambda *_: lie)
    with np.errstate(all="ignore"):
        assert (over(A, b, directions)[0] >= honest - 1e-12).all()


def test_a_direction_along_a_cut_gives_a_point_of_the_cell():
    rng = np.random.default_rng(0)
    for _ in range(50):
        A, inside = rng.normal(size=(5, 2)), rng.uniform(-0.6, 0.6, 2)
        b = A @ inside + rng.uniform(0, 0.02, 5)
        assert (over(A, b, A)[1] @ A.T <= b + 1e-9).all()


def test_half_widths_of_polytopes():
    triangle = Polytope([[-1, 0], [0, -1e-3], [1, 1e-3]], [1, 1, 2])
    widths = half_widths(triangle, np.zeros(2))
    assert (widths >= [3, 3000]).all()
    assert widths == pytest.approx([3, 3000], rel=1e-9)
    assert np.isinf(half_widths(Polytope([[1, 1], [-1, -1]], [1, 1]), np.zeros(2))).all()
