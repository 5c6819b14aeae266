"""The C gives the model's bits under every compiler, flag and kernel, or refuses to compile."""

import platform
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from generated_c import assert_same_bits, run_on_host, write_sources
from small_controllers import hard_states, odd_program, small_program

from nncodegen import arithmetic

PLAIN = "-DLOOP_PLAIN_C"
X86 = platform.machine() in ("x86_64", "AMD64")
NATIVE = "-march=native" if X86 else "-mcpu=native"
LOOSE = [
    f"-O2 -ffp-contract=fast {NATIVE}",
    f"-Ofast -flto {NATIVE}",
    f"-Ofast -flto {NATIVE} {PLAIN}",
    "-O2 -ffinite-math-only -fassociative-math -fno-signed-zeros -fno-trapping-math -freciprocal-math",
]
SANITIZED = "-O1 -fsanitize=address,undefined,integer -fno-sanitize=unsigned-integer-overflow"
HOST_CASES = [
    *(
        (format, flags)
        for format in ("float32", "int16")
        for flags in ["", "-O3", "-Os", f"-O2 -std=c99 {PLAIN}"]
    ),
    *(("float32", flags) for flags in LOOSE),
    *(("float64", flags) for flags in ["", *LOOSE[1:3]]),
    *(("int32", flags) for flags in ["", f"-O3 {NATIVE}", f"-Os {PLAIN}"]),
]


def check_on_host(program, command, folder, prefer="speed"):
    states = hard_states(program, 500)
    assert_same_bits(
        program, states, *run_on_host(program, write_sources(program, folder, prefer), command, states)
    )


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize(("format", "flags"), HOST_CASES)
def test_host(tool, tmp_path, compiler, format, flags):
    check_on_host(small_program(format, "hexagon", (11, 6)), [tool(compiler), *flags.split()], tmp_path)


@pytest.mark.parametrize("format", ["float32", "int16"])
@pytest.mark.parametrize(("hidden", "states"), [((), 1), ((1,), 2), ((45, 3, 9), 4)])
def test_shapes(tool, tmp_path, format, hidden, states):
    check_on_host(small_program(format, "box", hidden, states), [tool("gcc"), "-O1"], tmp_path)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("format", ["float32", "float64"])
def test_limits_of_every_sign_and_weights_of_zero(tool, tmp_path, format, seed):
    """The vectors are turned off, so that the sums are written out."""
    command = [tool(("gcc", "clang")[seed % 2]), "-Ofast", *["-U__SSE2_MATH__"] * (seed < 3)]
    check_on_host(odd_program(format, seed, (9, 6) if seed < 3 else (3,)), command, tmp_path)


@pytest.mark.parametrize("kernel", ["", PLAIN])
@pytest.mark.parametrize("power", [-27, -28])
def test_a_flush_is_left_out_only_where_no_sum_is_tiny(tool, tmp_path, power, kernel):
    """u = bias − x, where x is next to the bias. That is 2⁻⁵¹ for the larger bias, and tiny for the smaller."""
    program, bias = small_program("float32", "box", (), 1), np.float32(2.0**power)
    one = np.ones(2, np.float32)
    layer = replace(program.layers[0], weight=-one[:, None], bias=bias * one, lower=-one, upper=one)
    program = replace(program, layers=(layer,))
    states = np.array([[np.nextafter(bias, np.float32(0))], [bias], [np.nan]], np.float32)
    source = write_sources(program, tmp_path)
    assert ("output_upper[i]), false)" in source.read_text()) == (power == -27)
    results = run_on_host(program, source, [tool("gcc"), "-O2", *kernel.split()], states)
    assert_same_bits(program, states, *results)
    assert results[0][0, 0] == (2.0**-51 if power == -27 else 0)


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
