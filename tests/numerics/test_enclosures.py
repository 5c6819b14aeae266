"""Sets that are mapped for many steps still hold every point, in exact rationals."""

import numpy as np
import pytest

from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.trusted.rigorous.exact import rational


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("most", [0, 3])
def test_the_extreme_point_of_every_direction_is_enclosed(seed, most):
    """The exact set is a zonotope, whose reach along a row is the sum over all its generators."""
    rng, n = np.random.default_rng(seed), 2 + seed % 3
    units = 10.0 ** rng.uniform(-6, 6, n)
    sets = Enclosures.of_boxes(-units[None], units[None] * rng.integers(-1, 2, n))
    exact, rows = rational(sets.generators[0]), rng.normal(size=(5, n)) / units
    for _ in range(12):
        J = rng.normal(size=(n, n)) * units[:, None] / units / np.sqrt(n)
        added, box = (
            rng.normal(size=(n, 2)) * units[:, None] / 10,
            rng.random(n) * units * 10.0 ** -rng.integers(1, 18),
        )
        sets = sets.mapped(J[None], sets.center, added[None], box[None], most, np.diag(1 / units))
        exact = np.hstack([rational(J) @ exact, rational(added), rational(np.diag(box))])
        reach, found = np.abs(rational(rows) @ exact).sum(axis=1), sets.spread(rows)[0]
        assert (reach <= rational(found)).all() and (found < 30 * reach.astype(float)).all()
    assert sets.generators.shape[2] == n + most


def test_the_rounding_of_a_product_is_kept():
    """The row all but cancels, so that rounding is all of its value."""
    J, radius = np.array([[0.1, 0.0], [0.3, 0.0]]), np.array([[1 / 3, 0.0]])
    sets = Enclosures.of_boxes(-radius, radius)
    mapped = sets.mapped(J[None], sets.center, np.zeros((1, 2, 0)), np.zeros((1, 2)), 0, np.eye(2))
    row = np.array([[3.0, -1.0]])
    exact = np.abs(rational(row) @ rational(J) @ rational(sets.generators[0])).sum()
    assert 0 < exact <= rational(mapped.spread(row))[0, 0] < 1e-6
