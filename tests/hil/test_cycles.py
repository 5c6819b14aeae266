"""The estimate of cycles, on instructions that an assembler encodes and whose timings are in Arm's manuals."""

import pytest

from nncodegen.hil.tracing import one_at_a_time

M4 = {
    "adds r0, #1; mla r0, r1, r2, r3; smlad r0, r1, r2, r3; usat r0, #15, r0, asr #3; movw r0, #9": 5,
    "ldr r0, [sp, #-4]; strh r0, [sp, #-4]; mov r1, sp; subs r1, #8; ldrb r0, [r1]; ldr.w r0, [r1]": 10,
    "push {r0-r2}; pop {r0-r2}; push {r0, r8, r9, lr}; pop {r0, r8, r9, lr}; ldrd r0, r1, [sp, #-8]": 21,
    "movs r0, #1; cmp r0, #1; bne 1f; beq 1f; nop; 1: it ne; movne r0, #2; sdiv r0, r0, r0": 20,
    "vpush {d8-d9}; vldmia sp, {s0-s2}; vldr s0, [sp]; vstr d1, [sp]; vpop {d8-d9}": 19,
    "vmul.f32 s0, s1, s2; vadd.f32 s3, s4, s5; vsub.f32 s6, s0, s1": 3,
    "vmul.f32 s1, s0, s0; vadd.f32 s2, s0, s1; vadd.f32 s31, s2, s0; vmov r0, s31": 7,
    "vmla.f32 s0, s1, s2; vfma.f32 s3, s1, s2; vfma.f32 s3, s1, s2; vstr s3, [sp, #-4]": 13,
    "vdiv.f32 s0, s1, s2; vsqrt.f32 s3, s1; vcmp.f32 s3, #0; vmrs APSR_nzcv, fpscr": 31,
    "vmov r0, r1, s0, s1; vmov.f32 s0, #1.0; vabs.f32 s1, s0; vneg.f32 s2, s1; vcvt.s32.f32 s3, s2; vmov r0, s3": 8,
}
M0 = {
    "muls r0, r1; push {r4, lr}; bl 1f; b 2f; 1: push {lr}; pop {pc}; 2: pop {r4}; pop {r0}; mov lr, r0": 23
}


@pytest.mark.parametrize(("core", "cases"), [("m4f", M4), ("m0", M0)])
def test_each_kind_of_instruction(tool, tmp_path, core, cases):
    pytest.importorskip("unicorn")
    import emulated

    tool("arm-none-eabi-gcc")
    names, source = [f"case{index}" for index in range(len(cases))], tmp_path / "cases.S"
    bodies = (
        f".global {name}; .thumb_func; {name}: {text}; bx lr; .pool\n"
        for name, text in zip(names, cases, strict=True)
    )
    source.write_text(".syntax unified; .thumb\n" + "".join(bodies))
    board = emulated.Emulator(
        emulated.build_image([source], core, "gcc", [], tmp_path / "image", names), core
    )
    returning = 3
    assert [board.cost(name)[1] - returning for name in names] == list(cases.values())


def test_the_option_for_single_instructions_follows_the_version():
    assert one_at_a_time("QEMU emulator version 8.0.4 (Debian)") == ["-singlestep"]
    assert one_at_a_time("QEMU emulator version 10.0.2")[0] == "-accel"
