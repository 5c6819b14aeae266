"""The claims must fit together. Each may be true, and the list still not give the verdict."""

import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import get_args

import pytest
from built_folders import copy_of, generated
from plants import bent, damped
from stored_proofs import claim_of, edited_json, edited_proof, reseal

import nncodegen
from nncodegen.trusted.checker.methods import REPLAYS
from nncodegen.trusted.formats.claims import Claim

pytestmark = pytest.mark.usefixtures("each_replay_once")

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def disturbed(tmp_path_factory):
    """The disturbance hides the convergence, so the ideal loop has a decrease of its own."""
    problem = damped(horizon=1, mpc={"terminal_cost": "none"}, disturbance={"process": [0.13, 0.13]})
    output = nncodegen.generate(problem, bent(problem, 2), output=tmp_path_factory.mktemp("disturbed"))
    assert "ideal decrease below the floor" in [each.name for each in output.certificate.conditions]
    assert nncodegen.check(output.folder).failures == []
    return output.folder


def failure_after(edit, original, destination):
    folder = copy_of(original, destination)
    with edited_proof(folder) as argument:
        edit(argument["claims"])
    reseal(folder)
    (failure,) = nncodegen.check(folder).failures
    return failure


def decreases(claims):
    return [claim for claim in claims if claim["kind"].startswith("decrease")]


def test_every_kind_of_claim_has_a_replay_and_a_row_in_the_manual():
    assert set(get_args(Claim)) == set(REPLAYS)
    manual = (ROOT / "docs" / "proof-file.md").read_text()
    assert [kind.kind for kind in REPLAYS if f"`{kind.kind}`" not in manual] == []


@pytest.mark.parametrize("route", ["error", "direct"])
def test_no_claim_can_be_left_out(route, disturbed, tmp_path):
    original = generated() if route == "error" else disturbed
    with zipfile.ZipFile(original / "proof.zip") as archive:
        count = len(json.loads(archive.read("argument.json"))["claims"])
    assert count >= 11
    for index in range(count):
        failure = failure_after(
            lambda claims, index=index: claims.pop(index), original, tmp_path / str(index)
        )
        assert re.search("has not made|no claim establishes|no inner ellipsoid|the loop reaches", failure)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda claims: claims.reverse(), "rests on a claim that the proof has not made"),
        (lambda claims: claims.insert(4, claims[0]), "region: the proof makes such a claim twice"),
        (lambda claims: claims.append({"kind": "trust me"}), "claim 11: Input tag 'trust me'"),
        (lambda claims: claims[1].update(sound=True), "claim 1: within limits: sound: Unexpected"),
        (lambda claims: claims[1].pop("extent"), "claim 1: within limits: extent: Field required"),
        (lambda claims: claims[1].update(level=float("inf")), "claim 1: within limits: level: .*finite"),
        (lambda claims: claims[0].update(P=[[1], "a"]), "claim 0: lyapunov function: P"),
        (lambda claims: decreases(claims)[0].update(ideal=True), "direct route"),
        (
            lambda claims: decreases(claims)[1].update(level=0.9 * decreases(claims)[1]["level"]),
            "does not start at the floor",
        ),
        (
            lambda claims: decreases(claims)[0].update(level=1.01 * claims[1]["level"]),
            "not bounded on so large a level",
        ),
        (lambda claims: claims[2].update(level=2 * claims[2]["level"]), "of a level above region.level"),
        (lambda claims: claims[3].update(norm="1", rounding=1.0), "certificate.json: norm is not"),
    ],
)
def test_claims_that_do_not_fit_together(edit, cause, disturbed, tmp_path):
    assert re.search(cause, failure_after(edit, disturbed, tmp_path))


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("mpc cost", {"level": 0.9}, "the MPC's cost on so large a level"),
        ("mpc cost", {"level": 1.1}, "the first state may be outside its limits"),
        ("mpc decrease", {"level": 0.999}, "rung 0: it does not start where"),
        ("error ladder", {"norm": "1"}, "another norm than the code's rounding"),
    ],
)
def test_an_error_route_whose_claims_are_of_different_sets(kind, change, cause, tmp_path):
    def edit(claims):
        claim = claim_of({"claims": claims}, kind)
        claim |= {key: value if key == "norm" else value * claim[key] for key, value in change.items()}

    assert cause in failure_after(edit, generated(), tmp_path)


def test_a_verdict_that_no_claim_gives(tmp_path):
    """Without its last claims the proof is still one of boundedness, and of no more."""
    folder = copy_of(generated(), tmp_path)
    with edited_proof(folder) as argument:
        argument["claims"].remove({"kind": "convergence"})
    reseal(folder)
    assert nncodegen.check(folder).failures == ["certificate.json: no claim establishes Convergence"]
    with edited_json(folder / "certificate.json") as certificate:
        certificate |= {"verdict": "ultimately_bounded", "origin": None}
    reseal(folder)
    assert nncodegen.check(folder).failures == []


@pytest.mark.parametrize(
    ("name", "unused"),
    [
        ("v1_error_route_int16", "guarding reachability checker.guard program.control rigorous.lifting"),
        (
            "v2_starts_outputs_drift_int16",
            "guarding formats.proof_version_1 reachability.hull reachability.basin",
        ),
        ("v2_equations_int16", "guarding checker.lyapunov checker.memory_reading sources.c_memory"),
        ("v2_edition3_flash_memory_float32", "guarding checker.lyapunov equations sources.verilog_source"),
        (
            "v2_edition4_guard_vertices_float32",
            "reachability checker.lyapunov checker.reachability rigorous.faces",
        ),
    ],
)
def test_the_verb_loads_only_what_the_folder_uses_and_counts_that(name, unused):
    script = (
        "import json, sys, nncodegen; checked = nncodegen.check(sys.argv[1]); assert checked.passed;"
        "files = {name: getattr(module, '__file__', None) for name, module in sys.modules.items()};"
        "print(json.dumps([checked.trusted_lines, {name: file for name, file in files.items() if file}]))"
    )
    folder = ROOT / "tests" / "stored" / name
    done = subprocess.run([sys.executable, "-c", script, folder], capture_output=True, text=True, check=True)
    lines, loaded = json.loads(done.stdout)
    packages = {name.split(".")[1] for name in loaded if name.startswith("nncodegen.")}
    assert packages == {"former_names", "model", "trusted"}
    assert not {"scipy", "casadi", "cffi", "pyscipopt"} & set(loaded)
    assert not {f"nncodegen.trusted.{each}" for each in unused.split()} & set(loaded)
    trusted = [Path(file) for name, file in loaded.items() if name.startswith("nncodegen.trusted")]
    assert lines == sum(len(file.read_bytes().splitlines()) for file in trusted)
    assert nncodegen.check(folder).trusted_lines == lines  # although this process has loaded far more
