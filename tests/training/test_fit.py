"""The samples, the loss and the changes of shape."""

from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from plants import damped, double_integrator, hexagonal, paper_example, riccati

from nncodegen.model import Controller, InputError
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.report.time_figure import trace
from nncodegen.training.degradation import Baseline
from nncodegen.training.lyapunov.fitting import Loss
from nncodegen.training.lyapunov.shaping import narrowed, widened
from nncodegen.training.lyapunov.student import Student
from nncodegen.training.lyapunov.teacher import Teacher
from nncodegen.training.weights import flat, forward, moved, shape_of
from nncodegen.verify.query import Budget

PLANTS = {"box": lambda: double_integrator(x_max=(25.0, 5.0)), "polytope": hexagonal}


@cache
def student_of(plant):
    return Student(Teacher(PLANTS[plant](), np.random.default_rng(0)), "inf", Budget())


def random_weights(widths, seed=0):
    rng = np.random.default_rng(seed)
    return [rng.normal(size=(after, before + 1)) for before, after in pairwise(widths)]


def test_samples_cover_the_edge_and_the_set_point_and_stay_in_the_region():
    student = student_of("box")
    share = student.teacher.cost(student.pool.states @ student.teacher.shape.T) / student.teacher.level
    assert share.max() <= 1 + 1e-9
    assert (share > 0.99).mean() > 0.05
    assert (share < 0.01).mean() > 0.02


@pytest.mark.parametrize("plant", PLANTS)
def test_a_miss_is_what_the_projection_leaves_of_a_small_one(plant):
    student = student_of(plant)
    samples, teacher = student.pool[:3000], student.teacher
    assert 0.05 < samples.saturated.any(axis=1).mean() < 0.95
    outputs = samples.inputs + 1e-6 * np.random.default_rng(1).normal(size=samples.inputs.shape)
    left = teacher.problem.input_set.project(outputs * teacher.scale) / teacher.scale - samples.inputs
    assert np.quantile(np.abs(samples.misses(outputs) - left), 0.999) < 1e-9


@pytest.mark.parametrize("plant", PLANTS)
def test_the_normal_equations_agree_with_finite_differences(plant):
    samples = student_of(plant).pool[:3000]
    weights = random_weights((2, 5, 4, samples.inputs.shape[1]))
    steps = 1e-7 * np.eye(len(flat(weights)))

    def misses(step):
        return samples.misses(forward(moved(weights, step), samples.states)[1]).ravel()

    columns = np.array([(misses(step) - misses(-step)) / 2e-7 for step in steps])
    hessian, _ = Loss(samples, np.inf, 0.0).normal_equations(weights)
    assert np.abs(hessian - columns @ columns.T).max() < 1e-3 * np.abs(hessian).max()
    loss = Loss(samples, 2.0, 0.3)
    slopes = [(loss(moved(weights, step)) - loss(moved(weights, -step))) / 4e-7 for step in steps]
    assert loss.normal_equations(weights)[1] == pytest.approx(slopes, abs=1e-4 * np.abs(slopes).max())


@pytest.mark.parametrize("depth", [0, 1])
def test_new_units_change_nothing_and_a_duplicate_is_the_first_to_go(depth):
    student, weights = student_of("box"), random_weights((2, 3, 3, 1), seed=3)
    samples = student.pool[:2000]
    before = forward(weights, samples.states)[1]
    wider = widened(weights, depth, 2, samples, student.kinks, student.rng)
    assert shape_of(wider)[depth] == 5
    assert forward(wider, samples.states)[1] == pytest.approx(before)

    doubled = list(weights)
    doubled[depth] = np.vstack([weights[depth][:1], weights[depth]])
    doubled[depth + 1] = np.hstack([np.ones((len(weights[depth + 1]), 1)), weights[depth + 1]])
    doubled[depth + 1][:, 1] -= 1
    taught = type(samples)(samples.states, before, samples.importance, samples.limits * 1e-9)
    assert forward(narrowed(doubled, taught, [0, 1]), samples.states)[1] == pytest.approx(before, abs=1e-3)


@pytest.mark.parametrize(("plant", "hidden"), [("box", (8,)), ("polytope", (6, 5))])
def test_a_fit_lowers_the_error_and_is_the_lqr_law_near_the_set_point(plant, hidden):
    student = student_of(plant)
    problem, start = student.teacher.problem, student.start(hidden)
    linear = student.round(start, steps=0)
    fitted = student.round(student.round(student.grown(start, hidden)).weights)
    assert fitted.error < linear.error / 2
    controller, K = Controller(problem, student.network(fitted.weights)), riccati(problem)[1]
    near = 0.02 * np.random.default_rng(0).normal(size=(200, 2))
    assert controller(near) == pytest.approx(near @ K.T, abs=1e-6)
    states = student.teacher.draw(2000).states @ student.teacher.shape.T
    assert np.abs(controller(states) - ReferenceMpc(problem.design)(states)).max() <= 1.05 * fitted.error


def test_the_degradation_agrees_with_long_runs():
    problem = damped()
    teacher, K = Teacher(problem, np.random.default_rng(0)), riccati(problem)[1]
    starts = np.random.default_rng(0).uniform(-2, 2, (50, 2))

    def gentle(x):
        return np.clip(0.5 * x @ K.T, -1, 1)

    runs = (trace(law, problem.step, starts, 300)[..., :3] for law in (gentle, teacher.mpc))
    ours, best = ((run**2).sum(axis=(0, 2)) for run in runs)
    mean, _ = Baseline(teacher.problem, teacher.mpc, starts, Budget()).degradation(gentle)
    assert mean == pytest.approx((ours / best - 1).mean(), rel=1e-3)
    assert mean > 0.01


def test_the_aim_is_the_level_on_which_the_mpc_itself_lowers_its_cost():
    teacher = Teacher(paper_example(1, terminal_cost="lqr"), np.random.default_rng(0))
    problem, x = teacher.problem, np.random.default_rng(1).uniform(-5, 5, (20_000, 2))
    x = x[teacher.cost(x) <= teacher.largest]
    rising = teacher.cost(problem.step(x, teacher.mpc(x))) >= teacher.cost(x)
    assert teacher.level == pytest.approx(teacher.cost(x[rising]).min(), rel=0.03)


def test_an_mpc_that_does_not_stabilise_is_refused():
    with pytest.raises(InputError, match="does not stabilise"):
        Teacher(double_integrator(horizon=1, mpc={"terminal_cost": "none"}), np.random.default_rng(0))
