"""A program written against an earlier release keeps working. stored/interface.json has what was released."""

import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from built_folders import starter

import nncodegen
from nncodegen.cli.commands import app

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
