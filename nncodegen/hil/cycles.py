"""Estimates the cycles of a Cortex-M0 or M4 from the instructions that it executed.

The timings are those of Arm's technical reference manuals, with no wait states. Where a manual allows a saving
(neighbouring loads that overlap, an IT that folds, a condition that fails, a division that ends early), none is taken.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

_EVERY_CORE = "A load or a store takes 2 cycles, a multiple one 1 + N for N registers, a taken branch 3"
MODELS = {
    "cortex-m4": f"{_EVERY_CORE}, VMUL and VADD 1, VMLA and VFMA 3, VDIV and VSQRT 14, an integer division 12, "
    "and all else 1. A float result that the next instruction reads adds 1.",
    "cortex-m0": f"{_EVERY_CORE}, a call 4, a return by POP 4 + N, and all else 1, with the one-cycle multiplier.",
}
"""Each core's timings in words."""
REFILL = 2
"""The cycles that a taken branch adds."""


@dataclass(frozen=True)
class Instruction:
    """`reads` and `result` are numbers of floating-point registers. A result comes one cycle late."""

    size: int
    cycles: int = 1
    reads: tuple[int, ...] = ()
    result: int | None = None
    is_call_or_pop: bool = False


def _narrow(word: int) -> Instruction:
    if 0x4800 <= word < 0xA000:  # LDR and STR of every kind
        return Instruction(2, 2)
    if word & 0xF000 == 0xC000:  # LDM, STM
        return Instruction(2, 1 + (word & 0xFF).bit_count())
    if word & 0xF600 == 0xB400:  # PUSH, POP
        return Instruction(2, 1 + (word & 0x1FF).bit_count(), is_call_or_pop=True)
    return Instruction(2)


def _floating(first: int, second: int) -> Instruction:
    d = (second >> 11 & 0x1E) | (first >> 6 & 1)
    n = (first << 1 & 0x1E) | (second >> 7 & 1)
    m = (second << 1 & 0x1E) | (second >> 5 & 1)
    is_load, is_double = bool(first & 0x10), bool(second & 0x100)
    if first & 0xFFE0 == 0xEC40:  # VMOV of two registers
        return Instruction(4, 2, (m, m + 1) if first & 0x10 else ())
    if first & 0xFE00 == 0xEC00:  # VLDR, VSTR, VLDM, VSTM
        words = 1 + is_double if first & 0x120 == 0x100 else second & 0xFF
        return Instruction(4, 1 + words, () if is_load else tuple(range(d, d + words)))
    if second & 0x10:  # VMOV of one register, VMRS, VMSR
        return Instruction(4, 1, (n,) if first & 0xF0 == 0x10 else ())
    kind, other = first & 0xB0, first & 0xF
    if kind in (0x20, 0x30, 0x80):  # VMUL, VADD and VSUB, VDIV
        return Instruction(4, 14 if kind == 0x80 else 1, (n, m), d)
    if kind != 0xB0:  # VMLA and VFMA of every sign
        return Instruction(4, 3, (d, n, m), d)
    if not second & 0x40:  # VMOV of a constant
        return Instruction(4)
    if other == 1 and second & 0x80:  # VSQRT
        return Instruction(4, 14, (m,), d)
    if other in (4, 5):  # VCMP
        return Instruction(4, 1, (d, m) if other == 4 else (d,))
    return Instruction(4, 1, (m,), d if other > 1 else None)  # VCVT, or else VMOV, VABS and VNEG


def decode(code: bytes) -> Instruction:
    """The Thumb instruction at the start of these bytes."""
    first, second = (int.from_bytes(code[at : at + 2], "little") for at in (0, 2))
    if first < 0xE800:
        return _narrow(first)
    if first & 0xFE40 == 0xE800:  # LDM, STM
        return Instruction(4, 1 + second.bit_count())
    if first & 0xFE40 == 0xE840:  # LDRD and STRD, or else TBB and the exclusive accesses
        return Instruction(4, 3 if first & 0x120 else 2)
    if first & 0xFE00 == 0xF800:  # LDR and STR of every kind
        return Instruction(4, 2)
    if first & 0xFFD0 == 0xFB90:  # SDIV, UDIV
        return Instruction(4, 12)
    if first & 0xFC00 == 0xEC00:
        return _floating(first, second)
    return Instruction(4, is_call_or_pop=first & 0xF800 == 0xF000 and second & 0xD000 == 0xD000)


def cycles_of(trace: Sequence[int], at: Callable[[int], Instruction], core: str) -> int:
    """Of one call, from its first instruction to its return. `trace` has the address of each, in turn."""
    total = 0
    for address, following in pairwise([*trace, -1]):
        instruction = at(address)
        total += instruction.cycles
        if following != address + instruction.size:
            total += REFILL + (core == "cortex-m0" and instruction.is_call_or_pop)
        elif instruction.result in at(following).reads:
            total += 1
    return total
