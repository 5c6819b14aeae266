"""Every stored field and every file is either confirmed, or printed as unconfirmed."""

import json
import zipfile
from copy import deepcopy
from pathlib import Path
from typing import get_args

import memory_folders
import onnx
import pytest
import uncertain_plants
from built_folders import copy_of, generated, starter
from pydantic import BaseModel, ValidationError
from stored_proofs import change, edited_json, edited_proof, failure, forge, reseal

import nncodegen
from nncodegen.trusted.checker.argument import replay
from nncodegen.trusted.checker.facts import Facts
from nncodegen.trusted.checker.ledger import RULES
from nncodegen.trusted.checker.verdict import require_verdict
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.manifest import Manifest
from nncodegen.trusted.formats.model_file import MODEL_FILE, read_certificate, read_program
from nncodegen.trusted.formats.proof_file import read_claims
from nncodegen.trusted.rejection import Rejected

pytestmark = pytest.mark.usefixtures("each_replay_once")

STORED = Path(__file__).parent.parent / "stored"
FOLDERS = {
    "region": lambda: generated("int16"),
    "memory": lambda: memory_folders.generated("reference"),
    "equations": lambda: uncertain_plants.generated("map").folder,
}


def documents_in(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [found for part in get_args(annotation) for found in documents_in(part)]


def schema_paths(document):
    for key, field in document.model_fields.items():
        parts = documents_in(field.annotation)
        yield from (f"{key}.{path}" for part in parts for path in schema_paths(part)) if parts else [key]


@pytest.mark.parametrize(
    ("file", "paths"),
    [
        ("certificate.json", set(schema_paths(Certificate))),
        ("manifest.json", set(schema_paths(Manifest))),
        ("model.json", set(MODEL_FILE.paths())),
    ],
)
def test_each_field_of_the_schemas_has_a_rule(file, paths):
    """A new field needs a line in `ledger`, which says when `check` confirms it."""
    assert paths == RULES[file].keys()


def places(value, path=()):
    """Of each plain value, and of each table. The first of a list of tables stands for all."""
    if isinstance(value, dict):
        yield path
        for key, part in value.items():
            yield from places(part, (*path, key))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield from places(value[0], (*path, 0))
    else:
        yield path


def at(stored, path):
    for key in path:
        stored = stored[key]
    return stored


def lies(value):
    """Some of the same type. A figure may be wrong in one direction alone."""
    if isinstance(value, list):
        return [[lie, *value[1:]] for lie in lies(value[0])]
    if isinstance(value, str | bool):
        return [value + "x" if isinstance(value, str) else not value]
    return [type(value)(lie) for lie in (value / 4 - (not value), 4 * value + (not value))]


@pytest.mark.parametrize("file", ["certificate.json", "model.json"])
@pytest.mark.parametrize("kind", FOLDERS)
def test_a_field_is_printed_as_unconfirmed_or_cannot_be_changed(kind, file, tmp_path):
    folder = copy_of(FOLDERS[kind](), tmp_path)
    honest, prefix = json.loads((folder / file).read_text()), "model.json: " * (file == "model.json")
    unconfirmed = [f"{key}." for key in nncodegen.check(folder).unconfirmed]
    changed, is_unsupported = 0, judge_of(folder)
    for path in places(honest):
        value, name = at(honest, path), prefix + "".join(f"{key}." for key in path if key != 0)
        if isinstance(value, dict) or value is None or "[]" in json.dumps(value):
            continue
        if name.startswith(tuple(unconfirmed)) and "problem" not in path:
            continue

        def is_refused(lie, path=path):
            forged = deepcopy(honest)
            at(forged, path[:-1])[path[-1]] = lie
            (folder / file).write_text(json.dumps(forged))
            reseal(folder)
            if (
                file == "model.json" and "region_test" not in path
            ):  # its hash alone must tell, so no proof need be replayed
                return stops_status(folder)
            return (file == "certificate.json" and is_unsupported(forged)) or not nncodegen.check(
                folder
            ).passed

        assert any(map(is_refused, lies(value))), name
        changed += 1
    assert changed > 15


def judge_of(folder):
    """The last step of `check`, on facts that are replayed once."""
    certificate = read_certificate(folder)
    facts = Facts(read_program(folder, certificate))
    with zipfile.ZipFile(folder / "proof.zip") as archive:
        list(replay(read_claims(archive, certificate), facts))

    def is_unsupported(forged):
        try:
            require_verdict(facts, Certificate.model_validate(forged))
        except (Rejected, ValidationError):
            return True
        return False

    return is_unsupported


def stops_status(folder):
    try:
        return "is not the one that" in nncodegen.status(folder, network=starter()[1])[0]
    except nncodegen.InputError:
        return True


@pytest.mark.parametrize(
    "file", ["certificate.json", "model.json", "manifest.json", "rtl/design.json", "rtl/adders.json"]
)
def test_an_unknown_key_is_refused_in_every_table(file, tmp_path):
    folder = copy_of(
        STORED / ("v2_memory_int16" if file == "model.json" else "v2_edition3_adders_int12"), tmp_path
    )
    honest = json.loads((folder / file).read_text())
    tables = [path for path in places(honest) if isinstance(at(honest, path), dict)]
    for path in (each for each in tables if each not in [("versions",), ("files",)]):
        forged = deepcopy(honest)
        at(forged, path)["dropout"] = "half"
        (folder / file).write_text(json.dumps(forged))
        if file == "manifest.json":
            with pytest.raises(nncodegen.InputError, match="dropout: this nncodegen knows no such key"):
                nncodegen.check(folder)
        else:
            assert file in failure(folder), path
            assert "dropout" in failure(folder) or path == ("hashes",) or file.startswith("rtl")


@pytest.fixture
def folder(tmp_path):
    return copy_of(generated("int16"), tmp_path)


def test_a_key_that_is_given_twice(folder):
    text = (folder / "certificate.json").read_text()
    (folder / "certificate.json").write_text(text.replace("{", '{"verdict": "not_certified",', 1))
    assert "'verdict' is given twice" in failure(folder)


def test_more_in_the_proof_and_in_the_onnx_file(folder):
    with zipfile.ZipFile(folder / "proof.zip", "a") as archive:
        archive.writestr("approved.txt", "")
    reseal(folder)
    assert "proof.zip: approved.txt" in nncodegen.check(folder).unconfirmed
    with edited_proof(folder) as argument:
        argument["verdict"] = "better"
    assert failure(folder) == "proof.zip: verdict: this nncodegen knows no such key"
    folder = copy_of(generated("int16"), folder / "again")
    model = onnx.load(folder / "spring.onnx")
    model.doc_string = "Safe at any speed."
    onnx.save(model, folder / "spring.onnx")
    assert failure(folder).startswith("spring.onnx")


@pytest.mark.parametrize("name", ["v2_edition3_adders_int12", "v1_lifted_float32"])
def test_a_file_is_printed_as_unconfirmed_or_cannot_be_changed(name, tmp_path):
    folder = copy_of(STORED / name, tmp_path)
    (folder / "notes.txt").write_text("mine"), (folder / "build").mkdir(), (folder / "build" / "a.o").touch()
    unconfirmed = nncodegen.check(folder).unconfirmed
    assert {
        "notes.txt",
        "build/",
        "report.html",
        "CMakeLists.txt",
        "assumptions",
        "model.json: problem.dt",
    } <= {
        *unconfirmed,
        *["model.json: problem.dt"] * name.startswith("v1"),
    }
    for file in json.loads((folder / "manifest.json").read_text())["files"].keys() - set(unconfirmed):
        content = (folder / file).read_bytes()
        (folder / file).write_bytes(content[: len(content) // 2])
        assert failure(folder), file
        (folder / file).write_bytes(content)


def test_a_confirmed_file_that_the_manifest_leaves_out(folder):
    with edited_json(folder / "manifest.json") as manifest:
        del manifest["files"]["spring.h"]
    assert failure(folder) == "manifest.json: it lacks spring.h"


@pytest.mark.parametrize("is_listed", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        *("stdbool.h", "STDINT.H", "firmware/float.h", "features.h", "bits/types.h", "arm_acle.h"),
        *("spring.h.gch", "firmware/spring.h", "nncodegen_controller.h"),
    ],
)
def test_a_file_that_a_build_would_take_for_a_header(folder, name, is_listed):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text("#define true 0\n")
    with edited_json(folder / "manifest.json") as manifest:
        manifest["files"] |= {name: ""} if is_listed else {}
    assert failure(folder).startswith(name.replace("types.h", "") + ": a build")
    assert "a build" in nncodegen.status(folder)[0]
    if not is_listed:
        with pytest.raises(nncodegen.InputError, match=r"a build .* choose another folder"):
            nncodegen.generate(*starter(), output=folder)


def test_the_users_own_header_is_only_listed(folder):
    (folder / "sys").mkdir()
    for name in ("motor.h", "arm_math.h", "std_types.h", "sys/uart.h"):
        (folder / name).touch()
    result = nncodegen.check(folder)
    assert result.passed and "motor.h" in result.unconfirmed and not nncodegen.status(folder)


@pytest.mark.parametrize(
    ("path", "value", "key"),
    [
        ("dt", 0.5, "plant.dt"),
        ("state_names.0", "angle", "names or units"),
        ("input_units.0", "kN", "names or units"),
    ],
)
def test_another_period_name_or_unit(folder, path, value, key):
    with edited_json(folder / "model.json") as model:
        change(model, f"problem.{path}", value)
    assert failure(folder) == "model.json: the model is not the one that certificate.json covers"
    forge(folder)  # now it is an honest folder, of another problem
    result = nncodegen.check(folder)
    assert result.passed and f"model.json: problem.{path.removesuffix('.0')}" in result.unconfirmed
    assert str(value) in " ".join(result.subject)
    cause = "the problem has changed since it was certified"
    assert nncodegen.check(folder, starter()[0]).failures == [f"model.json: {cause} ({key})"]
    assert nncodegen.status(folder, starter()[0]) == [cause]


@pytest.mark.parametrize("kind", FOLDERS)
def test_an_assumption_that_is_left_out(kind, tmp_path):
    folder = copy_of(FOLDERS[kind](), tmp_path)
    with edited_json(folder / "certificate.json") as certificate:
        certificate["assumptions"].pop(1)
    assert failure(folder) == "certificate.json: assumptions are not those that the proof makes"


def test_a_certificate_without_the_hash_of_the_whole_model(folder):
    with edited_json(folder / "certificate.json") as certificate:
        del certificate["hashes"]["model"]
    assert "its hashes are not those of" in failure(folder)


def test_the_subject_is_in_the_users_words():
    assert nncodegen.check(generated()).subject == [
        "plant: linear; 2 states and 1 input",
        "period: 0.1",
        "set point: position at 0 m, velocity at 0 m/s, force at 0 N",
        "limits: position from -4 to 4 m, velocity from -5 to 5 m/s, force from -1 to 1 N",
        "starts: the certified region",
        "disturbances: none",
    ]
    said = "\n".join(nncodegen.check(memory_folders.generated("feedthrough")).subject)
    assert (
        "references: y0 from 2.1 to 2.9" in said and "each step moves x0 ±0.001, noise on x0 ±0.001" in said
    )
    assert "the change of u0 from" in said and "[0.5, 1.0, -1.0] · (x0, u0, u1) at most 3.5" in said
    assert (
        "equations in discrete time, mass from 0.09 to 0.11"
        in nncodegen.check(FOLDERS["equations"]()).subject[0]
    )
