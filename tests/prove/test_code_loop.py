"""The enclosure of a cell holds the runs of the program's own bits, with every error at an end of its range."""

from dataclasses import replace

import numpy as np
import pytest
from plants import random_network

from nncodegen.arithmetic.lowering import lower
from nncodegen.model import Controller
from nncodegen.prove.reachability.to_region import Approach
from nncodegen.readers import problem_from_dict
from nncodegen.trusted.checker.layer import CheckedLayer
from nncodegen.trusted.checker.words import conversion_of
from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.verify.search import Domain

ERRORS = [{}, {"process": 0.01}, {"measurement": 0.01}]


def random_loop(rng, format, inputs, disturbance):
    plant = {
        "A": 0.4 * rng.normal(size=(3, 3)),
        "B": 0.4 * rng.normal(size=(3, inputs)),
        "C": [1, 0, 0],
        "D": [1] * inputs,
    }
    limits = {"x_min": -30, "x_max": 30, "u_min": -0.6, "u_max": 0.9, "y_max": 7}
    tables = {"name": "loop", "plant": plant, "constraints": limits, "mpc": {"horizon": 1, "Q": 1, "R": 1}}
    problem = problem_from_dict(
        tables | {"setpoint": {"u": 0.1}, "disturbance": disturbance, "start": {"x_min": -1, "x_max": 1}}
    )
    controller = Controller(problem, random_network(rng, [3, 5, 4, inputs]))
    return lower(controller, format, Domain.ball(problem.x_eq, 8 * np.eye(3)))


@pytest.mark.parametrize("of_checker", [False, True], ids=["search", "check"])
@pytest.mark.parametrize("inputs", [1, 4])
@pytest.mark.parametrize("format", ["int12", "int32", "float32"])
@pytest.mark.parametrize("disturbance", ERRORS, ids=str)
def test_runs_stay_inside(format, inputs, disturbance, of_checker, monkeypatch):
    monkeypatch.setattr("nncodegen.prove.reachability.settings.ToRegion.MOST_STEPS", 3)
    rng = np.random.default_rng([inputs, len(format), ERRORS.index(disturbance)])
    program = random_loop(rng, format, inputs, disturbance)
    problem, closed = (
        program.controller.problem,
        replace(Approach(program, np.eye(3)).follower.task.stepper, memory=2),
    )
    if of_checker:
        layers = [CheckedLayer(layer, format) for layer in program.layers]
        conversion, real = (
            conversion_of(layers[0], program.state_scale),
            tuple(each.in_real_units() for each in layers),
        )
        closed = replace(closed, loop=replace(closed.loop, conversion=conversion, layers=real))
    centers, radii = rng.uniform(-1, 1, (60, 1, 3)), np.repeat([0, 1e-3, 0.05, 0.5], 15)[:, None, None]
    sets = Enclosures.of_boxes((centers - radii)[:, 0], (centers + radii)[:, 0])
    x, rows, used = (
        centers + radii * rng.uniform(-2, 2, (60, 100, 3)).clip(-1, 1),
        rng.normal(size=(12, 3)),
        0.0,
    )
    for _ in range(6):
        noise, drift = rng.choice([-1.0, 1.0], (2, *x.shape))
        stored, status = program.evaluate(
            program.encode((problem.x_eq + x + noise * problem.measurement_noise).reshape(-1, 3))
        )
        u, stepped = program.decode(stored).reshape(60, 100, inputs) - problem.u_eq, closed.step(sets)
        assert not status.any()
        assert (x[..., 0] + u.sum(axis=2) <= stepped.joint * (7 - problem.x_eq[0] - problem.u_eq.sum())).all()
        x, sets = x @ problem.A.T + u @ problem.B.T + drift * problem.process_disturbance, stepped.successors
        lower_ends, upper_ends = sets.span(rows)[:, :, None]
        shares = np.abs(2 * x @ rows.T - lower_ends - upper_ends) / (upper_ends - lower_ends)
        assert shares.max() <= 1
        used = max(used, shares[:15].max())
    assert used > (0.02 if format == "float32" and not disturbance else 0.2)
