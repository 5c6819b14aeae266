"""A plant between continuous-time vertices is not between their zero-order holds. The proof covers it all the same."""

import numpy as np
import pytest
from built_folders import copy_of
from scipy.signal import cont2discrete
from stored_proofs import change, edited_json, failure, forge, times
from uncertain_plants import compiled, law

import nncodegen
from nncodegen.readers import problem_from_dict

DT = 0.2


def spring(stiffness, damping, gain=1.0):
    return {"A": np.array([[0.0, 1.0], [-stiffness, -damping]]), "B": np.array([[0.0], [gain]])}


def tables_of(nominal, vertices, **plant):
    n = len(nominal["A"])
    return {
        "name": "spring",
        "plant": nominal | {"time": "continuous", "dt": DT, "vertices": vertices} | plant,
        "constraints": {"x_min": -3, "x_max": 3, "u_min": -4, "u_max": 4},
        "mpc": {"horizon": 5, "Q": 1, "R": 1},
        "start": {"x_min": [-0.5] * n, "x_max": [0.5] * n},
    }


SPRING = tables_of(spring(2, 1.5), [spring(1.6, 1.2), spring(2.4, 1.8)])


def held(vertices, weights):
    """[A B] of the plant with these weights, by SciPy."""
    A, B = (np.tensordot(weights, [each[key] for each in vertices], 1) for key in "AB")
    return np.hstack(cont2discrete((A, B, A, B), DT)[:2])


@pytest.mark.parametrize("seed", range(20))
def test_the_radius_holds_every_plant_between_the_vertices(seed):
    rng = np.random.default_rng(seed)
    n, m, count = rng.integers(1, 5), rng.integers(1, 3), rng.integers(2, 5)
    nominal, size = (
        {"A": 3 * rng.normal(size=(n, n)), "B": rng.normal(size=(n, m))},
        rng.choice([0.05, 0.5, 3]),
    )
    vertices = [
        {key: each + size * rng.normal(size=each.shape) for key, each in nominal.items()}
        for _ in range(count)
    ]
    problem = problem_from_dict(tables_of(nominal, vertices))
    mixes = rng.dirichlet(np.full(count, 0.5), 100)
    gaps = np.array([np.abs(held(vertices, mix) - np.tensordot(mix, problem.vertices, 1)) for mix in mixes])
    assert (gaps <= problem.vertex_radius + 1e-13).all()


def test_it_is_nearly_reached_by_a_lag():
    vertices = [{"A": np.array([[a]]), "B": np.ones((1, 1))} for a in (-1.1, -0.9)]
    problem = problem_from_dict(tables_of(vertices[0], vertices))
    gap = np.abs(held(vertices, [0.5, 0.5]) - problem.vertices.mean(axis=0))
    assert (gap < problem.vertex_radius).all() and (gap > 0.95 * problem.vertex_radius).all()


def test_sampling_is_linear_in_the_gains_so_those_need_no_radius():
    vertices = [spring(2, 1.5, gain) for gain in (0.8, 1.2)]
    problem = problem_from_dict(tables_of(spring(2, 1.5), vertices, c=[0, 0.5]))
    assert problem.vertex_radius is None
    assert held(vertices, [0.3, 0.7]) == pytest.approx(np.tensordot([0.3, 0.7], problem.vertices, 1))


def test_a_constant_that_sampling_would_vary_is_refused():
    with pytest.raises(nncodegen.InputError, match=r"plant.vertices: with plant.c"):
        problem_from_dict(SPRING | {"plant": SPRING["plant"] | {"c": [0, 0.5]}})


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    return {
        guard: nncodegen.generate(SPRING, law(SPRING), output=tmp_path_factory.mktemp(guard), guard=guard)
        for guard in ("never", "always")
    }


@pytest.mark.parametrize("guard", ["never", "always"])
def test_it_is_certified_and_says_what_it_covers(outputs, guard):
    assert outputs[guard].certificate.verdict == "exponentially_stable"
    assert "between the continuous-time vertices" in outputs[guard].certificate.assumptions[0]
    assert nncodegen.check(outputs[guard].folder, SPRING).passed


def test_the_c_ends_in_its_box_on_plants_between_the_vertices(outputs, tool):
    tool("cc")
    control, certificate, rng = (
        compiled(outputs["never"]),
        outputs["never"].certificate,
        np.random.default_rng(0),
    )
    plants, x = (
        [held(SPRING["plant"]["vertices"], [t, 1 - t]) for t in (0.25, 0.5, 0.75)],
        np.array([0.5, 0.5]),
    )
    for _ in range(certificate.uncertain.settling_steps):
        x = plants[rng.integers(3)] @ np.append(x, control(x)[0])
        assert np.abs(x).max() <= 3
    assert (np.abs(x) <= certificate.implementation.ultimate_box).all()


@pytest.mark.parametrize("guard", ["never", "always"])
@pytest.mark.parametrize(("factor", "cause"), [(300, "proof.zip"), (-1, "vertex_radius: it is negative")])
def test_the_proof_is_of_no_other_radius(outputs, guard, factor, cause, tmp_path):
    folder = copy_of(outputs[guard].folder, tmp_path)
    with edited_json(folder / "model.json") as model:
        change(model, "problem.vertex_radius", times(factor))
    if factor > 0:
        forge(folder)
    assert cause in failure(folder)


def test_a_folder_with_too_small_a_radius_is_not_of_the_users_problem(outputs, tmp_path):
    folder = copy_of(outputs["never"].folder, tmp_path)
    with edited_json(folder / "model.json") as model:
        change(model, "problem.vertex_radius", times(0.5))
    forge(folder)
    assert "(plant.vertices)" in nncodegen.check(folder, SPRING).failures[0]
