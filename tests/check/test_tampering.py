"""A folder that claims more than its proof shows is rejected, and the message names the place.

`forge` mends every hash and source after an edit, so these tests fail unless the mathematics notices.
"""

import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest
from built_folders import copy_of, generated, starter
from plants import bent, damped, hexagonal
from stored_proofs import claim_of, edited_json, edited_proof, forge, parent_of, reseal, restate

import nncodegen
from nncodegen.trusted.checker.lyapunov import tree
from nncodegen.trusted.rejection import Rejected

pytestmark = pytest.mark.usefixtures("each_replay_once")


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    noise = {"process": [1e-4, 1e-4], "measurement": [1e-4, 1e-4]}
    recipes = {
        "error": (damped(disturbance=noise), "int16"),
        "direct": (damped(mpc={"terminal_cost": "none"}), "float32"),
        "polytope": (hexagonal(), "int16"),
    }
    made = {}

    def folder(kind):
        if kind not in made:
            problem, format = recipes[kind]
            output = nncodegen.generate(
                problem, bent(problem), output=tmp_path_factory.mktemp(kind), format=format
            )
            assert kind in (output.certificate.route, "polytope") and nncodegen.check(output.folder).passed
            made[kind] = output.folder
        return made[kind]

    return folder


def only_failure(folder):
    result = nncodegen.check(folder)
    assert not result.passed and len(result.failures) == 1, result.failures
    return result.failures[0]


def change(stored, path, edit):
    stored, last = parent_of(stored, path)
    stored[last] = edit(stored[last]) if callable(edit) else (np.array(stored[last]) * edit).tolist()


def test_forging_alone_breaks_nothing(originals, tmp_path):
    folder = copy_of(originals("error"), tmp_path)
    with edited_proof(folder):
        pass
    forge(folder)
    assert nncodegen.check(folder).passed


MODELS = [
    ("error", "network.1.weight.0.6", 1.01, "int16 code: .*cell 0 is not closed"),
    ("direct", "network.0.weight.3.1", 1.001, "float32 code: .*cell 0 is not closed"),
    ("error", "network.0.bias.0", 0.0, "dropped units"),
    ("error", "program.layers.0.weight.2.0", lambda w: w - 40, "int16 code: .*(layer 1|rounded constants)"),
    ("error", "program.layers.1.bias.0", lambda b: 2**31 - 2, "layer 2: a sum may overflow"),
    ("error", "program.layers.1.accumulator_upper.0", lambda top: top // 2, "layer 2: .* its wire"),
    ("error", "program.layers.0.lower.1", lambda low: -5, "layer 2|no ReLU"),
    ("error", "program.layers.0.upper.-1", lambda top: top // 4, "layer 1: it has a clamp"),
    ("error", "program.layers.1.upper.0", lambda top: top + 1, "may break an input limit"),
    ("error", "program.state_upper.0", lambda top: top // 4, "refuses a state"),
    ("direct", "program.layers.1.weight.0.0", lambda w: 3e38, "layer 2: the size of a sum"),
    ("polytope", "program.projection.pull", 0.0, "projection: the share of an input limit"),
    ("polytope", "program.projection.conditions.bias.7", lambda b: b + 10**7, "projection: "),
    ("error", "problem.state_set.g", 0.99, "state limits: the share of a limit"),
    ("direct", "problem.input_set.g.0", 0.99, "state limits|input limit|inner ellipsoid"),
    ("error", "problem.A.0.1", 1 + 1e-6, "region: P does not solve"),
    ("direct", "problem.B.1.0", 1 - 1e-6, "region: P does not solve"),
    ("error", "problem.process_disturbance", 1000.0, "rung 0: the next level"),
    ("error", "problem.measurement_noise", 1.5, "state limits|code"),
]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("kind", "path", "edit", "place"), MODELS, ids=[case[1] for case in MODELS])
def test_a_changed_model(kind, path, edit, place, originals, tmp_path):
    folder = copy_of(originals(kind), tmp_path)
    with edited_json(folder / "model.json") as model:
        change(model, path, edit)
    part = path.split(".")[0]
    assert (
        f"model.json: the {part} is not the one that certificate.json covers"
        in nncodegen.check(folder).failures
    )
    forge(folder)
    assert re.search(place, only_failure(folder))


CLAIMS = [
    ("error", "region.level", 1.001, "cost of the MPC|inner ellipsoid"),
    ("direct", "region.level", 0.9, "inner ellipsoid"),
    ("error", "region.largest_level", 1.001, "state limits: the ball of the proof does not cover"),
    ("error", "region.P", 1.001, "region: P does not solve"),
    ("error", "region.inner_ellipsoid", 0.8, "inner ellipsoid"),
    ("direct", "region.function", lambda _: "mpc_cost", "no claim establishes MpcCost"),
    ("error", "decrease_rate", 0.9, "decrease of the MPC's cost: batch"),
    ("direct", "decrease_rate", 0.9, "direct route: batch"),
    ("error", "worst_case_error.upper", 0.98, "worst_case_error.upper"),
    ("error", "ladder.0.worst_case_error", 0.98, "rung 0: the worst-case error"),
    ("error", "ladder.0.cost_gradient", 0.98, "rung 0: gradient of V"),
    ("error", "ladder.0.next_level", 0.98, "rung 0: the next level"),
    ("error", "origin.level", 0.5, "near the set point: the level"),
    ("error", "origin.level", 2.0, "near the set point: the ball"),
    ("error", "origin.lipschitz", 0.9, "near the set point: the Lipschitz constant"),
    ("direct", "origin.contraction", 0.99, "near the set point: the factor on V"),
    ("error", "implementation.rounding_error", 0.9, "its rounding"),
    ("direct", "implementation.ultimate_box.1", 0.99, "final box: a half-width.*entry 1"),
    ("error", "implementation.state_scale", 2.0, "another format, scale or shift"),
    ("error", "disturbance.tolerated_process", 1.1, "tolerated disturbance"),
]


@pytest.mark.parametrize(
    ("kind", "path", "edit", "place"), CLAIMS, ids=[f"{case[0]} {case[1]}" for case in CLAIMS]
)
def test_a_changed_claim(kind, path, edit, place, originals, tmp_path):
    folder = copy_of(originals(kind), tmp_path)
    with edited_json(folder / "certificate.json") as certificate:
        change(certificate, path, edit)
    forge(folder)
    assert only_failure(folder).startswith("certificate.json: ")
    restate(folder)
    assert re.search(place, only_failure(folder))


ARGUMENTS = [
    ("error", "lyapunov.residual", 0.0, "region: P does not solve"),
    ("error", "within limits.extent.multipliers", 0.0, "state limits: the share"),
    ("error", "code.input_error", 0.5, "the effect of noise"),
    ("error", "code.proof.state_error", 0.5, "the conversion of a state"),
    ("error", "contraction.rate", 0.5, "near the set point: it is too steep"),
    ("error", "contraction.tree.hole", lambda _: 0.24, "near the set point"),
    ("direct", "decrease.floor", 0.5, "the slack keeps V above the floor"),
    ("direct", "final box.radius", 2.0**-4, "final box: the errors drive the loop out"),
    ("direct", "final box.first_box", 0.5, "final box: the first box"),
    ("direct", "final box.rounds.0.box", 0.5, "final box: round 0: a half-width"),
    ("direct", "format_version", lambda _: 3, "its format is 3"),
]


@pytest.mark.parametrize(("kind", "path", "edit", "place"), ARGUMENTS, ids=[case[1] for case in ARGUMENTS])
def test_a_changed_step(kind, path, edit, place, originals, tmp_path):
    folder = copy_of(originals(kind), tmp_path)
    with edited_proof(folder) as argument:
        change(argument, path, edit)
    reseal(folder)
    assert re.search(place, only_failure(folder))


def test_half_a_level_set_needs_symmetric_limits(tmp_path):
    problem = damped(constraints={"u_min": [-0.8]})
    assert nncodegen.generate(problem, bent(problem), output=tmp_path).certificate.route == "error"
    with edited_proof(tmp_path) as argument:
        claim_of(argument, "mpc decrease")["tree"]["half"] = True
    reseal(tmp_path)
    assert "not symmetric" in only_failure(tmp_path)


def main_tree(argument):
    if any(claim["kind"] == "error ladder" for claim in argument["claims"]):
        return claim_of(argument, "error ladder")["rungs"][0]["error"]
    return claim_of(argument, "decrease")["tree"]


def last_examined(record):
    return [tape for tape in record["batches"] if tape[0][0] == "cells"][-1]


@pytest.mark.parametrize("kind", ["error", "direct"])
def test_a_dropped_cell(kind, originals, tmp_path):
    folder = copy_of(originals(kind), tmp_path)
    with edited_proof(folder) as argument:
        batches = main_tree(argument)["batches"]
        dropped = last_examined(main_tree(argument))[0][1]
        batches[:] = [tape for tape in batches if tape[0][1] is not dropped]
    reseal(folder)
    found = re.search(r"route: .*cell (\d+) is in no batch", only_failure(folder))
    assert int(found[1]) in dropped


@pytest.mark.parametrize("kind", ["error", "direct"])
@pytest.mark.parametrize(
    ("factor", "cause"), [(-1.0, "a multiplier is negative"), (0.0, "cell \\d+ is not closed")]
)
def test_damaged_multipliers(kind, factor, cause, originals, tmp_path):
    folder = copy_of(originals(kind), tmp_path)
    with edited_proof(folder) as argument:
        for tape in main_tree(argument)["batches"]:
            for name, values in tape:
                if name == "multipliers" and values.any():
                    values.flat[values.argmax() if factor else slice(None)] *= factor
    reseal(folder)
    assert re.search(rf"route: .*batch \d+: {cause}", only_failure(folder))


@pytest.mark.parametrize("kind", ["error", "direct", "polytope"])
def test_no_tree_proves_less_than_it_found(kind, originals, monkeypatch):
    """Each tree is replayed twice: first with every bound well below what the search could prove."""
    honest, refusals = tree.maximum, []

    def twice(record, *rest):
        batches, bound = list(record.batches), record.bound
        with pytest.raises(Rejected, match=r"cell \d+ is") as refusal:
            honest(replace(record, batches=batches, bound=bound - 2 * np.abs(bound)), *rest)
        refusals.append(refusal)
        return honest(replace(record, batches=batches), *rest)

    for module in ("code", "contraction", "direct_route", "error_route", "objectives"):
        monkeypatch.setattr(f"nncodegen.trusted.checker.lyapunov.{module}.maximum", twice)
    assert nncodegen.check(originals(kind)).passed and len(refusals) > 5


def test_random_damage_to_the_proof_is_always_reported(originals, tmp_path):
    folder, rng = copy_of(originals("direct"), tmp_path), np.random.default_rng(0)
    whole = (folder / "proof.zip").read_bytes()
    for place in rng.integers(len(whole), size=12):
        (folder / "proof.zip").write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        failures = nncodegen.check(folder).failures
        assert failures and all(failure.startswith("proof.zip: ") for failure in failures)
    (folder / "proof.zip").unlink()
    assert "build` again" in nncodegen.check(folder).failures[0]


@pytest.mark.parametrize("file", ["spring.c", "spring.h", "rtl/spring_step.v"])
def test_a_changed_constant_in_a_source(file, tmp_path):
    nncodegen.generate(*starter(), output=tmp_path, format="int16", verilog="folded", hls=True)
    assert nncodegen.check(tmp_path).passed
    lines = (tmp_path / file).read_text().split("\n")
    number = max(i for i, line in enumerate(lines) if re.search(r"[1-8]", line))
    lines[number] = re.sub(r"[1-8]", "9", lines[number], count=1)
    (tmp_path / file).write_text("\n".join(lines))
    reseal(tmp_path)
    assert only_failure(tmp_path).startswith(f"{file}: line {number + 1}: it has ")


def test_a_changed_weight_in_the_onnx_file(tmp_path):
    folder = copy_of(generated(), tmp_path)
    model = onnx.load(folder / "spring.onnx")
    model.graph.initializer[0].raw_data = bytes(len(model.graph.initializer[0].raw_data))
    onnx.save(model, folder / "spring.onnx")
    reseal(folder)
    assert only_failure(folder).startswith("spring.onnx: layer1_weight is not")


def test_exit_statuses(tmp_path):
    def run(folder):
        done = subprocess.run(
            [sys.executable, "-m", "nncodegen", "check", folder], capture_output=True, text=True
        )
        assert "Traceback" not in done.stderr
        return done.returncode, done.stdout + done.stderr

    folder = copy_of(generated(), tmp_path)
    assert run(folder)[0] == 0
    (folder / "model.json").write_text("{")
    status, text = run(folder)
    assert status == 1 and "model.json: it is not JSON" in text and "FAILED" in text
    assert run(tmp_path)[0] == 2
