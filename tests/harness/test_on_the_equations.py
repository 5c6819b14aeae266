"""Where only a linearisation is proved, every output says so, and a run that fails from a start fails the build."""

import json
import shutil

import pytest
from built_folders import linear_network
from command_line import command
from stored_proofs import edited_json, failure

from nncodegen.emit import network_to_onnx


def build(folder, equation, start=None, **plant):
    """One state under u = -x. Gives the exit status, the lines printed and the harness's record."""
    tables = {
        "name": "tank",
        "plant": {
            "time": "continuous",
            "dt": 0.2,
            "equations": [equation],
            "state_names": "level",
            "input_names": "flow",
        }
        | plant,
        "constraints": {"x_min": -2, "x_max": 2, "u_min": -3, "u_max": 3},
        "mpc": {"horizon": 3, "Q": 1, "R": 1},
    } | ({"start": {"x_min": -start, "x_max": start}} if start else {})
    (folder / "tank.json").write_text(json.dumps(tables))
    (folder / "tank.onnx").write_bytes(network_to_onnx(linear_network(-1.0)))
    given = [folder / "tank.json", "--network", folder / "tank.onnx", "--evaluations", 200]
    status, out, _ = command("build", *given, "-o", folder / "out")
    return status, out.splitlines(), json.loads((folder / "out" / "harness.json").read_text())


@pytest.mark.parametrize(
    ("equation", "fault"),
    [
        ("flow + level^3", "break a limit"),
        ("flow + 1.5 * level^3 / (1 + level^4 / 3)", "do not settle"),
        ("flow + 0.1 * sign(level)", "do not settle"),
    ],
)
def test_a_run_that_fails_from_a_start_fails_the_build(equation, fault, tmp_path):
    status, lines, record = build(tmp_path, equation, start=1.2)
    assert (
        status == 1 and lines[0].startswith("tank: FAILED: ") and f"runs on the equations {fault}" in lines[0]
    )
    assert not any("stable" in line or "passed" in line for line in lines) and not record["passed"]
    assert "From the start (level = " in "".join(lines)
    assert not {"tank.c", "certificate.json"} & {path.name for path in (tmp_path / "out").iterdir()}
    assert "Failed: on its equations" in next((tmp_path / "out").glob("*.html")).read_text()


@pytest.mark.parametrize("start", [None, 0.5])
def test_other_failed_runs_are_counted_in_the_first_lines(start, tmp_path):
    status, lines, record = build(tmp_path, "flow + level^3", start)
    left = record["on_nonlinear_plant"]["left_limits"]
    assert status == 0 and "linearisation only" in lines[0] and left > 0
    assert lines[1].startswith(f"  warning: of 200 runs on the equations, {left} break a limit")


def test_a_slow_way_and_an_equilibrium_that_moves_with_a_parameter_are_no_failures(tmp_path):
    status, lines, _ = build(
        tmp_path, "flow / (1 + 12 * level^2) + leak", 0.8, parameters={"leak": [-0.01, 0.01]}
    )
    assert status == 0 and "do not settle" in lines[1]


def test_the_header_and_the_certificate_say_it_and_a_forger_cannot_unsay_it(tmp_path):
    status, lines, _ = build(tmp_path, "flow - level^3", start=1.2)
    assert status == 0 and "warning" not in lines[1]
    assert "Only the linearisation" in (tmp_path / "out" / "tank.h").read_text()
    for name, forge in {
        "false": lambda stored: stored.update(linearised=False),
        "gone": lambda stored: stored.pop("linearised"),
    }.items():
        folder = shutil.copytree(tmp_path / "out", tmp_path / name)
        with edited_json(folder / "certificate.json") as certificate:
            forge(certificate)
        assert "linearised is not" in failure(folder)
