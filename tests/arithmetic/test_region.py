"""The region test never passes a state outside its ellipsoid, and passes nearly all of it."""

import numpy as np
import pytest
from small_controllers import rational, small_program

from nncodegen import arithmetic

S = np.array([[2.0, 0.9, 0.0], [0.9, 1.0, -0.3], [0.0, -0.3, 30.0]])


def at_radius(program, radius, count):
    directions = np.random.default_rng(0).normal(size=(count, 3))
    directions /= np.sqrt(np.einsum("bi,ij,bj->b", directions, S, directions))[:, None]
    return program.controller.problem.x_eq + radius * directions


@pytest.mark.parametrize(
    ("format", "loss"), [("float32", 1e-4), ("float64", 1e-9), ("int16", 1e-2), ("int32", 1e-6)]
)
def test_edge_of_the_ellipsoid(format, loss):
    program = small_program(format)
    test = arithmetic.region_test(program, S)
    assert test(program.encode(at_radius(program, 1 - loss, 1000))).all()
    outside = at_radius(program, 1 + 4e-15, 1000)
    deviations = rational(outside) - rational(program.controller.problem.x_eq)
    assert ((deviations @ rational(S) * deviations).sum(axis=1) > 1).all()
    for states in (
        outside,
        at_radius(program, 3.0, 1000),
        at_radius(program, 1e9, 10),
        np.full((1, 3), np.nan),
    ):
        assert not test(program.encode(states)).any()


@pytest.mark.parametrize("format", arithmetic.FORMATS)
@pytest.mark.parametrize("ellipsoid", [None, 1e80 * S])
def test_nothing_passes_without_an_ellipsoid_that_the_format_resolves(format, ellipsoid):
    program = small_program(format)
    assert not arithmetic.region_test(program, ellipsoid)(program.encode(at_radius(program, 0.0, 1))).any()
