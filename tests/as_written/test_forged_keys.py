"""Each of these features is made false in a folder, with every hash and source mended."""

import re

import numpy as np
import pytest
from built_folders import copy_of
from built_folders import generated as bare
from guard_cases import CASES, WIND, generated
from stored_proofs import change, edited_json, edited_proof, failure, failure_of_model, reseal, times

import nncodegen

TRACKING, MEASURED = "problem.tracking", "problem.tracking.measured"


def entry(place, value):
    def changed(values):
        values[place] = value
        return values

    return changed


MODELS = [
    ("wind", f"{MEASURED}.change", times(3), "limit"),
    ("wind", f"{MEASURED}.range", times(1.15), "limit"),
    ("wind", f"{MEASURED}.steady", entry((0, 0), 0.01), "ultimate_box|does not end at the equilibrium"),
    ("wind", "problem.A", entry((1, 2), 0.05), "limit"),
    ("wind", "problem.start", entry((1, 2), 2.4), "a start breaks a limit|under the first plan"),
    ("preview", f"{MEASURED}.change", times(3), "limit"),
    ("preview", "program.state_upper", entry(-1, 3.0), "the values of the preview have another range"),
    ("soft", "problem.soft.g", lambda g: g - 0.2, "limit"),
    ("transfer", f"{TRACKING}.output_offset", times(3), "limit"),
    ("transfer", f"{TRACKING}.sensor_bias", lambda bias: np.add(bias, [0.3, 0, 0]), "limit"),
    (
        "transfer",
        f"{TRACKING}.tracked_bias",
        lambda bias: bias + 1e-3,
        "rounding_error",
    ),
    ("transfer", f"{TRACKING}.delays", [1, 0], "limit"),
    ("identified", "problem.deviations", False, "limit"),
]


@pytest.mark.parametrize(
    ("case", "path", "how", "cause"), MODELS, ids=[f"{each[0]} {each[1]}" for each in MODELS]
)
def test_a_false_model(case, path, how, cause, tmp_path):
    assert re.search(cause, failure_of_model(copy_of(generated(case), tmp_path), path, how))


@pytest.mark.parametrize(
    ("case", "path", "how", "cause"),
    [
        ("wind", "problem.A", entry((2, 2), 0.5), "the plant moves a measured disturbance"),
        ("wind", "problem.process_disturbance", [0, 0, 0.1], "the plant moves a measured disturbance"),
        ("wind", f"{TRACKING}.noise", [0, 0, 0.1], "not the measured disturbances"),
        ("identified", "problem.vertices", entry((0, 2, 0), 0.1), "a vertex moves a measured disturbance"),
        ("transfer", f"{TRACKING}.delays", [0, 3], "`delay` as the longest"),
    ],
)
def test_a_model_that_breaks_a_premise(case, path, how, cause, tmp_path):
    folder = copy_of(generated(case), tmp_path)
    with edited_json(folder / "model.json") as model:
        change(model, path, how)
    reseal(folder)
    assert cause in nncodegen.check(folder).failures[0]


@pytest.mark.parametrize(
    ("case", "path", "how", "cause"),
    [
        ("soft", "excess", times(0.8), "limit"),
        ("soft", "excess", times(1.2), "under a safe plan"),
        ("soft", "excess", [], "shape|size"),
        ("soft", "rest", 2, "a soft limit is not met in the end"),
        ("preview", "gain", entry((0, -1), 0.1), "the plain plan reads the preview"),
    ],
)
def test_a_false_claim(case, path, how, cause, tmp_path):
    folder = copy_of(generated(case), tmp_path)
    with edited_proof(folder) as argument:
        change(argument, f"guard.{path}", how)
    assert re.search(cause, failure(folder))


@pytest.mark.parametrize(
    ("case", "path", "how"),
    [
        ("soft", "soft_limits.1.excess", 0.1),
        ("soft", "soft_limits.1.limit", 1.0),
        ("soft", "soft_limits.1.signal", "x1"),
        ("soft", "soft_limits", []),
        ("wind", "guard.band", times(np.array([1, 2]))),
        ("wind", "internal_states", True),
    ],
)
def test_a_false_figure(case, path, how, tmp_path):
    folder = copy_of(generated(case), tmp_path)
    with edited_json(folder / "certificate.json") as certificate:
        change(certificate, path, how)
    assert failure(folder).startswith("certificate.json")


def test_a_bare_network_cannot_claim_them(tmp_path):
    folder = copy_of(bare(), tmp_path)
    with edited_json(folder / "certificate.json") as certificate:
        certificate["soft_limits"] = [
            {"signal": "x0", "unit": "", "side": "upper", "limit": 0.1, "excess": 0.0}
        ]
    assert "no claim establishes soft_limits" in failure(folder)
    with edited_json(folder / "model.json") as model:
        model["problem"]["soft"] = {"F": [[1, 0, 0]], "g": [0.1], "weight": [1], "names": ["x0"]}
    reseal(folder)
    assert "only a guard covers it" in nncodegen.check(folder).failures[0]


@pytest.mark.parametrize(
    ("case", "table", "keys", "named"),
    [
        ("wind", "disturbance", {"measured": WIND | {"max_change": 0.3}}, "disturbance.measured"),
        ("soft", "constraints", {"soft": {"y_max": 2, "weight": 20}}, "constraints.soft"),
        ("transfer", "setpoint", {"y": [50.1, 30]}, "setpoint"),
    ],
)
def test_a_proof_of_another_problem(case, table, keys, named):
    tables = CASES[case]
    assert named in nncodegen.check(generated(case), tables | {table: tables[table] | keys}).failures[0]
