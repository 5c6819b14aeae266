"""Outside its region, a designed law keeps the whole actuator, and the code accepts every state within the limits."""

import numpy as np
import pytest
from plants import linear_network, paper_example, problem_of, riccati

import nncodegen
from nncodegen.arithmetic import region_test
from nncodegen.model import Controller, Layer, Network
from nncodegen.training.lyapunov.far_field import FarField
from nncodegen.training.lyapunov.teacher import Teacher
from nncodegen.training.methods import design
from nncodegen.training.record import Goals
from nncodegen.trusted.formats.model_file import read_program
from nncodegen.verify.query import Budget


def lopsided():
    return problem_of([[1.2]], [[1]], [0.1], [10], 5, constraints={"x_min": [-5]})


def long_track():
    """The speed limit keeps the region a thousand times shorter than the track."""
    return problem_of([[1, 0.1], [0, 1]], [[0.005], [0.1]], [30, 0.01], [1], 5)


PLANTS = {
    "lopsided": lopsided,
    "two inputs": lambda: problem_of(
        [[1.1, 0.2], [0, 1.05]], [[1, 0.3], [0.2, 1]], [0.1, 4], [2, 1], constraints={"x_min": [-4, -4]}
    ),
    "kinked": lambda: paper_example(4, terminal_cost="lqr"),
}


def converges(problem, law, x):
    for _ in range(600):
        x = np.clip(problem.step(x, law(np.clip(x, *problem.state_set.axis_limits()))), -1e9, 1e9)
    return np.abs(x).max(axis=1) < 0.01


def code_of(program):
    return lambda x: program.decode(program.evaluate(program.encode(x))[0])


@pytest.mark.parametrize(
    ("name", "format"), [*((name, "float32") for name in PLANTS), ("lopsided", "int32"), ("kinked", "int16")]
)
def test_designed_code_converges_wherever_saturated_lqr_clearly_does(name, format):
    problem = PLANTS[name]()
    designed = design(problem, Goals(), format, "inf", 0, Budget())
    assert "far_field" not in designed.training.missed
    code = code_of(designed.proof.program)
    K = riccati(problem)[1]

    def lqr(x):
        return problem.input_set.project(x @ K.T)

    x = np.random.default_rng(1).uniform(*problem.state_set.axis_limits(), (1000, problem.states))
    saved = converges(problem, lqr, x) & converges(problem, lqr, 1.2 * x)
    assert saved.sum() > 100 and converges(problem, code, x[saved]).all()
    assert np.ptp(code(x), axis=0) == pytest.approx(np.ptp(lqr(x), axis=0), rel=0.03)


def test_a_unit_that_switches_off_past_the_region_is_found_out():
    problem = lopsided()
    far, K = FarField(Teacher(problem, np.random.default_rng(0))), riccati(problem)[1]
    capped = Network((Layer([[1.0]], [0.102]), Layer(K, [0.0])))
    figure, samples = far.shortfall(Controller(problem, capped), Budget())
    assert figure > 1 and len(samples)
    assert far.shortfall(Controller(problem, linear_network(K)), Budget())[0] == 0


@pytest.mark.parametrize("format", ["float32", "float64"])
@pytest.mark.parametrize("limit", [30.0, 1e9, np.inf])
def test_floating_point_accepts_every_state_inside_the_limits(format, limit, tmp_path):
    problem = problem_of([[1, 0.1], [0, 1]], [[0.005], [0.1]], [limit, 0.01], [1], 5)
    output = nncodegen.generate(problem, linear_network(riccati(problem)[1]), output=tmp_path, format=format)
    program = read_program(tmp_path, output.certificate)
    far = min(limit, 1e9)
    assert not program.evaluate(program.encode([[far, 0.009], [-far, 0]]))[1].any()
    assert output.certificate.notes == [] and nncodegen.check(tmp_path).passed
    # So wide a range must not blunt the region test.

    S = np.array(output.certificate.region.inner_ellipsoid)
    edge = np.array([[S[0, 0] ** -0.5, 0]])
    assert region_test(program, S)(program.encode(np.vstack([0.999 * edge, 1.001 * edge]))).tolist() == [1, 0]


def test_a_short_word_says_that_it_clamps_hidden_units():
    problem = problem_of([[0.5, 0.4], [0, 0.9]], [[0], [0.1]], [4, 4], [100], R=1e-3)
    network = linear_network(riccati(problem)[1])
    short, long = (nncodegen.certify(problem, network, format=format).notes for format in ("int12", "int32"))
    assert "clamps hidden units" in short[0] and long == []


def test_fixed_point_says_where_it_clamps_sooner(tmp_path):
    problem = long_track()
    output = nncodegen.generate(problem, linear_network(riccati(problem)[1]), output=tmp_path, format="int16")
    (note,) = output.certificate.notes
    assert "int16 code clamps states that are inside their limits" in note and "x0 outside -0.0" in note
    assert "x1" not in note and note in (tmp_path / "report.html").read_text()
