"""Builds C for a 32-bit processor without any C library, and calls its functions on the unicorn emulator."""

import subprocess
from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm_const as arm
from unicorn import riscv_const as riscv

from nncodegen.hil.cycles import cycles_of, decode


class Core(NamedTuple):
    """`model` is unicorn's. None stands for RISC-V."""

    flags: str
    model: int | None

    @property
    def triple(self):
        return "riscv64-unknown-elf" if self.model is None else "arm-none-eabi"


CORES = {
    "m0": Core("-mcpu=cortex-m0 -mthumb -mfloat-abi=soft", arm.UC_CPU_ARM_CORTEX_M0),
    "m4f": Core("-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16", arm.UC_CPU_ARM_CORTEX_M4),
    "m7": Core("-mcpu=cortex-m7 -mthumb -mfloat-abi=hard -mfpu=fpv5-d16", arm.UC_CPU_ARM_CORTEX_M7),
    "a9": Core("-mcpu=cortex-a9 -marm -mfloat-abi=hard -mfpu=neon", arm.UC_CPU_ARM_CORTEX_A9),
    "r5": Core("-mcpu=cortex-r5 -marm -mfloat-abi=hard -mfpu=vfpv3-d16", arm.UC_CPU_ARM_CORTEX_R5F),
    "arm7": Core("-mcpu=arm7tdmi -mthumb -mfloat-abi=soft", arm.UC_CPU_ARM_TI925T),
    "arm926": Core("-mcpu=arm926ej-s -mthumb -mfloat-abi=soft", arm.UC_CPU_ARM_926),
    "arm1176": Core("-mcpu=arm1176jzf-s -mthumb -mfloat-abi=softfp -mfpu=vfp", arm.UC_CPU_ARM_1176),
    "rv32f": Core("-march=rv32imafc -mabi=ilp32f", None),
}
CODE, RAM, SIZE = 0x1000, 0x20000000, 0x100000
RETURN = 0x100
STACK, PAINT = 0x10000, b"\xa5"
STATES, INPUTS = RAM + SIZE // 2, RAM + SIZE // 2 + 0x1000


def build_image(sources, core, compiler, flags, image, entries, libraries=()):
    """Links only what the `entries` need. `compiler` is "gcc" or "clang"."""
    triple, target = CORES[core].triple, CORES[core].flags.split()
    command = [f"{triple}-gcc", *(["-ffreestanding"] if CORES[core].model is None else [])]
    if compiler == "clang":
        command = ["clang", f"--target={triple.replace('64', '32')}", "-nostdlibinc"]
    objects = [image.with_name(f"{source.stem}.o") for source in sources]
    for source, output in zip(sources, objects, strict=True):
        sections = ["-ffunction-sections", "-fdata-sections"]
        subprocess.run([*command, *target, *flags, *sections, "-c", source, "-o", output], check=True)
    options = [
        f"-Ttext={CODE:#x}",
        f"-Tdata={RAM:#x}",
        "--gc-sections",
        "-z",
        "noexecstack",
        "-e",
        entries[0],
    ]
    options += ["--no-relax" if CORES[core].model is None else "--no-enum-size-warning"]
    options += [f"--undefined={entry}" for entry in entries]
    link = [f"{triple}-gcc", *target, "-nostdlib", f"-Wl,{','.join(options)}"]
    subprocess.run([*link, *objects, *libraries, "-lgcc", "-o", image], check=True)
    return image


class Emulator:
    def __init__(self, image, core):
        self.core, self._decoded, model = core, {}, CORES[core].model
        if model is None:
            self.cpu = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
            self._registers = riscv.UC_RISCV_REG_A0, riscv.UC_RISCV_REG_SP, riscv.UC_RISCV_REG_RA
            self.cpu.reg_write(riscv.UC_RISCV_REG_MSTATUS, 1 << 13)  # turns the FPU on
        else:
            self.cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB if core[0] == "m" else 0, model)
            self._registers = arm.UC_ARM_REG_R0, arm.UC_ARM_REG_SP, arm.UC_ARM_REG_LR
            if core[0] != "m" and "-mfpu" in CORES[core].flags:
                self.cpu.reg_write(arm.UC_ARM_REG_C1_C0_2, 0xF << 20)
                self.cpu.reg_write(arm.UC_ARM_REG_FPEXC, 1 << 30)
        self.cpu.mem_map(0, SIZE)
        self.cpu.mem_map(RAM, SIZE)
        self.cpu.mem_write(RAM + SIZE - STACK, PAINT * STACK)
        with image.open("rb") as file:
            elf = ELFFile(file)
            allocated = [part for part in elf.iter_sections() if part["sh_flags"] & 2]
            loaded = [part for part in allocated if part["sh_type"] != "SHT_NOBITS"]
            for section in loaded:
                self.cpu.mem_write(section["sh_addr"], section.data())
            self.flash = sum(section["sh_size"] for section in loaded)
            self.static_ram = sum(section["sh_size"] for section in allocated if section["sh_flags"] & 1)
            symbols = elf.get_section_by_name(".symtab").iter_symbols()
            self.symbols = {symbol.name: symbol["st_value"] for symbol in symbols}
        if "_GLOBAL_OFFSET_TABLE_" in self.symbols and model is not None:
            self.cpu.reg_write(arm.UC_ARM_REG_R9, self.symbols["_GLOBAL_OFFSET_TABLE_"])

    def call(self, name, *arguments):
        first, stack, link = self._registers
        for register, value in enumerate(arguments, first):
            self.cpu.reg_write(register, value)
        self.cpu.reg_write(stack, RAM + SIZE)
        self.cpu.reg_write(link, RETURN | self.symbols[name] & 1)
        self.cpu.emu_start(self.symbols[name], RETURN)
        return self.cpu.reg_read(first)

    def apply(self, name, states, outputs):
        """Calls name(x, u) on each state. Returns each u and each return value."""
        results, returned = [], []
        for state in states:
            self.cpu.mem_write(STATES, state.tobytes())
            returned.append(self.call(name, STATES, INPUTS))
            results.append(np.frombuffer(self.cpu.mem_read(INPUTS, outputs * states.itemsize), states.dtype))
        return np.array(results), np.array(returned)

    def stack_used(self):
        """The deepest stack so far, in bytes."""
        return len(bytes(self.cpu.mem_read(RAM + SIZE - STACK, STACK)).lstrip(PAINT)) + 3 & ~3

    def _hooked(self, kind, name, arguments):
        seen = []
        hook = self.cpu.hook_add(kind, lambda _, start, size, __: seen.append((start, size)))
        self.cpu.ctl_flush_tb()
        self.call(name, *arguments)
        self.cpu.hook_del(hook)
        return seen

    def instructions(self, name, state):
        """The number that name(x, u) executes, on any core."""
        self.cpu.mem_write(STATES, state.tobytes())
        return len(self._hooked(unicorn.UC_HOOK_CODE, name, (STATES, INPUTS)))

    def instruction_at(self, address):
        if address not in self._decoded:
            self._decoded[address] = decode(bytes(self.cpu.mem_read(address, 4)))
        return self._decoded[address]

    def cost(self, name, *arguments):
        """The instructions and the estimated cycles of one call on a Cortex-M, with those whose condition fails."""
        core, total = f"cortex-{self.core.removesuffix('f')}", np.zeros(2, int)
        blocks = self._hooked(unicorn.UC_HOOK_BLOCK, name, arguments)
        for ((start, size), (following, _)), count in Counter(pairwise([*blocks, (RETURN, 0)])).items():
            trace = [start]
            while (address := trace[-1] + self.instruction_at(trace[-1]).size) < start + size:
                trace.append(address)
            with_next, of_next = (
                cycles_of(each, self.instruction_at, core) for each in ([*trace, following], [following])
            )
            total += count * np.array([len(trace), with_next - of_next])
        return tuple(total)

    def costs(self, name, states):
        """Those of name(x, u), as a row for each state."""
        rows = []
        for state in states:
            self.cpu.mem_write(STATES, state.tobytes())
            rows.append(self.cost(name, STATES, INPUTS))
        return np.array(rows)
