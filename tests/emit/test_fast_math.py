"""Every defence against NaN and infinity holds under -ffast-math, with the controller inlined into its caller."""

import subprocess
import sys

import memory_folders
import pytest
from built_folders import subject
from generated_c import run_on_avr

from nncodegen.emit import emit_c

FAST = ["-O2", "-ffast-math"]
VALUES = """
#include <float.h>
#include <stdint.h>
#if DBL_MANT_DIG == 53
static volatile union { uint64_t bits; double value; } wide[] = {
    {0x7FF8000000000000U}, {0xFFF8000000000001U}, {0x7FF0000000000001U}, {0x7FF0000000000000U}, {0xFFF0000000000000U} };
#else
#define wide narrow
#endif
static volatile union { uint32_t bits; float value; } narrow[] = {
    {0x7FC00000U}, {0xFFC00001U}, {0x7F800001U}, {0x7F800000U}, {0xFF800000U} };
static volatile double half = 0.5;
"""
PROBES = {
    False: """
    T x[2] = {STATE(0, half), BAD(state, 1)}, u[1];
    wrong |= spring_step(x, u) != (FIXED ? SPRING_OUT_OF_RANGE : SPRING_NOT_FINITE);
    wrong |= spring_in_region(x);
    x[1] = STATE(1, half);
    wrong |= spring_step(x, u);
""",
    True: """
    T x[2] = {MEASURED(0, half / 4), MEASURED(1, half / 4)}, bad[2] = {x[0], BAD(measured, 1)}, u[1], first[1];
    T reference[1] = {BAD(reference, 0)};
    cart_memory memory;
    cart_reset(&memory, x);
    wrong |= cart_control(&memory, x, reference, first) != CART_REFERENCE_IGNORED;
    wrong |= cart_control(&memory, bad, reference, u) != (CART_REFERENCE_IGNORED | CART_NOT_FINITE);
    wrong |= (u[0] != first[0]) | cart_in_region(bad) | !cart_in_region(x);
    memory.words[0] = bad[1];
    wrong |= !(cart_control(&memory, x, x, u) & CART_MEMORY_DAMAGED);
""",
}


def write_probe(folder, has_memory, format):
    """Its function `probe` returns 0 if each of five such values is reported, and a finite one is not."""
    program, certificate = memory_folders.subject("reference", format) if has_memory else subject(format)[1:]
    name, is_fixed = certificate.name, format.startswith("int")
    for file, text in emit_c(program, certificate).items():
        (folder / file).write_text(text)
    macros = {
        "T": program.c_type,
        "FIXED": int(is_fixed),
        "STATE(i, x)": "(T)(x)",
        "MEASURED(i, x)": "(T)(x)",
    }
    macros["BAD(kind, i)"] = f"{'narrow' if format == 'float32' else 'wide'}[k].value"
    if is_fixed:
        macros["BAD(kind, i)"] = f"{name}_##kind##_from_real(i, wide[k].value)"
        macros |= {
            f"{kind.upper()}(i, x)": f"{name}_{kind}_from_real(i, x)" for kind in ("state", "measured")
        }
    defined = "".join(f"#define {key} {value}\n" for key, value in macros.items())
    body = f"int probe(void) {{ int wrong = 0; for (int k = 0; k < 5; k++) {{{PROBES[has_memory]}}} return wrong; }}\n"
    (folder / "probe.c").write_text(f'#include "{name}.c"\n{VALUES}{defined}{body}')
    return folder / "probe.c"


CODES = [
    (has_memory, format)
    for has_memory in (False, True)
    for format in ("float32", "float64", "int16", "int32")
]


@pytest.mark.parametrize("compiler", ["gcc", "clang", "zig"])
@pytest.mark.parametrize(("has_memory", "format"), CODES)
def test_on_this_machine(has_memory, format, compiler, tool, tmp_path):
    source = write_probe(tmp_path, has_memory, format)
    if compiler == "zig":
        pytest.importorskip("ziglang")
    command = (
        [sys.executable, "-m", "ziglang", "cc", "-fno-sanitize=undefined"]
        if compiler == "zig"
        else [tool(compiler)]
    )
    (tmp_path / "main.c").write_text("int probe(void);\nint main(void) { return probe(); }\n")
    subprocess.run([*command, *FAST, "-c", source, "-o", "probe.o"], cwd=tmp_path, check=True)
    subprocess.run([tool("cc"), "main.c", "probe.o"], cwd=tmp_path, check=True)
    assert subprocess.run([tmp_path / "a.out"]).returncode == 0


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize("core", ["m0", "m7", "rv32f"])
@pytest.mark.parametrize(("has_memory", "format"), CODES)
def test_on_other_processors(has_memory, format, core, compiler, tool, tmp_path):
    pytest.importorskip("unicorn")
    import emulated

    tool(f"{emulated.CORES[core].triple}-gcc"), tool(compiler)
    source = write_probe(tmp_path, has_memory, format)
    image = emulated.build_image([source], core, compiler, FAST, tmp_path / "image", ["probe"])
    assert emulated.Emulator(image, core).call("probe") == 0


@pytest.mark.parametrize(("has_memory", "format"), [code for code in CODES if code[1] != "float64"])
def test_on_an_avr(has_memory, format, tool, tmp_path):
    assert run_on_avr(tool, [write_probe(tmp_path, has_memory, format)], "probe", "atmega328p", FAST) == 0
