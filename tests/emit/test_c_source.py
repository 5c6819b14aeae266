"""What the C promises beside its bits: the self-test, linking, the header, and MISRA."""

import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from generated_c import WARNINGS, run_on_host, stand_in_certificate, write_sources
from small_controllers import hard_states, small_program

from nncodegen import arithmetic, emit
from nncodegen.model import Controller

every_format = pytest.mark.parametrize("format", arithmetic.FORMATS)


def self_test_after(program, folder, command, pattern, replacement):
    source = write_sources(program, folder)
    text, count = re.subn(pattern, replacement, source.read_text(), count=1)
    assert count == 1
    source.write_text(text)
    return run_on_host(program, source, command, hard_states(program, 1))[3]


@pytest.mark.parametrize(("format", "fma"), [("float32", "__builtin_fmaf"), ("float64", "__builtin_fma")])
def test_self_test_notices_a_fused_multiply_add(tool, tmp_path, format, fma):
    command = [tool("gcc"), "-DLOOP_PLAIN_C", "-Wl,--no-as-needed", "-lm"]
    pattern = r"loop_add\(sum, loop_multiply\((LOOP_READ.*), in\[i\]\)\)"
    assert self_test_after(small_program(format), tmp_path, command, pattern, rf"{fma}(\1, in[i], sum)") == 2


@every_format
@pytest.mark.parametrize("table", ["layer2_weights", "state_upper", "region_biases"])
def test_self_test_notices_a_change_in_a_last_digit(tool, tmp_path, format, table):
    if format.startswith("float"):  # the biases head the table of weights
        table = table.replace("biases", "weights")
    pattern = rf"(loop_{table}\[\d+\][^=]*= \{{\s*-?(?:0x1\.)?[0-9a-f]*)([0-9a-f])(?=[,p])"

    def changed(match):
        return match[1] + ("4" if match[2] == "2" else "2")

    assert self_test_after(small_program(format), tmp_path, [tool("gcc"), "-O1"], pattern, changed) == 1


def test_two_controllers_link_into_one_cpp_program(tool, tmp_path):
    objects = []
    for name, format in (("left", "float32"), ("right", "int16")):
        source = write_sources(small_program(format, name=name), tmp_path)
        objects.append(source.with_suffix(".o"))
        flags = ["-std=c99", "-O2", "-fno-stack-protector", *WARNINGS]
        subprocess.run([tool("gcc"), *flags, "-c", source, "-o", objects[-1]], check=True)
        symbols = subprocess.check_output([tool("nm"), objects[-1]], text=True)
        for kind, symbol in re.findall(r"(\w) (\S+)$", symbols, re.MULTILINE):
            assert kind in "TtRr"  # nothing undefined and nothing writable
            assert symbol.startswith((name, ".L"))
    main = tmp_path / "main.cpp"
    main.write_text(
        '#include "left.h"\n#include "right.h"\nint main() { return left_self_test() + right_self_test(); }\n'
    )
    subprocess.run(
        [tool("g++"), "-std=c++11", *WARNINGS, main, *objects, "-o", tmp_path / "both"], check=True
    )
    subprocess.run([tmp_path / "both"], check=True)

    together = tmp_path / "together.cpp"
    together.write_text('#include "left.c"\n#include "right.c"\n' + main.read_text())
    subprocess.run(
        [tool("g++"), "-std=c++17", "-Wall", "-Werror", together, "-o", tmp_path / "one"], check=True
    )
    subprocess.run([tmp_path / "one"], check=True)


@pytest.mark.parametrize("format", ["int16", "int32"])
def test_conversions_in_the_header_match_the_model(tool, tmp_path, format):
    program = small_program(format)
    write_sources(program, tmp_path)
    top = program.numbers.largest
    units = [
        0.49999999999999994,
        0.5,
        -0.5,
        2.5,
        -7.3,
        top - 0.5,
        top + 0.6,
        -top - 0.4,
        -top - 0.5,
        -1e30,
        np.nan,
    ]
    values = np.array(units) * program.state_scale[1]
    (tmp_path / "main.c").write_text(
        '#include <stdio.h>\n#include "loop.h"\nint main(void) { double x; while (fread(&x, 8, 1, stdin)) '
        'printf("%ld ", (long)loop_state_from_real(1U, x)); printf("%.17g", loop_input_to_real(1U, -123)); }\n'
    )
    flags = [*WARNINGS, "-fsanitize=undefined,float-cast-overflow", "-fno-sanitize-recover"]
    subprocess.run([tool("gcc"), *flags, tmp_path / "main.c", "-o", tmp_path / "main"], check=True)
    *stored, real = subprocess.check_output([tmp_path / "main"], input=values.tobytes()).split()
    assert list(map(int, stored)) == program.encode(np.outer(values, np.ones(3)))[:, 1].tolist()
    assert float(real) == program.decode([0, -123])[1]


def test_labels_stay_text(tool, tmp_path):
    program = small_program("int16")
    labels = {"state_names": ("*/ oops /*", "/*/", "θ ??/"), "state_units": ("m\\", "a\n#error", "\u202e*//")}
    problem = replace(program.controller.problem, **labels)
    source = write_sources(
        replace(program, controller=Controller(problem, program.controller.network)), tmp_path
    )
    subprocess.run([tool("gcc"), "-std=c99", *WARNINGS, "-fsyntax-only", source], check=True)
    assert "θ" in source.with_suffix(".h").read_text(encoding="utf-8")


def test_code_is_stamped_and_never_emitted_for_another_certificate():
    program = small_program("float32")
    certificate = stand_in_certificate(program)
    for text in emit.emit_c(program, certificate).values():
        assert all(value in text for value in certificate.hashes.values())
    with pytest.raises(ValueError, match="does not cover"):
        emit.emit_c(small_program("float64"), certificate)
    with pytest.raises(ValueError, match="does not cover"):
        emit.emit_c(program, certificate.model_copy(update={"verdict": "not_certified"}))


@pytest.mark.parametrize("format", ["float64", "int16"])
def test_every_misra_finding_is_documented(tool, tmp_path, format):
    source = write_sources(small_program(format, "pyramid"), tmp_path)
    options = ["--addon=misra", "--enable=style", "--std=c99", "--quiet", "-DLOOP_PLAIN_C", "--template={id}"]
    options += [
        "-DINT_MAX=2147483647",
        "-DFLT_RADIX=2",
        "-DFLT_MANT_DIG=24",
        "-DFLT_MAX_EXP=128",
        "-DDBL_MANT_DIG=53",
        "-DDBL_MAX_EXP=1024",
    ]
    result = subprocess.run([tool("cppcheck"), *options, source], capture_output=True, text=True, check=True)
    page = (Path(__file__).parents[2] / "docs/generated-code.md").read_text(encoding="utf-8")
    documented = {f"misra-c2012-{rule}" for rule in re.findall(r"^\| (\d+\.\d+) ", page, re.MULTILINE)}
    found = set((result.stdout + result.stderr).split())
    assert found, "the add-on did not run: the unused macros of the header should be reported"
    assert found <= documented


def test_self_test_notices_another_rounding_mode(tool, tmp_path):
    setup = (
        "#include <fenv.h>\n__attribute__((constructor)) static void setup(void) { fesetround(FE_UPWARD); }\n"
    )
    command = [tool("gcc"), "-O2", "-Wl,--no-as-needed", "-lm"]
    assert self_test_after(small_program("float32"), tmp_path, command, r"\Z", setup) >= 2
