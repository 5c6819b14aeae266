"""The emitted Verilog against the Program, on controllers that need no proof."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from generated_c import stand_in_certificate
from small_controllers import domain_of, hard_states, random_controller, small_program

from nncodegen.arithmetic.lowering import lower
from nncodegen.emit import emit_verilog
from nncodegen.fpga import simulator
from nncodegen.fpga.simulator import Bench, BenchError
from nncodegen.harness.compiler import write_sources
from nncodegen.model import Controller, Layer, Network
from nncodegen.trusted.sources.verilog_wires import Wire


def written(program, multipliers, folder):
    is_dsp = multipliers == "dsp"
    rtl = emit_verilog(program, stand_in_certificate(program), None if is_dsp else multipliers, is_dsp)
    write_sources(rtl.files, folder)
    return rtl


def assert_same_bits_and_clean(program, multipliers, folder, tool, states):
    tool("iverilog")
    design = written(program, multipliers, folder).design
    lint = [tool("verilator"), "--lint-only", "-Wall", design.source]
    linted = subprocess.run(lint, cwd=folder, capture_output=True, text=True)
    assert (linted.returncode, linted.stderr) == (0, "")
    with Bench.compiled("iverilog", design, folder).serving(program) as stream:
        inputs, status = stream.step(states)
    expected, expected_status = program.evaluate(states)
    assert np.array_equal(inputs, expected)
    assert np.array_equal(status, expected_status)
    assert stream.stalls and stream.resets


@pytest.mark.parametrize(
    ("format", "inputs", "hidden", "multipliers"),
    [
        ("int16", "box", (7, 5), "dsp"),
        ("int16", "box", (7, 5), 1),
        ("int8", "box", (7, 5), None),
        ("int9", "box", (7, 5), 3),
        ("int21", "box", (3, 2, 3), 2),
        ("int32", "box", (4, 3), None),
        ("int32", "box", (7, 5), "dsp"),
        ("int32", "box", (7, 5), 99),
        ("int12", "box", (), None),
        ("int12", "box", (), 2),
        ("int16", "hexagon", (4,), None),
        ("int16", "hexagon", (4,), 3),
        ("int24", "pyramid", (4,), "dsp"),
        ("int24", "pyramid", (4,), 2),
    ],
)
def test_the_verilog_gives_the_models_bits(format, inputs, hidden, multipliers, tmp_path, tool):
    program = small_program(format, inputs, hidden)
    assert_same_bits_and_clean(program, multipliers, tmp_path, tool, hard_states(program, 30))


@pytest.mark.parametrize("multipliers", [None, 2])
def test_every_input_pattern_of_a_short_word(multipliers, tmp_path, tool):
    program = small_program("int10", hidden=(3,), states=1)
    states = np.arange(-512, 512, dtype=np.int16)[:, None]
    assert_same_bits_and_clean(program, multipliers, tmp_path, tool, states)


@pytest.mark.parametrize("multipliers", [None, 2])
@pytest.mark.parametrize("odd", ["idle unit", "constant unit", "constant input", "dead layer"])
def test_zero_weights_and_constant_values(odd, multipliers, tmp_path, tool):
    controller = random_controller(hidden=(3,))
    (weight, bias), (last, last_bias) = (
        (each.weight.copy(), each.bias.copy()) for each in controller.network.layers
    )
    if odd == "idle unit":
        last[:, 0] = 0
    elif odd == "constant unit":
        weight[1], bias[1] = 0, 0.5
    elif odd == "constant input":
        last[0] = 0
    else:
        bias[:] = -100
    controller = Controller(controller.problem, Network((Layer(weight, bias), Layer(last, last_bias))))
    program = lower(controller, "int12", domain_of(controller))
    assert_same_bits_and_clean(program, multipliers, tmp_path, tool, hard_states(program, 20))


def test_a_wire_holds_its_range_and_no_more():
    for least in range(-20, 20):
        for upper in range(least + 1, 21):
            wire = Wire("w", least, upper)
            offsets = [2 ** (bits - 1) if least < 0 else 0 for bits in range(1, 8)]
            fits = [least + offset >= 0 and upper + offset < 2 << i for i, offset in enumerate(offsets)]
            assert wire.width == fits.index(True) + 1


def test_more_multipliers_shorten_the_latency_up_to_the_widest_layer(tmp_path):
    program = small_program("int16")
    one, four, many, pipeline = (written(program, count, tmp_path).design for count in (1, 4, 99, "dsp"))
    assert (one.multipliers, four.multipliers) == (1, 4)
    assert many.multipliers == max(layer.weight.shape[1] for layer in program.layers)
    assert pipeline.multipliers == sum(np.count_nonzero(layer.weight) for layer in program.layers)
    assert one.latency > four.latency > pipeline.latency
    assert pipeline.interval == 1


@pytest.mark.parametrize(
    ("multipliers", "old", "new", "cause"),
    [
        ("dsp", "_p0 <= state_0 *", "_p0 <= state_1 *", "differs from the model"),
        ("dsp", "!out_valid || out_ready", "1'b1", "in_ready"),
        ("dsp", "if (advance) begin", "begin", "waiting result changed"),
        ("dsp", "if (rst) valid", "if (rst && $time < 10) valid", "out_valid"),
        ("dsp", "out_valid = valid[", "out_valid = valid[-1 + ", "out_valid"),
        (2, "(done && !out_ready)", "1'b0", "out_valid"),
        (2, "if (start) clamped <= 1'b0", "if (rst) clamped <= 1'b0", "differs from the model"),
        (2, "if (idle) {", "if (1) {", "differs from the model"),
        (2, "<= bank1[read_row]", "<= 'bx", "unknown bits"),
    ],
)
def test_the_bench_finds_a_planted_fault(multipliers, old, new, cause, tmp_path, tool):
    tool("iverilog")
    program = small_program("int16", hidden=(4,))
    rtl = written(program, multipliers, tmp_path)
    assert old in rtl.files[rtl.design.source]
    (tmp_path / rtl.design.source).write_text(rtl.files[rtl.design.source].replace(old, new))
    bench = Bench.compiled("iverilog", rtl.design, tmp_path)
    check = bench.check("bench", "")
    assert check.holds is False and cause in check.detail
    assert subprocess.run(bench.command, cwd=bench.folder, capture_output=True).returncode != 0
    if "differs" not in cause:
        with pytest.raises(BenchError, match=cause), bench.serving(program) as stream:
            stream.step(hard_states(program, 64))


def test_the_bench_runs_as_its_comment_says_and_misses_its_vectors(tmp_path, tool):
    tool("iverilog")
    controller = random_controller(hidden=(3,), name="module")
    names = ('`include "x" */ \\', "verilator lint_off", "θ // synthesis")
    controller = Controller(replace(controller.problem, state_names=names), controller.network)
    rtl = written(lower(controller, "int16", domain_of(controller)), 2, tmp_path)
    command = next(line[2:] for line in rtl.files[rtl.design.bench].splitlines() if "iverilog -o" in line)
    options = {"shell": True, "cwd": tmp_path / "rtl", "capture_output": True, "text": True}
    assert subprocess.run(command, check=True, **options).stdout.startswith("PASS: 256 vectors")
    (tmp_path / "rtl" / "module_step_vectors.hex").unlink()
    failed = subprocess.run(command, **options)
    assert failed.returncode and "FAIL: the vectors are missing" in failed.stdout


def test_a_simulation_that_hangs_is_stopped_and_decides_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(simulator, "SECONDS_ALLOWED", 0.05)
    check = Bench([sys.executable, "-c", "input()"], tmp_path).check("bench", "")
    assert check.holds is None and "no answer" in check.detail


def test_only_a_covered_fixed_point_program_is_emitted():
    with pytest.raises(ValueError, match="does not cover"):
        emit_verilog(small_program("int12", hidden=()), stand_in_certificate(small_program("int16")))
    program = small_program("float32", hidden=())
    with pytest.raises(ValueError, match="fixed-point"):
        emit_verilog(program, stand_in_certificate(program))
