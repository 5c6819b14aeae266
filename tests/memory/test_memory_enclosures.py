"""The sets of the proof hold what the program's own bits do."""

from fractions import Fraction

import numpy as np
import pytest
import scipy
from memory_folders import CASES, subject

from nncodegen.prove.reachability.estimate import EstimateBounds
from nncodegen.prove.real_loop import real_loop
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.reachability.cuts import Cuts
from nncodegen.trusted.reachability.gate import Gate
from nncodegen.trusted.reachability.polyhedron import Polyhedron
from nncodegen.trusted.reachability.sets import start_set
from nncodegen.trusted.reachability.stepper import Stepper
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.enclosures import Enclosures

SUBJECTS = [
    ("all", "int16"),
    ("all", "float32"),
    ("no reference", "int14"),
    ("feedthrough", "int16"),
    ("offset", "float32"),
]


class Runs:
    """Whole states under the program's bits, with the plant written out here. Disturbances are at random ends."""

    def __init__(self, program, x, offsets, reference, rng):
        self.control, self.problem, self.rng = Control(program), program.controller.problem, rng
        self.tracking, self.x, self.offsets = self.problem.tracking, x, offsets
        self.memory = self.control.reset(self.measured())
        self.reference = self.control.encode_reference(reference)
        words = self.memory[:, :-2].copy()
        words[:, self.control.words.target] = self.reference
        self.memory = self.control.sealed(words, 1)

    def signs(self, widths):
        return self.rng.choice([-1, 1], (len(self.x), len(widths))) * widths

    def measured(self):
        return self.control.encode_measured(
            self.x @ self.tracking.sensors.T + self.signs(self.tracking.noise)
        )

    @property
    def whole(self):
        real = self.memory[:, :-2] * self.control.word_scale
        return np.hstack([self.x, self.offsets, real]) - self.problem.extension.whole.x_eq

    def step(self):
        problem, program, past = self.problem, self.control.program, self.memory[:, self.control.words.past]
        u, self.memory, status = self.control.control(self.memory, self.measured(), self.reference)
        acting = program.decode(past[:, -problem.inputs :] if self.tracking.delay else u)
        acting[:, self.tracking.offset > 0] += self.offsets
        self.x = problem.step(self.x, acting) + self.signs(problem.process_disturbance)
        return status


def runs_from_starts(program, rng, count=300, width=1.0):
    """From a random part of the starts, the offsets and the references, of this share of their widths."""
    problem = program.controller.problem
    box = np.hstack([problem.start, problem.extension.constant_range])
    shares = rng.random(box.shape[1]) * (1 - width) + width * rng.integers(2, size=(count, box.shape[1]))
    return Runs(
        program,
        *np.hsplit(
            box[0] + shares * (box[1] - box[0]), np.cumsum([problem.states, problem.tracking.offsets])
        ),
        rng,
    )


@pytest.mark.parametrize("width", [0.0, 0.02, 0.3])
@pytest.mark.parametrize(("case", "format"), SUBJECTS)
def test_enclosures_hold_the_runs_of_the_bits(case, format, width):
    program, rng = subject(case, format)[0], np.random.default_rng(1)
    runs, code = runs_from_starts(program, rng, width=width), real_loop(program)
    size, errors = runs.whole.shape[1], code.extension.errors
    rows = np.vstack([np.eye(size), errors, rng.normal(size=(20, size))])
    sets, loop = (
        Enclosures.of_boxes(runs.whole.min(axis=0)[None], runs.whole.max(axis=0)[None]),
        Stepper(code, errors, 3),
    )
    for _ in range(40):
        assert not runs.step().any()
        sets, values = loop.step(sets).successors, runs.whole @ rows.T
        lower, upper = sets.span(rows)[:, 0]
        assert (lower <= values + 1e-14).all() and (values - 1e-14 <= upper).all()
    assert width > 0.1 or (upper - lower)[size : size + len(errors)].max() < 0.2


@pytest.mark.parametrize(("case", "format"), SUBJECTS)
def test_the_set_of_starts_holds_the_state_after_a_reset(case, format):
    program = subject(case, format)[0]
    polyhedron, whole = (
        start_set(real_loop(program)),
        runs_from_starts(program, np.random.default_rng(0)).whole,
    )
    values = whole @ polyhedron.rows.mid.T
    assert (polyhedron.lower - 1e-14 <= values).all() and (values <= polyhedron.upper + 1e-14).all()


@pytest.mark.parametrize(
    ("case", "format"),
    [("all", "int16"), ("sensors", "float32"), ("own observer", "int16"), ("offset", "float32")],
)
def test_the_observers_error_stays_within_its_bounds(case, format):
    program = subject(case, format)[0]
    runs, bounds = (
        runs_from_starts(program, np.random.default_rng(0)),
        EstimateBounds.of(real_loop(program)),
    )
    count, each = len(bounds.box), bounds.estimation.bounds(bounds.estimation.first, 80)
    for bound in each:
        error = np.abs(runs.whole[:, :count] - runs.whole[:, count : 2 * count]).max(axis=0)
        assert (error <= bound + 1e-15).all()
        runs.step()
    assert (each[-1] < each.max(axis=0)).all() and (case == "offset" or (error > 0.03 * each[-1]).all())


@pytest.mark.parametrize(
    ("case", "format"), [("all", "int16"), ("delay", "float32"), ("feedthrough", "int16")]
)
def test_the_gate_takes_only_states_of_its_set_and_all_that_it_is_said_to(case, format):
    (program, certificate), rng = subject(case, format), np.random.default_rng(0)
    runs, code, control = runs_from_starts(program, rng, 2000), real_loop(program), Control(program)
    error, count, outcomes = (
        np.array(certificate.tracking.estimate_error or []),
        len(CASES[case]["plant"]["A"]),
        [],
    )
    rows, lower, upper = Gate.of(code).switch_bands(error)
    gate_rows = slice(0, len(program.memory.gate.bias))
    for step in range(40):
        runs.step()
        x, memory, reference = runs.x, runs.memory, runs.reference
        runs.x = x + rng.normal(size=x.shape) * 0.5 * rng.random((len(x), 1)) * (program.memory.first is None)
        runs.memory = control.sealed(memory[:, :-2], program.memory.warm_up)
        asked = control.encode_reference(rng.uniform(*runs.tracking.range, reference.shape))
        is_sure = Gate.of(code).takes_any_reference(Enclosures.of_boxes(runs.whole, runs.whole))
        status = control.control(runs.memory, runs.measured(), asked)[2]
        whole = runs.whole
        whole[:, -1:] = asked * control.reference_scale - code.extension.reference_eq
        values, is_taken = (whole @ rows.mid.T)[:, gate_rows], (status == 0) & (asked != reference)[:, 0]
        assert ((lower[gate_rows] <= values) & (values <= upper[gate_rows]))[is_taken].all()
        assert not (status[is_sure & (status & 1 == 0)] & 16).any()
        outcomes.append([is_taken.any(), is_sure.any(), (status == 16).any() or step < count])
        runs.x, runs.memory = x, memory
    assert np.any(outcomes, axis=0).all()


def random_polyhedron(rng, size=4, more=5):
    rows = np.vstack([np.eye(size)[:1], rng.normal(size=(size - 1 + more, size))])
    lower, upper = -rng.uniform(0.5, 1.5, len(rows)), rng.uniform(0.5, 1.5, len(rows))
    lower[-1] = -np.inf
    return Polyhedron(Ball(rows), lower, upper, constants=1)


@pytest.mark.parametrize("seed", range(6))
def test_tightened_cells_and_their_cuts_against_linear_programs(seed):
    rng = np.random.default_rng(seed)
    polyhedron = random_polyhedron(rng)
    lower, upper = np.sort(rng.uniform(*polyhedron.root, (2, 30, 4)), axis=0)
    others = polyhedron.rows.mid[4:] @ np.linalg.inv(polyhedron.rows.mid[:4])
    planes, ends = np.vstack([others, -others[:-1]]), np.append(polyhedron.upper[4:], -polyhedron.lower[4:-1])
    least, most, is_empty = polyhedron.tightened(lower, upper)
    slopes = rng.normal(size=lower.shape)
    radius, middle = (most - least) / 2, (most + least) / 2
    saved = polyhedron.cuts(least, most).savings(slopes * radius)
    for cell in range(len(lower)):
        directions = [*np.eye(4), *-np.eye(4), slopes[cell]]
        found = [
            scipy.optimize.linprog(-each, planes, ends, bounds=np.c_[lower[cell], upper[cell]])
            for each in directions
        ]
        if found[0].status == 0:
            bounds = [
                *most[cell],
                *-least[cell],
                slopes[cell] @ middle[cell] + np.abs(slopes[cell]) @ radius[cell] - saved[cell],
            ]
            assert not is_empty[cell] and all(
                -each.fun <= bound + 1e-9 for each, bound in zip(found, bounds, strict=True)
            )
    assert is_empty.any() and (most - least < upper - lower)[~is_empty].any() and (saved[~is_empty] > 0).any()


def test_one_cut_gives_the_exact_maximum():
    """Over the square with ξ₀ + ξ₁ ≤ ½, 2ξ₀ + ξ₁ is largest at (1, −½)."""
    saved = Cuts(np.ones((1, 1, 2)), np.array([[0.5]])).savings(np.array([[2.0, 1.0]]))[0]
    assert Fraction(3, 2) <= 3 - Fraction(saved) < 1.5 + 1e-12


def test_the_enclosure_of_a_cell_holds_its_exact_corners():
    rng = np.random.default_rng(0)
    polyhedron = Polyhedron(
        Ball([[1, 0, 0], [3, 1e-3, 7], [0.1, 1e3, 1 / 3]]), -np.ones(3), np.ones(3), constants=1
    )
    corner = rng.uniform(-1, 1, (1, 3))
    sets, (a, b, c) = (
        polyhedron.enclosures(corner, corner),
        [[Fraction(each) for each in row] for row in polyhedron.rows.mid],
    )
    t = [Fraction(each) for each in corner[0]]
    right, determinant = (t[1] - b[0] * t[0], t[2] - c[0] * t[0]), b[1] * c[2] - b[2] * c[1]
    exact = [
        t[0] / a[0],
        (right[0] * c[2] - b[2] * right[1]) / determinant,
        (b[1] * right[1] - right[0] * c[1]) / determinant,
    ]
    assert all(
        abs(each - Fraction(center)) <= radius < 1e-11
        for each, center, radius in zip(exact, sets.center[0], sets.radius[0], strict=True)
    )


def test_the_multipliers_give_the_maximum_or_show_that_there_is_none():
    rng = np.random.default_rng(0)
    normals, room, slopes = rng.normal(size=(60, 9, 6)), rng.normal(0.4, 1, (60, 9)), rng.normal(size=(60, 6))
    bounds = np.abs(slopes).sum(axis=1) - Cuts(normals, room).deepest().savings(slopes)
    found = [
        scipy.optimize.linprog(-g, N, b, bounds=(-1, 1))
        for g, N, b in zip(slopes, normals, room, strict=True)
    ]
    assert {each.status for each in found} == {0, 2}
    for each, bound in zip(found, bounds, strict=True):
        assert bound < -100 if each.status else -each.fun - 1e-9 <= bound <= -each.fun + 1e-6


def test_wrong_multipliers_give_no_wrong_bound(monkeypatch):
    rng = np.random.default_rng(0)
    monkeypatch.setattr(
        "nncodegen.trusted.reachability.cuts.multipliers", lambda *_: rng.exponential(size=(500, 1))
    )
    saved = Cuts(np.ones((500, 1, 2)), np.full((500, 1), 0.5)).savings(np.tile([2.0, 1.0], (500, 1)))
    assert 1.4 < saved.max() <= 1.5
