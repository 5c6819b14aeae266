"""The harness's trial on a board, with what one evaluation costs there."""

import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from nncodegen.arithmetic import Program
from nncodegen.harness import TargetRecord, run_trial
from nncodegen.harness.record import EstimatedCycles, Spread
from nncodegen.harness.trial import subject_of
from nncodegen.hil.cycles import MODELS
from nncodegen.hil.firmware import Image, build_image
from nncodegen.hil.links import emulator_command, process_link, serial_link
from nncodegen.hil.remote import RemoteDevice
from nncodegen.hil.toolchain import Toolchain
from nncodegen.hil.tracing import traced_cycles
from nncodegen.model import Array
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.program.layer import Stored
from nncodegen.verify.query import Budget

MEASURED_STATES = 100
"""The ordinary calls whose cost is measured. Half as many are faulty."""
TRACED_INSTRUCTIONS = 100_000
"""Each is a line of the emulator's log."""


def _spread_over(calls: Stored, instructions: Array) -> Stored:
    """As many calls as are quick to trace, evenly by their length, with the longest among them."""
    count = int(np.clip(TRACED_INSTRUCTIONS // max(instructions.max(), 1), 2, len(calls)))
    return np.asarray(
        calls[np.argsort(instructions)[np.linspace(0, len(calls) - 1, count).round().astype(int)]]
    )


def _estimate(
    toolchain: Toolchain, image: Image, program: Program, ordinary: Stored, faulty: Stored
) -> EstimatedCycles | None:
    cycles = traced_cycles(toolchain, image, program, np.vstack([ordinary, faulty]))
    core = toolchain.board.core
    if cycles is None or core is None:
        return None
    return EstimatedCycles(
        **dict(Spread.of(cycles[: len(ordinary)])), with_faults=cycles.max(), core=core, timings=MODELS[core]
    )


def run_on_emulator(
    toolchain: Toolchain,
    sources: Mapping[str, str],
    program: Program,
    certificate: Certificate,
    evaluations: int,
    seed: int,
    budget: Budget,
) -> tuple[TargetRecord, bytes]:
    """Cross-compiles the sources and runs them on QEMU. Returns the record and the ELF image."""
    board, rng, subject = toolchain.board, np.random.default_rng(seed), subject_of(program, certificate)
    samples = subject.ordinary_calls(MEASURED_STATES, rng), subject.faulty_calls(MEASURED_STATES // 2, rng)
    with tempfile.TemporaryDirectory(prefix="nncodegen-") as scratch:
        budget.named(f"compiling for {board.name}")
        image = build_image(toolchain, sources, program, certificate, Path(scratch))
        running = budget.named(f"closed loops on {board.name}")
        with process_link(emulator_command(board, image.path)) as link:
            device = RemoteDevice(link, program)
            trial = run_trial(device, program, certificate, evaluations, seed, running)
            measured = [device.measure(calls) for calls in samples]
        instructions = [
            np.round(counts / board.counts_per_instruction) for counts, _ in measured if counts is not None
        ]
        record = TargetRecord(
            **dict(trial),
            target=board.name,
            compiler=toolchain.version,
            flags=toolchain.flags,
            flash_bytes=image.flash_bytes,
            ram_bytes=image.ram_bytes,
            stack_bytes=max(stack or 0 for _, stack in measured),
            instructions=Spread.of(instructions[0]),
            estimated_cycles=_estimate(toolchain, image, program, *map(_spread_over, samples, instructions)),
        )
        return record, image.path.read_bytes()


def run_on_port(
    port: str,
    baud: int,
    program: Program,
    certificate: Certificate,
    evaluations: int,
    seed: int,
    budget: Budget,
) -> TargetRecord:
    """Runs the firmware that is already on the board at a serial port."""
    running = budget.named(f"closed loops on {port}")
    with serial_link(port, baud) as link:
        device = RemoteDevice(link, program)
        trial = run_trial(device, program, certificate, evaluations, seed, running)
        calls = subject_of(program, certificate).ordinary_calls(MEASURED_STATES, np.random.default_rng(seed))
        counts, stack = device.measure(calls)
    cycles = None if counts is None else Spread.of(counts)
    return TargetRecord(**dict(trial), port=port, stack_bytes=stack, cycles=cycles)
