"""A program written against an earlier release keeps working. stored/interface.json has what was released."""

import inspect
import json
import subprocess
import sys
from dataclasses import fields, is_dataclass
from importlib import import_module
from pathlib import Path
from typing import get_args

import pytest
import typer
from built_folders import starter
from pydantic import BaseModel

import nncodegen
from nncodegen.cli.commands import app
from nncodegen.readers.schema import ProblemFile

RELEASED = json.loads((Path(__file__).parent / "stored" / "interface.json").read_text())


@pytest.mark.parametrize("verb", RELEASED["verbs"])
def test_every_keyword_keeps_its_default(verb):
    parameters = inspect.signature(getattr(nncodegen, verb)).parameters
    now = {
        name: "required" if each.default is each.empty else repr(each.default)
        for name, each in parameters.items()
    }
    assert now.items() >= RELEASED["verbs"][verb].items()


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_every_flag_keeps_its_default(command):
    parameters = typer.main.get_command(app).commands[command].params
    now = {"/".join(each.opts): "required" if each.required else str(each.default) for each in parameters}
    assert now.items() >= RELEASED["flags"][command].items()


@pytest.mark.parametrize("verb", RELEASED["positional"])
def test_every_positional_argument_keeps_its_place(verb):
    parameters = inspect.signature(getattr(nncodegen, verb)).parameters.values()
    now = [each.name for each in parameters if each.kind == each.POSITIONAL_OR_KEYWORD]
    assert now[: len(RELEASED["positional"][verb])] == RELEASED["positional"][verb]


def key_paths(annotation):
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return [path for part in get_args(annotation) for path in key_paths(part)]
    parts = annotation.model_fields.items()
    return [
        path
        for key, part in parts
        for path in (key, *(f"{key}.{each}" for each in key_paths(part.annotation)))
    ]


@pytest.mark.parametrize("name", RELEASED["fields"])
def test_every_class_keeps_its_fields_and_members(name):
    module, _, last = name.rpartition(".")
    kind, released = getattr(import_module(module), last), RELEASED["fields"][name]
    if is_dataclass(kind):
        assert [each.name for each in fields(kind)][: len(released)] == released
    else:
        assert set(key_paths(kind)) >= set(released)
    assert set(dir(kind)) >= set(RELEASED["members"].get(name, ()))


def test_every_key_of_a_problem_file_stays():
    assert set(key_paths(ProblemFile)) >= set(RELEASED["problem_keys"]["keys"])


@pytest.mark.parametrize("keyword", RELEASED["values"])
def test_every_value_of_a_keyword_is_still_taken(keyword, tmp_path):
    """Options are judged before the problem is read, so only an unknown value is blamed in place of the file."""

    def blamed(value):
        missing, needs = tmp_path / "missing.toml", {"format": "int16", "verilog": "pipelined"}
        with pytest.raises((nncodegen.InputError, nncodegen.ToolError)) as error:
            if keyword in ("quantity", "over", "engine"):
                nncodegen.bound(**{"quantity": "error", keyword: value}, problem=missing, network=missing)
            else:
                options = needs if keyword in ("verilog", "simulator", "fpga", "dsp", "hls") else {}
                nncodegen.build(missing, output=tmp_path, **options | {keyword: value})
        return error.type is nncodegen.InputError and error.value.source != str(missing)

    assert not any(map(blamed, RELEASED["values"][keyword]))
    assert RELEASED["values"][keyword] == [True] or blamed("unheard of")


def test_every_export_can_be_imported_where_it_was_and_the_verbs_stay_verbs():
    imports = "\n".join(
        f"from {module} import {', '.join(names)}" for module, names in RELEASED["exports"].items()
    )
    script = f"""
import inspect, sys, types, nncodegen
assert "numpy" not in sys.modules and type(nncodegen) is types.ModuleType
import nncodegen.certify.certificate
{imports}
assert nncodegen.certify.certificate.Certificate is nncodegen.certify.Certificate is nncodegen.Certificate
assert all(map(inspect.isfunction, (nncodegen.certify, nncodegen.check, nncodegen.train)))
print(nncodegen.certify(*{[str(path) for path in starter()]!r}).verdict)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert done.stdout == "exponentially_stable\n", done.stderr
