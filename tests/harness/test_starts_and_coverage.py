"""The harness notices code that betrays its starts, and measures how much of the MPC's range a region holds."""

import numpy as np
import pytest
from built_folders import linear_network, scalar_problem
from carts import cart, cruising

import nncodegen
from nncodegen.harness import run_trial
from nncodegen.harness.stimuli import box_states
from nncodegen.model import Controller
from nncodegen.prove import certify
from nncodegen.readers import problem_from_dict
from nncodegen.verify.query import UNLIMITED


class Model:
    """The certified program as a device, but for what a test changes."""

    def __init__(self, program):
        self.step, self.in_region, self.self_test = program.evaluate, program.in_region, lambda: 0


@pytest.mark.parametrize(
    ("fault", "broken"),
    [(None, set()), ("fast", {"state_limits", "tube"}), ("slow", {"arrival"}), ("shy", {"starts_accepted"})],
)
def test_a_device_that_differs_on_the_way(fault, broken):
    problem = problem_from_dict(cart())
    proof = certify(Controller(problem, cruising()))
    device = Model(proof.program)
    if fault == "shy":
        device.in_region = lambda x: proof.program.in_region(x) & (x[:, 0] < 4.4)
    elif fault:
        other = Controller(problem, cruising(1.05 if fault == "fast" else 0.7))
        device.step = lambda x: (other(x).astype(np.float32), proof.program.evaluate(x)[1])
    trial = run_trial(device, proof.program, proof.certificate, 5000, 0, UNLIMITED)
    assert broken <= {check.name for check in trial.checks if not check.holds} and trial.passed == (not fault)


def test_the_runs_start_from_every_corner_and_from_faces():
    box = np.array([[-1.0, 2, 0], [1, 2, 3]])
    states = box_states(box, 30, np.random.default_rng(0))
    assert {(x, 2, z) for x in (-1, 1) for z in (0, 3)} <= set(map(tuple, states)) and len(states) == 30
    assert {1, 2, 3} == set((states[:, None] == box).any(axis=1).sum(axis=1))


def test_the_share_of_the_mpcs_range(tmp_path):
    """With |u| ≤ 1, the plant x⁺ = 1.2x + u can be held on |x| < 5. Its lower limit ends that range, and the region."""
    tables = scalar_problem(constraints={"x_min": -1, "x_max": 20, "u_min": -1, "u_max": 1})
    output = nncodegen.build(tables, linear_network(-0.8), output=tmp_path, evaluations=2000)
    assert np.allclose(output.certificate.region.axis_ranges, [[-1], [1]], atol=1e-3)
    assert output.harness.working_share == pytest.approx(2 / 6, rel=0.2)
    assert "Certified for x0 from -0.9999 to 0.9999." in output.certificate.summary
    assert "<code>[start]</code>" in (tmp_path / "report.html").read_text()
