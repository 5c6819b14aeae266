"""The firmware sources of an output folder, and the images that are built from them."""

import shutil
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nncodegen.arithmetic import Program
from nncodegen.emit import emit_binding
from nncodegen.harness.compiler import run_compiler, write_sources
from nncodegen.harness.simulation import final_box
from nncodegen.hil.toolchain import Toolchain
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.resources import data_folder
from nncodegen.trusted.sources.widening import FLOAT_RANGE, user_program
from nncodegen.trusted.templating import render

_TEMPLATES = ("nncodegen_model.h", "self_test.c")
_BARE_METAL = ("-ffreestanding", "-ffunction-sections", "-fdata-sections")


def identity(program: Program) -> str:
    """What the firmware calls itself when it is greeted."""
    return f"{program.controller.problem.name} {program.format} {program.digest()}"


def firmware_files(program: Program, certificate: Certificate) -> dict[str, str]:
    """The text of each file under firmware/ in an output folder."""
    problem, inner = program.controller.problem, certificate.region.inner_ellipsoid
    start = reach = np.zeros(problem.states)
    if inner is not None:
        reach = np.sqrt(np.diag(np.linalg.inv(inner)))
        start = 0.8 * reach / np.sqrt(reach @ np.array(inner) @ reach)
    settled, whole = np.maximum(final_box(problem, certificate), 1e-3 * reach), user_program(program)
    if problem.drift:
        start, settled = problem.drift.widened(start), problem.drift.widened(settled, FLOAT_RANGE)
    values = {"problem": whole.controller.problem, "program": whole, "start": start, "settled": settled}
    files = {name: render(f"firmware/{name}.j2", **values) for name in _TEMPLATES}
    for name in ("nncodegen_hil.c", "nncodegen_hil.h"):
        files[name] = (data_folder("hil") / name).read_text(encoding="utf-8")
    return emit_binding(program, identity(program)) | {
        f"firmware/{name}": text for name, text in files.items()
    }


@dataclass(frozen=True)
class Image:
    """The in-the-loop firmware, and the size of the step function when it is linked alone."""

    path: Path
    flash_bytes: int
    ram_bytes: int


def _memory_used(elf: bytes) -> tuple[int, int]:
    """The flash and the static RAM of a little-endian ELF32 file, from its section headers."""
    writable, allocated, without_contents = 1, 2, 8
    (table,), (stride, count) = struct.unpack_from("<I", elf, 0x20), struct.unpack_from("<HH", elf, 0x2E)
    flash = ram = 0
    for index in range(count):
        _, kind, flags, _, _, size = struct.unpack_from("<6I", elf, table + index * stride)
        if flags & allocated:
            flash += size if kind != without_contents else 0
            ram += size if flags & writable else 0
    return flash, ram


def build_image(
    toolchain: Toolchain, sources: Mapping[str, str], program: Program, certificate: Certificate, folder: Path
) -> Image:
    """Cross-compiles in a scratch folder. The user's flags apply to the controller alone."""
    board, support = toolchain.board, data_folder("firmware") / "boards"
    controller = write_sources(sources, folder)
    write_sources(firmware_files(program, certificate), folder)
    rig = ["firmware/nncodegen_hil.c", str(data_folder("hil") / "main.c")]
    rig += [str(support / name) for name in board.sources]
    objects = [f"{index}.o" for index in range(len(controller) + len(rig))]
    for source, target in zip(controller + rig, objects, strict=True):
        flags = toolchain.flags if source in controller else ["-O2", "-Ifirmware", f"-I{support}"]
        run_compiler([*toolchain.compiler, *_BARE_METAL, *flags, "-c", source, "-o", target], folder)

    for script in (board.linker_script, "sections.ld"):  # Zig's linker looks for includes only here
        shutil.copyfile(support / script, folder / script)
    link = [*toolchain.linker, "-Wl,--gc-sections", "-T", board.linker_script]
    run_compiler([*link, *objects, *toolchain.libraries, "-o", "hil.elf"], folder)
    entry = f"-Wl,-e,{program.controller.problem.name}_step"
    run_compiler([*link, entry, *objects[: len(controller)], *toolchain.libraries, "-o", "step.elf"], folder)
    return Image(folder / "hil.elf", *_memory_used((folder / "step.elf").read_bytes()))
