"""DAQP on a Cortex-M4F, in single precision.

Its generator is not on PyPI, so the workspace is written here in the same form, around DAQP's own solver sources.
Where the two differ, this is kinder to DAQP: the matrices stay in flash, and only the first input is recovered.
"""

import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
from emulated import INPUTS, RAM, STATES, Emulator, build_image
from parametric import Cost, Parametric, write_tables

VERSION = "0.11.0"
TRACED = 12
"""Of the steps with the most iterations."""


def daqp_sources(folder: Path) -> Path:
    found = folder / f"daqp-{VERSION}" / "csrc"
    if not found.is_dir():
        download = [
            "download",
            "--quiet",
            "--no-deps",
            "--no-binary",
            "daqp",
            f"daqp=={VERSION}",
            "--dest",
            folder,
        ]
        subprocess.run([sys.executable, "-m", "pip", *download], check=True)
        with tarfile.open(folder / f"daqp-{VERSION}.tar.gz") as archive:
            archive.extractall(folder, filter="data")
    return found


def _write_problem(qp: Parametric, folder: Path) -> None:
    """Opposite rows become one with two sides. Those that form a triangle are DAQP's cheaper simple bounds."""
    inputs, size = len(qp.first), qp.normals.shape[1]
    order = np.arange(size).reshape(-1, inputs)[::-1].ravel()
    rows, lower, upper = [], [], []
    for row, limit in zip(
        np.hstack([qp.normals[:, order], qp.offsets[:, :-1]]), qp.offsets[:, -1], strict=True
    ):
        opposite = np.flatnonzero(
            np.abs(np.reshape(rows, (-1, len(row))) + row).max(axis=1) < 1e-9 * np.abs(row).max()
        )
        if len(opposite):
            lower[opposite[0]] = max(lower[opposite[0]], -limit)
        else:
            rows.append(row), lower.append(-1e30), upper.append(limit)
    normals, shift = np.hsplit(np.array(rows), [size])
    leading, simple = (np.abs(normals) > 1e-12).argmax(axis=1).tolist(), []
    while len(simple) in leading:
        simple.append(leading.index(len(simple)))
    general = [index for index in range(len(rows)) if index not in simple]
    every, parameters = simple + general, shift.shape[1]
    write_tables(
        folder,
        {"SIZE": size, "ROWS": len(rows), "SIMPLE": len(simple), "PARAMETERS": parameters, "INPUTS": inputs},
        {
            "TRIANGLE": np.concatenate([normals[row, place:] for place, row in enumerate(simple)]),
            "GENERAL": normals[general],
            "SHIFT": shift[every],
            "LOWER": np.array(lower)[every],
            "UPPER": np.array(upper)[every],
            "FIRST": np.hstack([qp.first[:, :parameters], qp.first[:, parameters + order]]),
        },
    )


def daqp_costs(qp: Parametric, sources: Path, folder: Path) -> tuple[Cost, Cost]:
    """Cold and warm. The first step of each run is cold either way, so the warm figure leaves it out."""
    _write_problem(qp, folder)
    files = [
        Path(__file__).with_name("daqp_step.c"),
        *(sources / "src" / f"{name}.c" for name in ("daqp", "auxiliary", "factorization")),
    ]
    flags = [
        "-O2",
        "-DDAQP_SINGLE_PRECISION",
        "-DDAQP_NO_SOFT_WEIGHTS",
        "-fsingle-precision-constant",
        "-fno-math-errno",
    ]
    image = build_image(
        files,
        "m4f",
        "gcc",
        [*flags, f"-I{sources / 'include'}", f"-I{folder}"],
        folder / "image",
        ["mpc_step"],
        ["-lm", "-lc"],
    )

    def measure(is_warm: bool) -> Cost:
        board, steps, results = Emulator(image, "m4f"), [], []
        for run in qp.runs.astype(np.float32):
            for step, theta in enumerate(run):
                before, starts_warm = (
                    bytes(board.cpu.mem_read(RAM, board.static_ram + 16)),
                    int(is_warm and step > 0),
                )
                board.cpu.mem_write(STATES, theta.tobytes())
                iterations = board.call("mpc_step", STATES, INPUTS, starts_warm)
                steps.append((iterations * (starts_warm or not is_warm), before, theta.tobytes()))
                results.append(np.frombuffer(board.cpu.mem_read(INPUTS, 4 * len(qp.first)), np.float32))
        is_right, cycles = qp.agrees(np.vstack(qp.runs), np.array(results)), []
        for _, before, theta in sorted(step for step, right in zip(steps, is_right, strict=True) if right)[
            -TRACED:
        ]:
            board.cpu.mem_write(RAM, before)
            board.cpu.mem_write(STATES, theta)
            cycles.append(board.cost("mpc_step", STATES, INPUTS, int(is_warm))[1])
        return Cost(max(cycles), board.flash, board.static_ram + board.stack_used(), int((~is_right).sum()))

    return measure(False), measure(True)
