import operator
from fractions import Fraction

import numpy as np
import pytest

from nncodegen.trusted.rigorous import matrices
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.exact import exact_inverse

exact = np.vectorize(Fraction, otypes=[object])


def holds(ball, values):
    return (abs(exact(ball.mid) - values) <= exact(ball.radius)).all()


@pytest.mark.parametrize(
    "operation", [operator.add, operator.sub, operator.mul, operator.truediv, operator.matmul]
)
@pytest.mark.parametrize("spread", [0.0, 1e-3])
def test_operations_enclose_exact_rationals(operation, spread):
    rng = np.random.default_rng(1)
    for _ in range(10):
        a, b = rng.normal(size=(2, 5, 5)) * 10.0 ** rng.integers(-12, 12, (2, 5, 5))
        balls = [Ball(each, spread * abs(each)) for each in (a, b)]
        members = [exact(ball.mid) + exact(ball.radius) * rng.choice([-1, 1], (5, 5)) for ball in balls]
        result = operation(*balls)
        assert holds(result, operation(*members))
        assert holds(result.sum(), operation(*members).sum(axis=1))
        assert not holds(Ball(result.mid), operation(*members))


def test_division_by_a_ball_that_holds_zero_is_unbounded():
    assert (Ball(1.0) / Ball(1e-3, 1e-2)).radius == np.inf


def test_solve_encloses_the_inverse_or_gives_up():
    hilbert = 1 / (np.arange(1, 8)[:, None] + np.arange(7))
    found = matrices.solve(Ball(hilbert), Ball(np.eye(7)))
    assert (abs(found.mid - exact_inverse(hilbert)) <= found.radius).all()
    assert (found.radius < 1e-3 * abs(found.mid).max()).all()
    singular = np.array([[1.0, 2.0], [2.0, 4.0]])
    assert exact_inverse(singular) is None
    assert np.isinf(matrices.solve(Ball(singular), Ball(np.eye(2))).radius).all()


def test_definiteness_is_refused_when_false_or_in_doubt():
    units = np.outer([1e-8, 1e8], [1e-8, 1e8])
    assert matrices.is_positive_definite(Ball(units * [[1, 0.999], [0.999, 1]]))
    assert not matrices.is_positive_definite(Ball(units * [[1, 1.001], [1.001, 1]]))
    assert not matrices.is_positive_definite(Ball([[1, 1], [1, 1]]))
    assert not matrices.is_positive_definite(Ball([[1, 0.999], [0.999, 1]], 0.01))


def test_spectral_norm_bounds_every_member_and_is_tight():
    rng = np.random.default_rng(2)
    mid, radius = rng.normal(size=(50, 3, 4)), rng.uniform(0, 0.1, (50, 3, 4))
    member = mid + radius * rng.choice([-1, 1], mid.shape)
    assert (matrices.spectral_norm(Ball(mid, radius)) >= np.linalg.norm(member, 2, axis=(1, 2))).all()
    assert matrices.spectral_norm(Ball(mid)) == pytest.approx(np.linalg.norm(mid, 2, axis=(1, 2)), rel=1e-12)
