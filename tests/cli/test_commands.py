"""The command line: what it prints where, and how it exits."""

import inspect
import json
import shlex
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from built_folders import copy_of, generated, linear_network, starter

import nncodegen
from nncodegen.cli import main
from nncodegen.cli.commands import app
from nncodegen.cli.summary import bracket_json
from nncodegen.emit import network_to_onnx
from nncodegen.verify.query import Bracket


@pytest.fixture
def run(monkeypatch, capfd, tmp_path):
    """Runs a command in this process. PROBLEM and NETWORK stand for the starter's files."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def run(command):
        files = dict(zip(("PROBLEM", "NETWORK"), map(str, starter()), strict=True))
        monkeypatch.setattr(
            sys, "argv", ["nncodegen", *(files.get(word, word) for word in shlex.split(command))]
        )
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capfd.readouterr()

    return run


def test_the_command_that_init_suggests_builds(run, tmp_path, tool):
    code, out, _ = run("init 'my plant'")
    assert code == 0
    code, out, err = run(f"{out.split('next: nncodegen ')[1]} --evaluations 1000 --cc {tool('gcc')}")
    assert code == 0
    assert out.startswith("controller: exponentially stable\n")
    assert "closed loops" in err
    assert run("status out")[:2] == (0, "out: certified and up to date\n")
    assert run("status out --format int16")[0] == 1


def test_json_stands_alone_on_standard_output(run):
    code, out, err = run("certify PROBLEM --network NETWORK --norm 1 --format int32 --cross-check --json")
    certificate = json.loads(out)
    assert (code, certificate["norm"], certificate["implementation"]["format"]) == (0, "1", "int32")
    assert certificate["cross_check"]["agrees"]
    assert err
    code, out, err = run("bound network-gain PROBLEM --network NETWORK --engine scip --json --quiet")
    assert (code, list(json.loads(out)), err) == (0, ["lower", "upper", "witness"], "")


def test_every_command_takes_quiet(run):
    assert {command.callback.__name__ for command in app.registered_commands} == {
        command.callback.__name__
        for command in app.registered_commands
        if "quiet" in inspect.signature(command.callback).parameters
    }
    code, out, err = run(f"check {generated()} --quiet")
    assert (code, err) == (0, "") and "ok:" not in out and "the check passed" in out
    assert run(f"status {generated()} -q")[0] == run("init -q")[0] == 0


def test_an_infinite_bound_is_null():
    assert bracket_json(Bracket(1.0, np.inf, np.ones(1))) == '{"lower": 1.0, "upper": null, "witness": [1.0]}'
    assert set(json.loads(bracket_json(Bracket(-np.inf, np.inf, np.full(1, np.nan)))).values()) == {None}


def test_a_time_limit_ends_in_an_honest_bound(run, examples):
    files = shlex.join(
        [str(examples / "oscillator_b.toml"), "--network", str(examples / "oscillator_b.onnx")]
    )
    code, out, err = run(f"bound error {files} --time-limit 0.001 --json")
    exact = json.loads(run(f"bound error {files} --gap 0.1 --json")[1])
    assert code == 0
    assert "stopped before" in err
    assert (json.loads(out)["upper"] or np.inf) >= exact["lower"]


def test_an_uncertified_network_exits_with_1_and_says_what_to_try(run, tmp_path):
    (tmp_path / "bad.onnx").write_bytes(network_to_onnx(linear_network([[3, 3]])))
    code, out, _ = run("certify PROBLEM --network bad.onnx --guard never")
    assert code == 1
    assert all(part in out for part in ("spring: not certified", "failed", "\n  - "))


def test_a_changed_constant_exits_with_1(run, tmp_path, tool):
    source = copy_of(generated("int16"), tmp_path) / "spring.c"
    weight = abs(
        json.loads((source.parent / "model.json").read_text())["program"]["layers"][0]["weight"][0][0]
    )
    source.write_text(source.read_text().replace(str(weight), str(weight - 1), 1))
    code, out, _ = run(f"simulate out --evaluations 1000 --json --cc {tool('gcc')}")
    assert code == 1
    assert json.loads(out)["mismatches"] > 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("build PROBLEM --network NETWORK -o out --max-error 0.1", "leave out --network"),
        ("build missing.toml --network NETWORK -o out", "missing.toml"),
        ("build PROBLEM --network missing.onnx -o out", "missing.onnx"),
        ("build PROBLEM --network NETWORK -o out --format int7", "'int7' is not one of"),
        ("build PROBLEM --network NETWORK -o out --cc no-such-cc", "'no-such-cc' was not found"),
        ("build PROBLEM --network NETWORK -o out --target avr", "'avr' is not one of cortex-m0"),
        ('build PROBLEM --network NETWORK -o out --cflags "\'"', "cflags"),
        ("build PROBLEM --network NETWORK -o out --evaluations 0", "at least 1"),
        ("certify PROBLEM --network NETWORK --time-limit nan", "positive number of seconds"),
        ("certify PROBLEM --network NETWORK --norm 2 --json", "'2' is not one of 1, inf"),
        ("bound error PROBLEM", "needs one"),
        ("bound gain PROBLEM", "'gain' is not one of"),
        ("bound mpc-gain PROBLEM --over all", "'all' is not one of"),
        ("bound mpc-gain PROBLEM --gap -1", "gap"),
        ("simulate out", "not an output folder"),
        ("simulate out --port a --target rv32", "exclude each other"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, tmp_path, command, message):
    code, out, err = run(command)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not (tmp_path / "out").exists()


def test_version_and_help_import_nothing_heavy():
    for option in ("--version", "--help"):
        command = [sys.executable, "-X", "importtime", "-m", "nncodegen", option]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert (f"nncodegen {nncodegen.__version__}" if option == "--version" else "simulate") in done.stdout
        assert "numpy" not in done.stderr


def test_ctrl_c_exits_with_130_and_writes_nothing(tmp_path, examples):
    inputs = [examples / "oscillator_f.toml", "--network", examples / "oscillator_f.onnx"]
    command = [sys.executable, "-m", "nncodegen", "generate", *inputs, "-o", tmp_path / "out"]
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits an ignored one
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed) as process:
        process.stderr.readline()
        process.send_signal(signal.SIGINT)
        rest = process.communicate(timeout=120)[1]
    assert process.returncode == 130
    assert rest.endswith("interrupted\n")
    assert not (tmp_path / "out").exists()


def test_a_bug_of_ours_is_named_with_no_traceback_and_its_own_status(run, monkeypatch):
    monkeypatch.setattr("nncodegen.pipeline.proving.load_controller", lambda *_: [][0])
    status, _, error = run("certify PROBLEM --network NETWORK -q")
    assert status == 70 and "IndexError in pipeline/proving.py, line" in error and "Traceback" not in error


def test_check_says_what_it_proved_things_of_and_holds_that_against_the_inputs(run, tmp_path):
    folder = shlex.quote(str(generated()))
    status, printed, _ = run(f"check {folder} --problem PROBLEM --network NETWORK")
    assert (
        status == 0
        and "proved of the period: 0.1" in printed
        and "ok: The proof is about the given" in printed
    )
    (tmp_path / "other.toml").write_text(starter()[0].read_text().replace("[1.0]", "[2.0]"))
    status, printed, _ = run(f"check {folder} --problem other.toml")
    assert (
        status == 1
        and "has changed since it was certified (constraints)" in printed
        and "proved of" not in printed
    )
    assert run(f"check {folder} --problem missing.toml")[0] == 2


@pytest.mark.parametrize(
    ("name", "faults"),
    [
        ("v1_lifted_float32", []),
        ("v1_error_route_int16", ["-ffast-math"]),
        ("v2_edition3_flash_memory_float32", ["64 kB"]),
        ("v2_edition3_adders_int12", ["-ffast-math", "64 kB"]),
        ("v2_edition4_memory_int16", []),
    ],
)
def test_status_warns_of_older_code_and_still_passes_it(run, name, faults):
    status, printed, _ = run(f"status {shlex.quote(str(Path(__file__).parent.parent / 'stored' / name))}")
    *warnings, verdict = printed.splitlines()
    assert status == 0 and verdict.endswith("up to date")
    assert all(fault in line and "warning" in line for fault, line in zip(faults, warnings, strict=True))
