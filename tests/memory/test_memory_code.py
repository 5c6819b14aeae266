"""The generated C of a controller with a memory, through its own interface and around a plant that is written here."""

import json
import subprocess
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from built_folders import copy_of
from generated_c import WARNINGS, stand_in_certificate
from memory_folders import CASES, generated, subject
from tracking_plants import CART, Firmware, Rig, changed, linear_law

import nncodegen
from nncodegen.emit import emit_c
from nncodegen.harness import HostDevice
from nncodegen.harness.compiler import write_sources
from nncodegen.trusted.program.control import Control

OUT_OF_RANGE, NOT_FINITE, CLAMPED, IGNORED, WAITING, DAMAGED = 1, 2, 4, 8, 16, 32
FORMATS = ["float32", "int16", "float64", "int32", "int14"]
EACH = [(case, FORMATS[i % len(FORMATS)]) for i, case in enumerate(CASES)]


def rig_of(case, format="float32", seed=0, **options):
    folder, certificate = generated(case, format), subject(case, format)[1]
    tables = CASES[case]
    return Rig(tables, Firmware(folder, certificate), np.random.default_rng(seed), **options), certificate


@pytest.mark.parametrize(("case", "format"), EACH)
def test_any_references_keep_the_limits_and_the_last_is_reached(case, format):
    rig, certificate = rig_of(case, format)
    proved, ends = certificate.tracking, rig.tracking.range
    assert certificate.verdict == "exponentially_stable" and nncodegen.check(generated(case, format)).passed
    for pace in (1.0, 0.3, 0.1, 0.03):
        rig, reference, waited = Rig(CASES[case], rig.firmware, rig.rng), ends[0], 0
        for _ in range(150):
            reference = ends[rig.rng.integers(2)] if rig.rng.random() < pace else reference
            status = rig.step(reference)
            waited = (waited + 1) * (status == WAITING)
            assert status in (0, WAITING) and waited <= proved.most_wait
    for _ in range(proved.settling_steps):
        rig.step(reference)
    rest = rig.problem.x_eq + rig.tracking.steady[: rig.problem.states] @ (
        reference - rig.problem.extension.reference_eq
    )
    for _ in range(50):
        assert (np.abs(rig.x - rest) <= certificate.implementation.ultimate_box).all()
        assert rig.step(reference) == 0 and (np.abs(rig.outputs - reference) <= proved.error).all()
    assert max(certificate.implementation.ultimate_box) < 0.05


@pytest.mark.parametrize(("case", "format"), EACH)
def test_the_harness_passes(case, format):
    record = nncodegen.simulate(
        generated(case, format), evaluations=3000, cflags="-O3 -ffast-math -march=native"
    )
    assert record.mismatches == 0 and all(check.holds for check in record.checks)
    assert record.cost_degradation.mean < 0.05


@pytest.mark.parametrize("format", ["float32", "int16"])
def test_a_bad_reference_is_clamped_or_ignored(format):
    rig, _ = rig_of("reference", format)
    for reference, status, end in (
        (1.5, CLAMPED, 1),
        (np.nan, IGNORED, 1),
        (-1e30, CLAMPED, -1),
        (np.inf, IGNORED, -1),
    ):
        assert {rig.step([reference]) & ~WAITING for _ in range(90)} == {status}
        assert rig.x[0] == pytest.approx(end, abs=0.01)


def test_a_reference_that_would_break_a_limit_is_held_back_and_then_taken(tmp_path):
    """Near the wall, this loop overshoots further if its target is renewed at speed."""
    tables = changed(CART, {"mpc": {"Q": [1, 0]}, "constraints": {"x_min": [-1.25, -2], "x_max": [1.25, 2]}})
    certificate = nncodegen.generate(tables, linear_law(tables), output=tmp_path).certificate
    rig, statuses = Rig(tables, Firmware(tmp_path, certificate), np.random.default_rng(0)), []
    for wait in range(1, 20):
        rig.x = np.array([0.2 + 0.04 * wait, 1.0])
        rig.firmware.reset(rig.x)
        rig.firmware.control(rig.x, [-1.0])
        statuses.append(rig.firmware.control(rig.x, [1.0])[1])
    assert statuses[-1] == WAITING and set(statuses) <= {0, WAITING}
    rig = Rig(tables, rig.firmware, rig.rng, state=[0.5, 0.2])
    assert [rig.step([-1.0]) for _ in range(60)] == [0] * 60 and rig.step([1.0]) == 0


@pytest.mark.parametrize(("case", "format"), [("rate", "float32"), ("all", "int16"), ("sensors", "float64")])
def test_one_lost_measurement_repeats_the_input_and_the_loop_recovers(case, format):
    rig, certificate = rig_of(case, format)
    for _ in range(4):
        rig.step([0.5])
    before = rig.last
    assert rig.step([0.5], measured=rig.measured() * np.nan) == NOT_FINITE and (rig.last == before).all()
    assert {rig.step([0.5]) for _ in range(200)} == {0}
    assert abs(rig.outputs[0] - 0.5) <= certificate.tracking.error[0]


@pytest.mark.parametrize(("case", "format"), [("delay", "float32"), ("all", "int16"), ("rate", "int14")])
def test_every_bit_of_the_memory_is_guarded(case, format):
    rig, _ = rig_of(case, format)
    firmware, words = (
        rig.firmware,
        len(json.loads((generated(case, format) / "model.json").read_text())["program"]["state_lower"]),
    )
    rig.step([0.5])
    sound, size = (
        firmware.memory.copy(),
        (np.flatnonzero(firmware.memory.view(np.uint8)).max() // firmware.dtype.itemsize) + 1,
    )
    assert size >= words - 2
    damages = [
        sound.view(np.uint8) ^ np.packbits(np.arange(8 * sound.nbytes) == bit)
        for bit in range(8 * size * sound.itemsize)
    ]
    for damaged in [*damages, *(np.full(sound.nbytes, fill, np.uint8) for fill in (0, 0x5A, 0xFF))]:
        firmware.memory.view(np.uint8)[:] = damaged
        u, status = firmware.control(rig.measured(), [0.5])
        assert status & DAMAGED and rig.problem.input_set.contains(u)
        assert not firmware.control(rig.measured(), [0.5])[1] & DAMAGED


@pytest.mark.parametrize(
    ("case", "format"), [("rate", "float32"), ("feedthrough", "float64"), ("feedthrough", "int16")]
)
def test_the_rate_limits_hold_exactly_for_any_bits(case, format):
    rig, _ = rig_of(case, format)
    firmware, last, largest = rig.firmware, rig.problem.u_eq, 0
    for _ in range(3000):
        given, u = (
            np.frombuffer(rig.rng.bytes(32), firmware.dtype).copy(),
            np.zeros(rig.problem.inputs, firmware.dtype),
        )
        firmware.call("control", firmware.memory, given, given[2:], u)
        u = u * np.array(firmware.code.input_scale)
        changes = [Fraction(a) - Fraction(b) for a, b in zip(u, last, strict=True)]
        assert rig.problem.input_set.contains(u)
        assert all(low <= each <= high for each, low, high in zip(changes, *rig.tracking.rate, strict=True))
        last, largest = u, max(largest, changes[0])
    assert largest == pytest.approx(rig.tracking.rate[1, 0], rel=1e-3)


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
@pytest.mark.parametrize(
    ("case", "format"),
    [("all", "int16"), ("no reference", "float32"), ("feedthrough", "float64"), ("drift", "int32")],
)
def test_it_compiles_cleanly_and_passes_its_self_test_under_the_sanitizers(
    case, format, compiler, tool, tmp_path
):
    program, certificate = subject(case, format)
    sanitizers = "-fsanitize=address,undefined" + ",integer -fno-sanitize=unsigned-integer-overflow" * (
        compiler == "clang"
    )
    (tmp_path / "main.c").write_text('#include "cart.h"\nint main(void) { return cart_self_test(); }\n')
    for hls, flags in (
        (False, "-O2"),
        (compiler == "gcc", f"-O1 -DCART_PLAIN_C -fno-sanitize-recover=all {sanitizers}"),
    ):
        for name, text in emit_c(program, certificate, hls).items():
            (tmp_path / name).write_text(text)
        command = [
            tool(compiler),
            "-std=c99",
            *WARNINGS,
            "-Wno-unknown-pragmas",
            *flags.split(),
            "cart.c",
            "main.c",
        ]
        subprocess.run(command, cwd=tmp_path, check=True)
        subprocess.run([tmp_path / "a.out"], check=True)


def test_the_conversions_keep_the_least_word_for_what_is_not_finite(tool, tmp_path):
    (tmp_path / "main.cc").write_text("""#include <cmath>
        #include "cart.h"
        int main() {
            return !(cart_reference_from_real(0, NAN) == -32768 && cart_reference_from_real(0, -INFINITY) == -32768
                && cart_reference_from_real(0, -1e300) == -32767 && cart_measured_from_real(1, 1e300) == 32767
                && cart_measured_from_real(2, 0) == -32768
                && cart_reference_from_real(0, 0.5) * CART_REFERENCE_SCALE_0 == 0.5);
        }""")
    subprocess.run([tool("c++"), f"-I{generated('reference', 'int16')}", "main.cc"], cwd=tmp_path, check=True)
    subprocess.run([tmp_path / "a.out"], check=True)


@pytest.mark.parametrize(
    ("old", "new", "broken"),
    [
        ("is_safe = 1;", "is_safe = 0;", {"bit_exact", "wait"}),
        ("+ CART_READ(cart_change_upper[i])", "+ (2 * cart_change_upper[i])", {"bit_exact", "rate_limits"}),
        ("(memory->seal != cart_seal(memory->words, memory->age))", "0", {"bit_exact", "status"}),
        (
            "u[i] = words[CART_AT_INPUT + i]",
            "u[i] = words[CART_AT_INPUT + i] / 8 + 2000",
            {"state_limits", "convergence", "rounding"},
        ),
    ],
)
def test_the_harness_catches_a_fault_in_the_code(old, new, broken, tmp_path):
    source = copy_of(generated("rate", "int16"), tmp_path) / "cart.c"
    assert old in source.read_text()
    source.write_text(source.read_text().replace(old, new))
    record = nncodegen.simulate(source.parent, evaluations=3000)
    assert broken <= {check.name for check in record.checks if check.holds is False}


@pytest.mark.parametrize("prefer", ["speed", "flash"])
@pytest.mark.parametrize(("core", "compiler", "flags"), [("m0", "gcc", "-O2"), ("m4f", "clang", "-Os")])
def test_it_links_with_no_c_library_and_passes_its_self_test(core, compiler, flags, prefer, tool, tmp_path):
    pytest.importorskip("unicorn")
    import emulated

    tool("arm-none-eabi-gcc"), tool(compiler)
    write_sources(emit_c(*subject("all", "int16"), prefer=prefer), tmp_path)
    image = emulated.build_image(
        [tmp_path / "cart.c"], core, compiler, [flags, *WARNINGS], tmp_path / "image", ["cart_self_test"]
    )
    assert emulated.Emulator(image, core).call("cart_self_test") == 0


@pytest.mark.parametrize("lower", [0.0, -(2.0**-51)])
def test_a_tiny_row_of_the_gate_counts_as_zero(lower, tool):
    """The row is 2⁻⁵¹ times the reference. So it reaches a limit of zero, where the flush is needed, and no other."""
    program, _ = subject("reference")
    weight, one = np.zeros_like(program.memory.gate.weight[:1]), np.ones(1, np.float32)
    weight[0, -1] = 2.0**-51
    gate = replace(program.memory.gate, weight=weight, bias=0 * one, lower=lower * one, upper=one)
    program = replace(program, memory=replace(program.memory, gate=gate))
    control = Control(program)
    memory = control.sealed(control.resting_words[None], program.memory.warm_up)
    call = np.hstack([[[0]], control.resting_measured[None], [[0.5]], memory]).astype(np.float32)
    result, status = HostDevice(program, emit_c(program, stand_in_certificate(program)), tool("gcc")).step(
        call
    )
    assert status[0] == (WAITING if lower == 0 else 0)
    assert result.tobytes() == control.evaluate(call)[0].tobytes()


def test_names_stay_text(tmp_path):
    name = "*/ <b>x</b> ??/"
    tables = changed(
        CART, {"plant": {"output_names": [name], "input_names": [name]}, "reference": {"outputs": [name]}}
    )
    tables["sensors"] = {"C": [[1, 0]], "names": [name], "units": [name]}
    assert nncodegen.build(
        tables, linear_law(tables), output=tmp_path, evaluations=500, cflags="-trigraphs -Werror"
    ).ok
    report = (tmp_path / "report.html").read_text()
    assert (
        "<b>x" not in report
        and "From the middle of the starts to the largest reference" in report
        and "in mid-move, the code" in report
    )
