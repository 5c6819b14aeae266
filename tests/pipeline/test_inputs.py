"""`status` and `check` hold a folder against the user's files, on any machine and with any later tuning."""

import json
import tomllib
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from built_folders import copy_of, generated, starter
from stored_proofs import edited_json, forge, reseal
from tracking_plants import changed, linear_law
from uncertain_plants import PENDULUM, SPRING

import nncodegen
from nncodegen.completion import observer
from nncodegen.completion import starts as missing_start
from nncodegen.completion.comparison import problem_differences
from nncodegen.completion.problem import reading_of_tables
from nncodegen.model import Layer, Network
from nncodegen.readers import plant, read_network, read_problem

STALE = "the problem has changed since it was certified"
SERVO = {
    "name": "servo",
    "plant": {
        "time": "continuous",
        "dt": 0.2,
        "A": [[-0.001, 1.0], [-0.3, -0.7]],
        "B": [0.01, 1.1],
        "c": [0.0, 0.02],
        "C": [[1.0, 0.1]],
    },
    "constraints": {"x_min": [-3.0, -2.0], "x_max": [3.0, 2.0], "u_min": -1.0, "du_max": 0.9},
    "mpc": {"horizon": 5, "Q": [1.0, 1.0], "Qy": 0.3, "R": 1.0},
    "setpoint": {"u": [0.1]},
    "reference": {"outputs": [0], "min": 0.1, "max": 0.7},
    "sensors": {"C": [[1.0, 0.0]], "noise": 1e-4},
}
"""Its matrices and its set point are computed. Its starts, its observer and one limit are left to us."""


@pytest.fixture(scope="module")
def servo(tmp_path_factory):
    output = nncodegen.generate(SERVO, linear_law(SERVO), output=tmp_path_factory.mktemp("servo"))
    assert output.ok, output.certificate.summary
    return output.folder


def without_hash(folder, tmp_path):
    """As the releases before edition 4 wrote it."""
    folder = copy_of(folder, tmp_path)
    with edited_json(folder / "manifest.json") as manifest:
        del manifest["written"]
    return folder


def on_another_machine(monkeypatch, share=4e-16):
    rng = np.random.default_rng(0)

    def other_bits(matrix):
        exact = scipy.linalg.expm(matrix)
        return exact * (1 + share * rng.uniform(-1, 1, exact.shape)) + 1e-19

    monkeypatch.setattr(plant, "expm", other_bits)
    monkeypatch.setattr(observer, "WANDER", 0.02)
    monkeypatch.setattr(missing_start, "START_USAGE", 0.1)


def test_other_last_bits_and_a_later_tuning_leave_it_up_to_date(servo, tmp_path, monkeypatch):
    here = reading_of_tables(SERVO, tmp_path).problem
    on_another_machine(monkeypatch)
    there = reading_of_tables(SERVO, tmp_path).problem
    assert (there.B != here.B).any() and (there.start != here.start).any()
    for folder in (servo, without_hash(servo, tmp_path)):
        assert nncodegen.status(folder, SERVO) == [] and nncodegen.check(folder, SERVO).passed
    assert nncodegen.status(servo, replace(here, A=there.A, B=there.B)) == []


def test_only_status_believes_the_hash(servo, monkeypatch):
    on_another_machine(monkeypatch, share=1e-8)
    assert nncodegen.status(servo, SERVO) == []
    assert "the problem has changed" in nncodegen.check(servo, SERVO).failures[0]


def edits(value):
    """Copies in which one number has changed in its sixth digit."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            for part in edits(value[key]):
                copy = deepcopy(value)
                copy[key] = part
                yield copy
    elif isinstance(value, float) and value:
        yield value * (1 + 1e-6)


@pytest.mark.parametrize(
    "tables",
    [
        SERVO,
        changed(SERVO, {"sensors": {"L": [0.9, 0.4]}, "start": {"x_min": [0.1, -0.1], "x_max": [0.2, 0.1]}}),
        changed(SERVO, {"plant": {"dt": 1e-3}}, without=["sensors"]),
        changed(PENDULUM, {"setpoint": {"x": [0.1, 0]}}),
        SPRING,
    ],
)
def test_an_edit_in_the_sixth_digit_is_seen_with_and_without_the_hash(tables, tmp_path):
    tables = json.loads(json.dumps(tables))
    first, count = reading_of_tables(tables, tmp_path), 0
    for edited in edits(tables):
        second, count = reading_of_tables(edited, tmp_path), count + 1
        assert second.written != first.written
        assert all(
            problem_differences(first.problem, each, second, True) for each in (None, first.written)
        ), edited
    assert count > 10


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"constraints": {"u_max": 50.0}}, "constraints"),
        ({"start": {"x_min": 0.1, "x_max": 0.2}}, "start"),
        ({"sensors": {"L": [0.9, 0.4]}}, "sensors"),
        ({"sensors": {"units": ["mm"]}}, "names or units"),
    ],
)
def test_what_was_left_to_us_is_now_given(servo, change, key, tmp_path):
    for folder in (servo, without_hash(servo, tmp_path)):
        assert nncodegen.status(folder, changed(SERVO, change)) == [STALE]
        assert key in nncodegen.check(folder, changed(SERVO, change)).failures[0]


def test_comments_layout_and_a_matrix_in_a_file_change_nothing(tmp_path):
    text = starter()[0].read_text().replace("A = [[0.0, 1.0], [-1.0, -1.0]]", 'A = "A.csv" # moved')
    (tmp_path / "A.csv").write_text("0,1\n-1,-1\n")
    for number, each in enumerate([text, text.replace("Q = 1.0", "Q = [1, 1]")]):
        (problem := tmp_path / f"{number}.toml").write_text(each)
        assert nncodegen.status(generated(), problem) == []
    (tmp_path / "A.csv").write_text("0,1\n-1.00001,-1\n")
    assert nncodegen.status(generated(), problem) == [STALE]


def test_the_period_of_a_discrete_plant(tmp_path):
    problem = read_problem(starter()[0])
    tables = changed(
        tomllib.loads(starter()[0].read_text()),
        {"plant": {"time": "discrete", "A": problem.A, "B": problem.B}},
    )
    nncodegen.generate(tables, starter()[1], output=tmp_path / "made")
    for folder in (tmp_path / "made", without_hash(tmp_path / "made", tmp_path)):
        assert nncodegen.status(folder, tables) == []
        assert nncodegen.status(folder, changed(tables, {"plant": {"dt": 0.2}})) == [STALE]


@pytest.mark.parametrize(("share", "is_same"), [(2e-16, True), (1e-6, False)])
def test_a_network_that_was_read_to_other_bits(share, is_same):
    first, last = read_network(starter()[1]).layers
    network = Network((Layer(first.weight * [1, 1 + share], first.bias), last))
    assert network.digest() != read_network(starter()[1]).digest()
    assert (nncodegen.status(generated(), network=network) == []) == is_same
    assert nncodegen.check(generated(), network=network).passed == is_same


def test_check_confirms_the_inputs_and_then_lists_less():
    heard = []
    alone, result = (
        nncodegen.check(generated()),
        nncodegen.check(generated(), *starter(), progress=heard.append),
    )
    assert (
        heard == result.confirmed == [*alone.confirmed, "The proof is about the given problem and network."]
    )
    assert "model.json: problem.dt" in set(alone.unconfirmed) - set(result.unconfirmed)
    assert "report.html" in result.unconfirmed


def test_a_sound_proof_of_an_easier_problem_under_the_users_hash(tmp_path):
    problem = read_problem(starter()[0])
    nncodegen.generate(replace(problem, B=1.01 * problem.B), starter()[1], output=tmp_path)
    with edited_json(tmp_path / "manifest.json") as manifest:
        manifest["written"] = json.loads((generated() / "manifest.json").read_text())["written"]
    assert nncodegen.check(tmp_path).passed and not nncodegen.check(tmp_path, starter()[0]).passed


def test_a_forged_note_frees_no_limit_that_the_user_gave(tmp_path):
    folder = copy_of(generated(), tmp_path)
    with edited_json(folder / "model.json") as model:
        model["problem"]["notes"] = ["No state has a limit"]
        model["problem"]["state_set"]["g"][0] *= 2
    forge(folder), reseal(folder)
    assert "(constraints)" in nncodegen.check(folder, starter()[0]).failures[0]


@pytest.mark.parametrize("name", ["v1_direct_route_float64", "v2_edition4_set_point_float32"])
def test_a_stored_folder_is_about_its_example(name, examples):
    folder, stem = Path(__file__).parent.parent / "stored" / name, examples / "boost_converter"
    inputs = stem.with_suffix(".toml"), stem.with_suffix(".onnx")
    assert nncodegen.status(folder, *inputs) == [] and nncodegen.check(folder, *inputs).passed
