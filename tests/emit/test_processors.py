"""Each processor and compiler gets a kernel that it can use, with the model's bits and at a fitting cost."""

import re
import subprocess
import sys

import memory_folders
import pytest
from generated_c import WARNINGS, assert_same_bits, run_on_avr, write_sources
from small_controllers import hard_states, odd_program, small_program

from nncodegen.emit import emit_c

PLAIN = "-DLOOP_PLAIN_C"
CRAMPED = "-Og -fno-omit-frame-pointer -ffixed-r9"
RELOCATABLE = "-O2 -fPIC -msingle-pic-base -mpic-register=r9 -fno-omit-frame-pointer"
OTHER_COMPILER = "-Ofast -U__GNUC__ -ffreestanding"
SHAPES = {
    "hexagon": lambda format: small_program(format, "hexagon"),
    "odd": lambda format: odd_program(format, 1),
    "sparse": lambda format: odd_program(format, 2, (5, 3, 7)),
    "large": lambda format: small_program(format, "box", (33, 31)),
}
TUNED = [("m4f", "float32"), ("m4f", "int16"), ("m0", "int16")]
CASES = [
    *(
        (*pair, "gcc", "hexagon", flags)
        for pair in TUNED
        for flags in ("", "-Os", "-Ofast", CRAMPED, RELOCATABLE)
    ),
    *((*pair, "clang", "odd", flags) for pair in TUNED for flags in ("-O1", "-O3", "-Os", CRAMPED)),
    *((*pair, "gcc", shape, "-O2") for pair in TUNED for shape in ("odd", "sparse", "large")),
    *((*pair, compiler, "odd", "-O2 flash") for pair in TUNED for compiler in ("gcc", "clang")),
    ("m4f", "int16", "gcc", "large", RELOCATABLE),
    ("m4f", "int16", "gcc", "odd", f"{RELOCATABLE} flash"),
    ("m4f", "float32", "gcc", "hexagon", f"-O3 {PLAIN}"),
    ("m4f", "float32", "gcc", "odd", OTHER_COMPILER),
    ("m4f", "float32", "gcc", "odd", "-O2 -U__GNUC__ -ffreestanding -ffp-contract=off -DLOOP_ISO_FLOAT"),
    ("m4f", "float64", "gcc", "hexagon", "-Ofast"),
    ("m4f", "int32", "clang", "hexagon", "-O2"),
    ("m7", "float64", "gcc", "sparse", "-Ofast"),
    ("m0", "float32", "gcc", "odd", "-O2"),
    ("m0", "int32", "gcc", "odd", "-Os flash"),
    ("a9", "float32", "gcc", "odd", "-Ofast"),
    ("a9", "int16", "clang", "odd", "-O2"),
    ("r5", "float64", "clang", "odd", "-Ofast"),
    ("arm7", "int16", "gcc", "odd", "-O2"),
    ("arm926", "int16", "gcc", "odd", "-O2"),
    ("arm1176", "int16", "gcc", "odd", "-O2"),
    ("arm1176", "float32", "gcc", "odd", "-O2"),
    ("rv32f", "float32", "gcc", "odd", "-Ofast"),
    ("rv32f", "float32", "clang", "sparse", "-Ofast flash"),
]


@pytest.fixture
def board(tool, tmp_path):
    """The image is linked without a C library, so a call to memcpy or memset would not link."""
    pytest.importorskip("unicorn")
    import emulated

    def load(program, core, compiler="gcc", flags="-O2", entries=("loop_step",)):
        tool(f"{emulated.CORES[core].triple}-gcc"), tool(compiler)
        source = write_sources(program, tmp_path, "flash" if flags.endswith(" flash") else "speed")
        options = [*flags.removesuffix(" flash").split(), *WARNINGS]
        return emulated.Emulator(
            emulated.build_image([source], core, compiler, options, tmp_path / "image", entries), core
        )

    return load


@pytest.mark.parametrize(("core", "format", "compiler", "shape", "flags"), CASES)
def test_the_bits_are_the_models(board, core, format, compiler, shape, flags):
    program = SHAPES[shape](format)
    device = board(program, core, compiler, flags, ["loop_step", "loop_in_region", "loop_self_test"])
    states = hard_states(program, 24)
    inputs, status = device.apply("loop_step", states, 2)
    inside = device.apply("loop_in_region", states, 2)[1]
    assert_same_bits(program, states, inputs, status, inside, device.call("loop_self_test"))


@pytest.mark.parametrize(
    ("core", "flags", "most"), [("rv32f", "-O2", 4), ("a9", "-O2", 3), ("m4f", OTHER_COMPILER, 8)]
)
def test_an_fpu_takes_few_instructions_for_each_weight(board, core, flags, most):
    program = small_program("float32", "box", (16, 16))
    count = board(program, core, flags=flags).instructions("loop_step", hard_states(program, 1)[0])
    assert count < most * sum(layer.weight.size + layer.bias.size for layer in program.layers)


@pytest.mark.parametrize("format", ["float32", "int16"])
def test_flash_is_bought_with_cycles(board, format):
    program = small_program(format, "box", (16, 16))
    quick, small = (board(program, "m4f", flags=flags) for flags in ("-O2", "-O2 flash"))
    cycles = [device.costs("loop_step", hard_states(program, 1)[:1])[0, 1] for device in (quick, small)]
    assert small.flash < 0.7 * quick.flash and cycles[0] < 0.8 * cycles[1]


@pytest.mark.parametrize(
    ("format", "flags"), [("float32", "-Os -flto"), ("int16", "-Os"), ("int32", f"-O2 -std=c99 {PLAIN}")]
)
def test_an_uno_keeps_the_tables_in_flash_and_passes_the_self_test(tool, tmp_path, format, flags):
    source = write_sources(small_program(format, "hexagon", (21, 22)), tmp_path)
    assert run_on_avr(tool, [source], "loop_self_test", "atmega328p", [*flags.split(), *WARNINGS]) == 0
    _, data, zeroed = subprocess.check_output([tool("avr-size"), "avr.elf"], cwd=tmp_path).split()[6:9]
    assert int(data) + int(zeroed) <= 4


def flash_filler(folder, size):
    """Other tables of the firmware, which the linker puts first."""
    (folder / "filler.s").write_text(f'.section .progmem.gcc_filler, "a"\n.fill {size}, 1, 0x55\n')
    return folder / "filler.s"


@pytest.mark.parametrize(
    ("format", "flags", "filled"),
    [
        ("float32", "-Os", 70_000),
        ("float32", "-Os -flto", 64_000),
        ("int16", "-O2 -std=c99 -fdata-sections", 64_500),
        ("int16", "-Os", 0),
        ("int32", f"-O0 {PLAIN}", 70_000),
        ("int16", "-Os -DLOOP_TABLES_BELOW_64K", 0),
    ],
)
def test_a_mega_reads_tables_above_and_across_64_kb(tool, tmp_path, format, flags, filled):
    sources = [
        flash_filler(tmp_path, filled),
        write_sources(small_program(format, "hexagon", (21, 22)), tmp_path),
    ]
    assert run_on_avr(tool, sources, "loop_self_test", "atmega1280", [*flags.split(), *WARNINGS]) == 0


def test_a_mega_reads_a_memorys_tables_there_and_the_older_code_did_not(tool, tmp_path):
    program, certificate = memory_folders.subject("all", "int16")
    for edition, result in ((3, 1), (4, 0)):
        for name, text in emit_c(program, certificate, edition=edition).items():
            (tmp_path / name).write_text(text)
        sources = [flash_filler(tmp_path, 70_000), tmp_path / "cart.c"]
        assert run_on_avr(tool, sources, "cart_self_test", "atmega1280", ["-Os"]) == result


def test_tables_too_large_for_that_fail_the_build_with_the_cause(tool, tmp_path):
    source = write_sources(small_program("float32", "box", (70, 70, 70)), tmp_path, "flash")
    command = [tool("avr-gcc"), "-mmcu=atmega2560", "-fsyntax-only", source]
    assert "must be linked below 64 kB" in subprocess.run(command, capture_output=True, text=True).stderr
    subprocess.run([*command, "-DLOOP_TABLES_BELOW_64K"], check=True)


@pytest.mark.parametrize(
    ("version", "absent"), [(8, "__builtin_convertvector"), (7, "unroll"), (4, "__builtin|__asm__")]
)
def test_an_older_gcc_is_asked_for_nothing_that_it_lacks(tool, tmp_path, version, absent):
    source = write_sources(small_program("int16"), tmp_path)

    def uses(*flags):
        text = subprocess.check_output(
            [tool("gcc"), "-O2", "-E", "-P", "-ffreestanding", *flags, source], text=True
        )
        return bool(re.search(absent, text[text.index("loop_state_lower") :]))

    assert uses() and not uses("-U__GNUC__", f"-D__GNUC__={version}")


@pytest.mark.parametrize("format", ["float32", "float64"])
def test_neon_passes_the_self_test(tmp_path, format):
    """Built by the recent clang in the ziglang package, with every licence to change the arithmetic."""
    unicorn = pytest.importorskip("unicorn")
    pytest.importorskip("ziglang")
    from elftools.elf.elffile import ELFFile

    zig, source = (
        [sys.executable, "-m", "ziglang"],
        write_sources(small_program(format, "hexagon", (11, 5)), tmp_path),
    )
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
