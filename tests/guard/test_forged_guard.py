"""Each step of the guard's proof is given a claim that is false, with every hash and source mended."""

import subprocess
import sys

import numpy as np
import pytest
from built_folders import copy_of
from guard_cases import generated
from stored_proofs import change, edited_json, edited_proof, failure, failure_of_model, forge, reseal, times

import nncodegen

GUARD = "program.memory.guard"
PASSES, FIRST = "under a plan that passes", "under the first plan"


def single(factor):
    return lambda values: np.float32(values * factor)


MODELS = [
    ("reference", "problem.state_set.g", lambda g: g * [1, 0.95, 1, 0.95], PASSES),
    ("reference", "problem.start", times([1, 3.2]), FIRST),
    ("reference", "problem.start", times([1.7, 1]), "a start breaks a limit"),
    ("reference", "problem.process_disturbance", [0.0, 0.02], "limit"),
    ("reference", "problem.B", times(1.1), "limit"),
    ("reference", "problem.tracking.rate", times(0.9), "it may break a rate limit"),
    ("reference", f"{GUARD}.rows.weight", single(0.97), PASSES),
    ("reference", f"{GUARD}.rows.weight", single(1.3), "under a safe plan"),
    ("reference", f"{GUARD}.rows.weight", single(1e13), "a value may be too large"),
    ("reference", f"{GUARD}.alarm", np.ones_like, "under a safe plan"),
    ("reference", f"{GUARD}.law.weight", single(1.05), "limit"),
    ("reference", f"{GUARD}.start.weight", single(0.0), FIRST),
    ("reference", f"{GUARD}.advance.weight", single(1.3), "limit"),
    ("reference", f"{GUARD}.complete.upper", single(2.0), "complete: its results have another range"),
    ("reference", f"{GUARD}.patience", 20_000, "steps"),
    ("reference", f"{GUARD}.band", single(2.0), "guard.band"),
    ("reference", f"{GUARD}.repair", single(1e20), "a constant is too large"),
    ("disturbed", "problem.tracking.noise", times(15), "limit"),
    ("disturbed", "problem.process_disturbance", times(2), "limit"),
    ("observer", f"{GUARD}.fade", single(0.5), PASSES),
    ("observer", "problem.tracking.offset", times(1.5), "limit"),
    ("observer", "problem.tracking.noise", times(3), "limit"),
    ("observer", "program.memory.predict.weight", single(1.01), "limit"),
    ("vertices", "problem.vertices", lambda both: both + 0.5 * (both - both.mean(axis=0)), "limit"),
    ("hexagon", "problem.input_set.g", times(0.98), "it may break an input limit"),
]


@pytest.mark.parametrize(
    ("case", "path", "how", "cause"), MODELS, ids=[f"{each[0]} {each[1]}" for each in MODELS]
)
def test_a_false_model(case, path, how, cause, tmp_path):
    assert cause in failure_of_model(copy_of(generated(case), tmp_path), path, how)


@pytest.mark.parametrize(
    ("case", "path", "how", "cause"),
    [
        (
            "reference",
            "horizons",
            lambda steps: np.minimum(steps, 2).astype(int),
            "list index out of range|at its horizon",
        ),
        ("reference", "horizons", lambda steps: steps[:-1], "one horizon for each limit"),
        ("reference", "window", 1, "not shown to move towards the target"),
        ("reference", "rest", 3, "ultimate_box"),
        ("reference", "gain", times(-1), "not shown to contract|on a limit"),
        ("reference", "gain", times(1 + 1e-3), "rounding_error|does not end at the equilibrium|contract"),
        ("reference", "stable.rate", 0.1, "not shown to contract"),
        ("reference", "stable", None, "the verdict is not the one"),
        ("reference", "sources", lambda pairs: pairs * [0, 1] - [1, 0], "under a safe plan"),
        ("observer", "unseen", 2, "limit"),
        ("vertices", "terms.bounds", times(0.3), "limit"),
        ("uncertain state", "terms.bounds", times(0.5), "limit"),
        ("vertices", "terms.shares", times(-1), "limit"),
    ],
)
def test_a_false_claim(case, path, how, cause, tmp_path):
    folder = copy_of(generated(case), tmp_path)
    with edited_proof(folder) as argument:
        change(argument, f"guard.{path}", how)
    assert any(each in failure(folder) for each in cause.split("|"))


def test_bases_that_show_nothing(tmp_path):
    folder = copy_of(generated("reference"), tmp_path)
    with edited_proof(folder) as argument:
        (claim,) = argument["claims"]
        claim["bases"] = [[[0, *range(len(each[0]) - 1)]] if each else [] for each in claim["bases"]]
    assert PASSES in failure(folder)


@pytest.mark.parametrize(
    ("path", "how"),
    [
        ("implementation.ultimate_box", times(0.5)),
        ("implementation.rounding_error", 0.0),
        ("tracking.error", times(0.5)),
        ("tracking.settling_steps", 500),
        ("tracking.contraction", 0.1),
        ("tracking.reference_max", [3.0]),
        ("tracking.estimate_error", [0.0, 0.0]),
        ("start.x_max", [3.0, 0.3]),
        ("start.steps", 3),
        ("guard.arrival_steps", 150),
        ("guard.final_steps", 3),
        ("guard.rows", 1),
        ("guard.patience", 2),
        ("guard", None),
        ("gain_margin", {"share": 0.1}),
    ],
)
def test_a_false_figure(path, how, tmp_path):
    folder = copy_of(generated("reference"), tmp_path)
    with edited_json(folder / "certificate.json") as certificate:
        change(certificate, path, how)
    assert failure(folder).startswith("certificate.json")


@pytest.mark.parametrize(
    ("path", "how", "cause"),
    [
        (f"{GUARD}.rows.shift", 3, "a value may be too large"),
        (f"{GUARD}.repair", lambda moves: np.full(moves.shape, 2**30), "a repair's sum may overflow"),
        ("program.curves.0.table", times(4), "a curve may overflow"),
    ],
)
def test_an_overflow_in_fixed_point(path, how, cause, tmp_path):
    folder = copy_of(generated("reference", "tanh", "int16"), tmp_path)
    with edited_json(folder / "model.json") as model:
        change(model, path, how)
    forge(folder)
    assert cause in failure(folder)


def test_smooth_units_are_refused_without_a_guard(tmp_path):
    folder = copy_of(generated("reference", "tanh", "int16"), tmp_path)
    with edited_json(folder / "model.json") as model:
        del model["program"]["memory"]["guard"]
    reseal(folder)
    assert "smooth units need a guard" in nncodegen.check(folder).failures[0]


def test_the_check_loads_no_solver_and_says_that_the_network_is_not_confirmed():
    script = "import sys, nncodegen; print(nncodegen.check(sys.argv[1]).unconfirmed, *sys.modules)"
    words = subprocess.check_output([sys.executable, "-c", script, generated("observer")], text=True)
    assert "'model.json: network'" in words and "'guard.reason'" in words
    assert not {"scipy", "nncodegen.prove", "nncodegen.numerics", "nncodegen.mpc"} & set(words.split())
