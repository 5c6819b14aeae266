"""The C gives the model's bits under every compiler, flag and kernel, or refuses to compile."""

import platform
import subprocess
import sys

import numpy as np
import pytest
from generated_c import WARNINGS, run_on_host, write_sources
from small_controllers import hard_states, small_program

from nncodegen import arithmetic

PLAIN = "-DLOOP_PLAIN_C"
X86 = platform.machine() in ("x86_64", "AMD64")
NATIVE = "-march=native" if X86 else "-mcpu=native"
LEVELS = ["", "-O1", "-O2", "-O3", "-Os"]
CRAMPED = "-Og -fno-omit-frame-pointer -ffixed-r9"
LOOSE = [
    f"-O2 -ffp-contract=fast {NATIVE}",
    f"-Ofast -flto {NATIVE}",
    f"-Ofast -flto {NATIVE} {PLAIN}",
    "-O2 -ffinite-math-only -fassociative-math -fno-signed-zeros -fno-trapping-math -freciprocal-math",
]
SANITIZED = "-O1 -fsanitize=address,undefined,integer -fno-sanitize=unsigned-integer-overflow"
HOST_CASES = [
    *((format, flags) for format in ("float32", "int16") for flags in [*LEVELS, f"-O2 -std=c99 {PLAIN}"]),
    *(("float32", flags) for flags in LOOSE),
    *(("float64", flags) for flags in ["", *LOOSE[1:3]]),
    *(("int32", flags) for flags in ["", f"-O3 {NATIVE}", f"-Os {PLAIN}"]),
]


def assert_same_bits(program, states, inputs, status, inside, self_test):
    expected, expected_status = program.evaluate(states)
    assert np.ascontiguousarray(inputs).tobytes() == expected.tobytes()
    assert (status == expected_status).all()
    assert (inside == program.in_region(states)).all()
    assert 0 < inside.sum() < len(states)
    assert self_test == 0


def check_on_host(program, command, folder):
    states = hard_states(program, 500)
    assert_same_bits(program, states, *run_on_host(program, write_sources(program, folder), command, states))


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize(("format", "flags"), HOST_CASES)
def test_host(tool, tmp_path, compiler, format, flags):
    check_on_host(small_program(format, "hexagon"), [tool(compiler), *flags.split()], tmp_path)


@pytest.mark.parametrize("format", ["float32", "int16"])
@pytest.mark.parametrize(("hidden", "states"), [((), 1), ((1,), 2), ((45, 3, 9), 4)])
def test_shapes(tool, tmp_path, format, hidden, states):
    check_on_host(small_program(format, "box", hidden, states), [tool("gcc"), "-O1"], tmp_path)


@pytest.mark.parametrize("format", arithmetic.FORMATS)
@pytest.mark.parametrize("kernel", ["", PLAIN])
def test_sanitizers_stay_silent(tool, tmp_path, format, kernel):
    check_on_host(
        small_program(format, "pyramid"), [tool("clang"), *f"{SANITIZED} {kernel}".split()], tmp_path
    )


@pytest.mark.skipif(not X86, reason="needs an x87 unit")
def test_excess_precision_is_defeated_in_float32(tool, tmp_path):
    check_on_host(small_program("float32"), [tool("gcc"), "-Ofast", "-mfpmath=387"], tmp_path)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        pytest.param("-mfpmath=387", "x87", marks=pytest.mark.skipif(not X86, reason="needs an x87 unit")),
        ("-fsingle-precision-constant", "needs_double_constants"),
    ],
)
def test_float64_refuses_what_it_cannot_defeat(tool, tmp_path, flag, message):
    source = write_sources(small_program("float64"), tmp_path)
    result = subprocess.run([tool("gcc"), flag, "-fsyntax-only", source], capture_output=True, text=True)
    assert result.returncode != 0
    assert message in result.stderr


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize(
    ("core", "format", "flags"),
    [
        *(("m4f", format, flags) for format in ("float32", "int16") for flags in [*LEVELS, f"-O3 {PLAIN}"]),
        *(("m0", "int16", flags) for flags in [*LEVELS, f"-Os {PLAIN}"]),
        ("m4f", "float32", "-Ofast"),
        *(
            (core, format, CRAMPED)
            for core, format in [("m4f", "float32"), ("m4f", "int16"), ("m0", "int16")]
        ),
        ("m4f", "float64", "-Ofast"),
        ("m4f", "int32", "-O2"),
        ("m0", "float32", "-O2"),
        ("m0", "int32", "-Os"),
    ],
)
def test_cortex_m(tool, tmp_path, compiler, core, format, flags):
    """The image is linked without a C library, so a call to memcpy or memset would not link."""
    pytest.importorskip("unicorn")
    import cortex_m

    tool("arm-none-eabi-gcc"), tool(compiler)
    program = small_program(format, "hexagon")
    entries = ["loop_step", "loop_in_region", "loop_self_test"]
    sources = [write_sources(program, tmp_path)]
    image = cortex_m.build_image(
        sources, core, compiler, [*flags.split(), *WARNINGS], tmp_path / "image", entries
    )
    board, states = cortex_m.Emulator(image, core), hard_states(program, 25)
    inputs, status = board.apply("loop_step", states, 2)
    inside = board.apply("loop_in_region", states, 2)[1]
    assert_same_bits(program, states, inputs, status, inside, board.call("loop_self_test"))


@pytest.mark.parametrize("format", ["float32", "float64"])
def test_neon_passes_the_self_test(tmp_path, format):
    """Built by the recent clang in the ziglang package, with every licence to change the arithmetic."""
    unicorn = pytest.importorskip("unicorn")
    pytest.importorskip("ziglang")
    from elftools.elf.elffile import ELFFile

    zig, source = [sys.executable, "-m", "ziglang"], write_sources(small_program(format, "hexagon"), tmp_path)
    flags = ["-target", "aarch64-freestanding", "-O3", "-ffast-math", "-fno-stack-protector", *WARNINGS]
    subprocess.run([*zig, "cc", *flags, "-c", source, "-o", tmp_path / "loop.o"], check=True)
    subprocess.run(
        [*zig, "ld.lld", "-e", "loop_self_test", "loop.o", "-o", "image"], cwd=tmp_path, check=True
    )
    cpu, registers = unicorn.Uc(unicorn.UC_ARCH_ARM64, unicorn.UC_MODE_ARM), unicorn.arm64_const
    cpu.mem_map(0, 1 << 22)
    with (tmp_path / "image").open("rb") as file:
        elf = ELFFile(file)
        for segment in elf.iter_segments("PT_LOAD"):
            cpu.mem_write(segment["p_vaddr"], segment.data())
    for register, value in (("SP", 1 << 22), ("LR", 0x100), ("X0", 99)):
        cpu.reg_write(getattr(registers, f"UC_ARM64_REG_{register}"), value)
    cpu.emu_start(elf["e_entry"], 0x100, count=10**7)
    assert cpu.reg_read(registers.UC_ARM64_REG_W0) == 0
