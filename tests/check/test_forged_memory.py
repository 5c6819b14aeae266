"""Folders that claim more of a controller with a memory than holds, with every hash and source mended."""

import numpy as np
import pytest
from built_folders import copy_of
from built_folders import generated as without_memory
from memory_folders import CASES, generated
from stored_proofs import change, claim_of, edited_json, edited_proof, failure, forge, times
from tracking_plants import changed, linear_law

import nncodegen

pytestmark = pytest.mark.usefixtures("each_replay_once")


@pytest.fixture(params=["float32", "int16"])
def folder(request, tmp_path):
    return copy_of(generated("all", request.param), tmp_path)


def test_a_folder_that_is_only_written_again_passes(folder):
    with edited_proof(folder) as argument:
        assert len(argument["claims"]) == 7
    forge(folder)
    assert nncodegen.check(folder).passed


def test_every_claim_is_needed(folder):
    original = (folder / "proof.zip").read_bytes()
    for index in range(7):
        (folder / "proof.zip").write_bytes(original)
        with edited_proof(folder) as argument:
            argument["claims"].pop(index)
        assert "has not made" in failure(folder) or "verdict is not" in failure(folder)


@pytest.mark.parametrize(
    ("path", "how", "cause"),
    [
        ("control.rounding", times(0.5), "distance from the network"),
        ("estimate.error", times(0.9), "after the warm-up"),
        ("estimate.box", times(0.5), "the first error"),
        ("estimate.steps", 1, "back in its box"),
        ("terminal.rows", times(0.01), "terminal set: the cell"),
        ("terminal.rows", times(1e5), "may not have reached the terminal set"),
        ("terminal.rows", times(0), "no basis|damaged"),
        ("terminal.memory", 10**6, "out of range"),
        ("switches.basis", times(0), "distinct rows"),
        ("switches.basis", lambda rows: rows + 1000, "distinct rows"),
        ("settling.box", times(0.9), "a half-width"),
        ("settling.settled", 0, "a half-width at step 0"),
        ("settling.settled", -1, "out of range"),
        ("equilibria.rate", times(0.9), "contract at that rate"),
        ("equilibria.factor", lambda factor: np.eye(len(factor)), "contract at that rate"),
    ],
)
def test_a_false_claim(folder, path, how, cause):
    with edited_proof(folder) as argument:
        change(argument, path, how)
    assert any(words in failure(folder) for words in cause.split("|"))


@pytest.mark.parametrize("kind", ["terminal", "starts", "switches"])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [("short", "may not have reached"), ("skipped", "not followed"), ("dropped", "do not cover")],
)
def test_a_false_tree(folder, kind, fault, cause):
    with edited_proof(folder) as argument:
        tapes = claim_of(argument, kind)["generations"]
        steps = next(tape[1][1] for tape in tapes if tape[1][1].max() > 1)
        if fault == "dropped":
            tapes.pop()
        else:
            steps[steps > 0] = 1 * (fault == "short")
    assert cause in failure(folder) or (fault == "dropped" and not tapes)


@pytest.mark.parametrize(
    ("path", "how", "cause"),
    [
        ("tracking.error", times(0.9), "tracking.error"),
        ("tracking.most_wait", lambda steps: steps - 1, "most_wait"),
        ("tracking.settling_steps", lambda steps: steps - 1, "settling_steps"),
        ("tracking.estimate_error", times(0.9), "estimate_error"),
        ("tracking.estimate_error", None, "estimate_error"),
        ("tracking.contraction", times(0.99), "contraction"),
        ("tracking.reference_max", times(2), "range of the references"),
        ("tracking.reference_scale", times(2), "reference_scale"),
        ("tracking.cells", 1, "cells"),
        ("tracking", None, "does not state"),
        ("implementation.ultimate_box", times(0.9), "ultimate_box"),
        ("implementation.rounding_error", times(0.9), "rounding_error"),
        ("implementation.state_scale", times(2), "state_scale"),
        ("start.x_max", times(2), "start"),
        ("start.steps", 1, "start.steps"),
        ("region.level", 1.0, "states a region"),
        ("decrease_rate", 0.5, "states a region"),
        ("drifting", [0], "drifting"),
    ],
)
def test_a_false_figure_in_the_certificate(path, how, cause, tmp_path):
    folder = copy_of(generated("all", "int16"), tmp_path)
    with edited_json(folder / "certificate.json") as certificate:
        change(certificate, path, how)
    assert cause in failure(folder)


@pytest.mark.parametrize(
    ("path", "how", "cause"),
    [
        ("problem.tracking.range", times(1.5), "clamps a reference"),
        ("problem.tracking.rate", times(0.99), "may break a rate limit"),
        ("problem.tracking.noise", times(30), "observer"),
        ("problem.tracking.offset", times(4), "the first error"),
        ("problem.tracking.tracked", times(1.1), "final box"),
        ("problem.tracking.steady", times(1.1), "final box"),
        ("problem.start", times(4), "observer"),
        ("problem.state_set.g", times(0.3), "may break a limit"),
        ("problem.input_set.g", times(0.99), "may break an input limit"),
        ("problem.process_disturbance", lambda widths: widths + 0.01, "observer"),
        ("problem.B", times(1.2), "observer"),
        ("program.memory.rate", times(2), "may break a rate limit"),
        ("program.memory.rate", None, "disagree on the rate limit"),
        ("program.memory.gate.weight", times(0.1), "changes of the reference"),
        ("program.memory.predict.weight", times(0.98), "observer"),
        ("program.memory.correct.weight", times(0.9), "terminal set"),
        ("program.memory.first.weight", times(0.5), "the first error"),
        ("program.memory.predict.upper", times(0.5), "another range"),
        ("program.layers.0.weight", times(0.9), "distance from the network"),
        ("network.0.weight", times(0.9), "distance from the network"),
    ],
)
def test_another_problem_or_program(folder, path, how, cause):
    with edited_json(folder / "model.json") as model:
        change(model, path, how)
    forge(folder)
    assert cause in failure(folder)


@pytest.mark.parametrize(
    ("path", "how"),
    [
        ("program.memory.gate", None),
        ("program.memory.first", None),
        ("program.memory.warm_up", 0),
        ("program.memory.warm_up", 1.5),
        ("program.memory.measured", lambda ends: ends[:1]),
        ("program.memory.starts", [[0], [0]]),
        ("problem.tracking.delay", 2),
        ("problem.tracking.noise", times(-1)),
        ("problem.tracking.observer", None),
        ("problem.tracking", None),
        ("problem.start", None),
    ],
)
def test_a_model_that_is_not_well_formed(path, how, tmp_path):
    folder = copy_of(generated("all", "int16"), tmp_path)
    with edited_json(folder / "model.json") as model:
        change(model, path, how)
    assert "model.json" in failure(folder)


def test_a_gate_that_never_opens_bounds_no_wait(tmp_path):
    """Its set is smaller, so that part of the proof may still pass."""
    folder = copy_of(generated("reference"), tmp_path)
    with edited_json(folder / "model.json") as model:
        for end in ("lower", "upper"):
            change(model, f"program.memory.gate.{end}", times(0.125))
    forge(folder)
    with edited_proof(folder) as argument:
        claim_of(argument, "switches")["generations"][:] = [
            [["axes", np.zeros(1)], ["steps", np.array([60.0])]]
        ]
    assert "the gate may be shut" in failure(folder)


def test_a_shorter_delay_than_the_plants(tmp_path):
    """The network reads one past input either way, so only the proof can tell."""
    folder = copy_of(generated("rate"), tmp_path)
    with edited_json(folder / "model.json") as model:
        change(model, "problem.tracking.delay", 1)
    forge(folder)
    assert failure(folder).startswith("proof.zip")


def test_a_test_of_the_starts_that_accepts_more(tmp_path):
    folder = copy_of(generated("reference"), tmp_path)
    with edited_json(folder / "model.json") as model:
        change(model, "program.memory.starts", times(5.5))
    forge(folder)
    assert "starts: the cell" in failure(folder)


DRIFT_AND_OFFSET = changed(CASES["drift"], {"disturbance": {"input_offset": 0.05}})


@pytest.mark.parametrize("format", ["float32", "int16"])
def test_an_observer_that_reads_a_state_which_may_drift(format, tmp_path):
    honest = tmp_path / "honest"
    assert nncodegen.generate(DRIFT_AND_OFFSET, linear_law(DRIFT_AND_OFFSET), output=honest, format=format).ok
    small = 1 if format == "int16" else 2.0**-30
    for number, (path, value, cause) in enumerate(
        [
            ("program.memory.first.weight.0.0", small, "first: it reads a state that may drift"),
            ("program.memory.correct.weight.0.2", small, "correct: it reads a state that may drift"),
            ("program.memory.predict.weight.1.2", small, "predict: it reads a state that may drift"),
            ("problem.tracking.observer.gain.0.0", 1e-9, "observer reads a state that may drift"),
            ("program.memory.measured.1.0", 100, "refuses values of a state that may drift"),
        ]
    ):
        folder = copy_of(honest, tmp_path / str(number))
        with edited_json(folder / "model.json") as model:
            change(model, path, value)
        forge(folder)
        assert cause in failure(folder)


def test_claims_for_the_other_kind_of_controller(tmp_path):
    plain, remembering = (
        copy_of(without_memory(), tmp_path / "a"),
        copy_of(generated("reference"), tmp_path / "b"),
    )
    proofs = [(each / "proof.zip").read_bytes() for each in (remembering, plain)]
    for each, proof in zip((plain, remembering), proofs, strict=True):
        (each / "proof.zip").write_bytes(proof)
        assert "another kind of controller" in failure(each)
