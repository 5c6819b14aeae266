"""Builds C for a Cortex-M without any C library, and calls its functions on the unicorn emulator."""

import subprocess

import numpy as np
import unicorn
from elftools.elf.elffile import ELFFile
from unicorn import arm_const as arm

from nncodegen.hil.cycles import cycles_of, decode

CORES = {
    "m0": (["-mcpu=cortex-m0", "-mthumb", "-mfloat-abi=soft"], arm.UC_CPU_ARM_CORTEX_M0),
    "m4f": (
        ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"],
        arm.UC_CPU_ARM_CORTEX_M4,
    ),
}
CODE, RAM, SIZE = 0x1000, 0x20000000, 0x100000
RETURN = 0x100
STATES, INPUTS = RAM + SIZE // 2, RAM + SIZE // 2 + 0x1000


def build_image(sources, core, compiler, flags, image, entries, libraries=()):
    """Links only what the `entries` need. `compiler` is "gcc" or "clang"."""
    target = CORES[core][0]
    command = ["arm-none-eabi-gcc"]
    if compiler == "clang":
        command = ["clang", "--target=arm-none-eabi", "-nostdlibinc"]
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
    options += ["--no-enum-size-warning", *(f"--undefined={entry}" for entry in entries)]
    link = ["arm-none-eabi-gcc", *target, "-nostdlib", f"-Wl,{','.join(options)}"]
    subprocess.run([*link, *objects, *libraries, "-lgcc", "-o", image], check=True)
    return image


class Emulator:
    def __init__(self, image, core):
        self.cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB, CORES[core][1])
        self.core, self._decoded = f"cortex-{core.removesuffix('f')}", {}
        self.cpu.mem_map(0, SIZE)
        self.cpu.mem_map(RAM, SIZE)
        with image.open("rb") as file:
            elf = ELFFile(file)
            loaded = [
                part
                for part in elf.iter_sections()
                if part["sh_flags"] & 2 and part["sh_type"] != "SHT_NOBITS"
            ]
            for section in loaded:
                self.cpu.mem_write(section["sh_addr"], section.data())
            self.flash = sum(section["sh_size"] for section in loaded)
            symbols = elf.get_section_by_name(".symtab").iter_symbols()
            self.symbols = {symbol.name: symbol["st_value"] for symbol in symbols}

    def call(self, name, *arguments):
        for register, value in enumerate(arguments, arm.UC_ARM_REG_R0):
            self.cpu.reg_write(register, value)
        self.cpu.reg_write(arm.UC_ARM_REG_SP, RAM + SIZE)
        self.cpu.reg_write(arm.UC_ARM_REG_LR, RETURN | 1)
        self.cpu.emu_start(self.symbols[name] | 1, RETURN)
        return self.cpu.reg_read(arm.UC_ARM_REG_R0)

    def apply(self, name, states, outputs):
        """Calls name(x, u) on each state. Returns each u and each return value."""
        results, returned = [], []
        for state in states:
            self.cpu.mem_write(STATES, state.tobytes())
            returned.append(self.call(name, STATES, INPUTS))
            results.append(np.frombuffer(self.cpu.mem_read(INPUTS, outputs * states.itemsize), states.dtype))
        return np.array(results), np.array(returned)

    def instruction_at(self, address):
        if address not in self._decoded:
            self._decoded[address] = decode(bytes(self.cpu.mem_read(address, 4)))
        return self._decoded[address]

    def traced(self, name, *arguments):
        """Calls the function, and returns its instructions' addresses. Those whose condition fails are among them."""
        blocks = []
        hook = self.cpu.hook_add(
            unicorn.UC_HOOK_BLOCK, lambda _, start, size, __: blocks.append((start, size))
        )
        self.cpu.ctl_flush_tb()
        self.call(name, *arguments)
        self.cpu.hook_del(hook)
        trace = []
        for start, size in blocks:
            address = start
            while address < start + size:
                trace.append(address)
                address += self.instruction_at(address).size
        return trace

    def cost(self, name, *arguments):
        """The instructions and the estimated cycles of one call."""
        trace = self.traced(name, *arguments)
        return len(trace), cycles_of(trace, self.instruction_at, self.core)

    def costs(self, name, states):
        """Those of name(x, u), as a row for each state."""
        rows = []
        for state in states:
            self.cpu.mem_write(STATES, state.tobytes())
            rows.append(self.cost(name, STATES, INPUTS))
        return np.array(rows)
