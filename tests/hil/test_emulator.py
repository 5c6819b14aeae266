"""The harness on QEMU. hil/matrix.py runs every compiler and optimisation level."""

import json
import shutil

import pytest
from built_folders import copy_of, generated, starter

import nncodegen
from nncodegen import LinkError, ToolError
from nncodegen.hil import boards, find_toolchain


@pytest.fixture
def installed(tool):
    def need(target):
        tool(boards()[target].emulator[0])
        tool(boards()[target].gcc_names[0])
        return target

    return need


def with_step(folder, body):
    """Replaces the step function by one with this body, in which `original` is the generated one."""
    source = folder / "spring.c"
    renamed = (
        '#include "spring.h"\n#define spring_step original\n' + source.read_text() + "#undef spring_step\n"
    )
    source.write_text(f"{renamed}int spring_step(const int16_t x[], int16_t u[]) {{ {body} }}\n")
    return folder


@pytest.mark.parametrize(
    ("target", "format", "compiler", "flags"),
    [
        ("cortex-m0", "int16", "clang", "-Os"),
        ("cortex-m4f", "float32", "gcc", "-O3"),
        ("rv32", "int32", "gcc", ""),
    ],
)
def test_each_board_gives_the_models_bits(installed, tool, target, format, compiler, flags):
    tool(compiler)
    record = nncodegen.simulate(
        generated(format), target=installed(target), target_cc=compiler, target_cflags=flags, evaluations=300
    )
    assert (record.passed, record.mismatches, record.ram_bytes, record.cycles) == (True, 0, 0, None)
    assert ("clang" in record.compiler) == (compiler == "clang")
    assert record.instructions.median > 20
    if target == "rv32":
        assert record.estimated_cycles is None
    else:
        assert 1.1 < record.estimated_cycles.median / record.instructions.median < 2


@pytest.mark.parametrize("target", boards())
def test_instructions_flash_ram_and_stack_are_measured_exactly(installed, tmp_path, target):
    def measure(nops, words):
        body = f"""
            static volatile int32_t kept[{words}];
            volatile int32_t local[{words}];
            __asm__ volatile(".rept {nops}\\nnop\\n.endr");
            local[0] = kept[0];
            (void)local[0];
            u[0] = 0;
            return 0;"""
        folder = with_step(copy_of(generated("int16"), tmp_path / str(nops)), body)
        return nncodegen.simulate(folder, target=installed(target), evaluations=1, time_limit=1e-3)

    small, large = measure(10, 16), measure(110, 24)
    assert small.mismatches > 0
    assert large.instructions.median == large.instructions.maximum == small.instructions.median + 100
    assert small.instructions.median < 30
    if boards()[target].core:
        assert large.estimated_cycles.maximum == small.estimated_cycles.with_faults + 100 < 150
    assert large.flash_bytes - small.flash_bytes == 200
    assert (small.ram_bytes, large.ram_bytes) == (64, 96)
    assert (small.stack_bytes, large.stack_bytes) == (64, 96)


@pytest.mark.parametrize("target", ["cortex-m0", "rv32"])
def test_a_crash_on_the_board_is_reported_as_a_reset(installed, tmp_path, target):
    body = "if (x[0] < -1000) __builtin_trap(); return original(x, u);"
    with pytest.raises(LinkError, match="was reset"):
        nncodegen.simulate(with_step(copy_of(generated("int16"), tmp_path), body), target=installed(target))


def test_build_puts_the_targets_figures_in_the_report(installed, tmp_path):
    target = installed("cortex-m4f")
    output = nncodegen.build(*starter(), output=tmp_path, format="int16", target=target, evaluations=1000)
    stored = json.loads((tmp_path / "harness.json").read_text())["on_target"]
    assert (output.ok, stored["mismatches"]) == (True, 0)
    assert f"{stored['flash_bytes']:,} bytes" in (tmp_path / "report.html").read_text()
    assert (
        f"{stored['estimated_cycles']['with_faults']:,.0f} with faulty"
        in (tmp_path / "report.html").read_text()
    )
    assert (tmp_path / "firmware" / "hil-cortex-m4f.elf").read_bytes().startswith(b"\x7fELF")


def test_zig_stands_in_for_a_missing_gcc(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    with monkeypatch.context() as patch:
        patch.setattr("nncodegen.harness.compiler.find_spec", lambda name: None)
        with pytest.raises(ToolError, match=r"Install arm-none-eabi-gcc, or `pip install ziglang`"):
            find_toolchain(boards()["cortex-m4f"])
    with pytest.raises(ToolError, match="qemu-system-misc"):
        nncodegen.simulate(generated(), target="rv32")
    pytest.importorskip("ziglang")
    assert "-mcpu=cortex_m4+vfp4d16sp" in find_toolchain(boards()["cortex-m4f"]).compiler
