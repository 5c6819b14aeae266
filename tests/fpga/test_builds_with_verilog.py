"""The verbs with Verilog: what they write, run and refuse."""

import hashlib
import json
import shutil

import pytest
from built_folders import copy_of, generated, linear_network, scalar_problem, starter

import nncodegen
from nncodegen.cli import summary
from nncodegen.fpga import synthesis
from nncodegen.pipeline import shipping

SUBJECT = scalar_problem(), linear_network(-0.8)
SOURCE = "rtl/scalar_step.v"
QUICK = {"format": "int12", "verilog": "folded", "multipliers": 2, "evaluations": 100}


@pytest.fixture(scope="module")
def built(tmp_path_factory, tool):
    for name in ("iverilog", "yosys", "nextpnr-ice40"):
        tool(name)
    folder = tmp_path_factory.mktemp("built") / "out"
    return nncodegen.build(*SUBJECT, output=folder, simulator="iverilog", hls=True, **QUICK)


@pytest.fixture
def hide(monkeypatch):
    """Makes programs seem not to be installed."""
    which = shutil.which
    return lambda *names: monkeypatch.setattr(
        shutil, "which", lambda name: None if name in names else which(name)
    )


def test_a_build_simulates_synthesises_and_reports(built):
    run = built.harness.on_rtl
    assert built.ok and run.evaluations >= 100 and run.mismatches == 0
    assert {"same_as_c", "stream", "test_bench", "convergence"} <= {
        each.name for each in run.checks if each.holds
    }
    chip = run.synthesis
    assert chip.netlist.holds and chip.dsp_blocks == 2 and chip.notes == []
    assert chip.logic_cells > chip.luts > 0 and chip.clock_mhz > 0
    assert json.loads((built.folder / "harness.json").read_text())["on_rtl"]["latency"] == run.latency
    report, printed = (built.folder / "report.html").read_text(), "\n".join(summary.of_output(built))
    for figure in (f"{chip.luts} LUTs", f"{chip.clock_mhz:.1f} MHz", f"{run.latency} clocks"):
        assert figure in report and figure in printed
    assert "#pragma HLS" in (built.folder / "scalar.c").read_text()


def test_the_certificate_and_the_hashes_cover_the_verilog(built):
    source = (built.folder / SOURCE).read_text()
    assert all(digest in source for digest in built.certificate.hashes.values())
    assert hashlib.sha256(source.encode()).hexdigest() in (built.folder / "report.html").read_text()
    assert nncodegen.status(built.folder, format="int12") == []


def test_verilator_agrees(built, tool):
    tool("verilator")
    run = nncodegen.simulate(built.folder, verilog=True, simulator="verilator", evaluations=300)
    assert run.passed and run.simulator.startswith("Verilator") and run.synthesis is None


@pytest.mark.parametrize(
    ("old", "new", "failing"),
    [("u0 <= value", "u0 <= -1 ^ value", "same_as_c"), ("(done && !out_ready)", "1'b0", "stream")],
)
def test_edited_verilog_is_stale_and_fails(built, tmp_path, old, new, failing):
    folder = copy_of(built.folder, tmp_path)
    (folder / SOURCE).write_text((folder / SOURCE).read_text().replace(old, new))
    assert SOURCE in nncodegen.status(folder)[0]
    run = nncodegen.simulate(folder, verilog=True, simulator="iverilog", evaluations=20, time_limit=1)
    assert not run.passed and run.edited_files == [SOURCE]
    assert {failing, "test_bench"} <= {check.name for check in run.checks if check.holds is False}


def test_verilog_that_fails_ships_nothing(built, tmp_path, monkeypatch):
    emit = shipping.emit_verilog

    def faulty(*arguments):
        rtl = emit(*arguments)
        rtl.files[SOURCE] = rtl.files[SOURCE].replace("out_status = clamped", "out_status = 1'b0")
        return rtl

    monkeypatch.setattr(shipping, "emit_verilog", faulty)
    output = nncodegen.build(*SUBJECT, output=copy_of(built.folder, tmp_path), simulator="iverilog", **QUICK)
    assert not output.ok and output.harness.on_rtl.mismatches
    assert {path.name for path in output.folder.iterdir()} == {
        "harness.json",
        "report.html",
        "manifest.json",
        "last-certified-network.onnx",
    }


def test_a_missing_tool_is_named(built, tmp_path, hide):
    hide("yosys")
    run = nncodegen.simulate(built.folder, verilog=True, simulator="iverilog", fpga="hx8k", evaluations=20)
    assert run.passed and run.synthesis.luts is None and "apt install yosys" in run.synthesis.notes[0]
    hide("iverilog", "verilator")
    with pytest.raises(nncodegen.ToolError, match=r"apt install verilator.*apt install iverilog"):
        nncodegen.build(*SUBJECT, output=tmp_path, **QUICK)
    output = nncodegen.generate(*SUBJECT, output=tmp_path, format="int10", verilog="pipelined")
    assert SOURCE in output.files and "generated but not run" in (tmp_path / "report.html").read_text()


def test_a_design_that_is_too_large_says_what_it_lacks():
    with pytest.raises(nncodegen.ToolError, match="needs 9 DSP blocks of its 8"):
        synthesis._check_fit({"luts": 5280, "flip_flops": 1, "ram_blocks": 30, "dsp_blocks": 9}, "up5k")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"verilog": "folded"}, "needs fixed point"),
        ({"hls": True}, "needs fixed point"),
        ({"format": "int33"}, "int8 to int31"),
        ({"format": "int16", "verilog": "serial"}, "not one of pipelined, folded"),
        ({"format": "int16", "verilog": "pipelined", "multipliers": 2}, "only with --verilog folded"),
        ({"format": "int16", "verilog": "folded", "multipliers": 0}, "at least 1"),
        ({"format": "int16", "verilog": "folded", "fpga": "ecp5"}, "not one of up5k"),
        ({"format": "int16", "verilog": "folded", "simulator": "xsim"}, "not one of verilator"),
        ({"format": "int16", "fpga": "up5k"}, "needs --verilog"),
        ({"format": "shortest"}, "needs --final-box"),
        ({"final_box": 0.1}, "needs --format shortest"),
        ({"format": "shortest", "final_box": "0.1,x"}, "not a list of numbers"),
        ({"format": "shortest", "final_box": [1, 1, 1]}, "one for each of the 2 states"),
        ({"format": "shortest", "final_box": "nan"}, "must be positive"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(options, message, tmp_path):
    with pytest.raises(nncodegen.InputError, match=message):
        nncodegen.build(*starter(), output=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_folder_without_verilog_cannot_simulate_it(tool):
    tool("iverilog")
    with pytest.raises(nncodegen.InputError, match="holds no Verilog"):
        nncodegen.simulate(generated(), verilog=True, simulator="iverilog")
