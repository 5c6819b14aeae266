"""The verbs that read an output folder and change nothing."""

from pathlib import Path

from nncodegen.arithmetic import number_format
from nncodegen.harness import HostRecord, TargetRecord
from nncodegen.harness.record import RtlRecord
from nncodegen.hil import run_on_emulator, run_on_port
from nncodegen.model import InputError
from nncodegen.pipeline.arguments import (
    Flags,
    Listener,
    NetworkSource,
    PathName,
    ProblemSource,
    budget_of,
    load_network,
    load_problem,
)
from nncodegen.pipeline.folder import CERTIFICATE, MANIFEST, read_manifest
from nncodegen.pipeline.hardware import NO_PART, RtlRig, read_rtl
from nncodegen.pipeline.model_file import read_certificate, read_program
from nncodegen.pipeline.rigs import BOARD_EVALUATIONS, Host, check_counts, emulated_target
from nncodegen.pipeline.silence import without_warnings


def _read_source(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError("", error.strerror or str(error), str(path)) from None


@without_warnings
def simulate(
    folder: PathName,
    *,
    cc: str | None = None,
    cflags: Flags | None = None,
    target: str | None = None,
    target_cc: str | None = None,
    target_cflags: Flags | None = None,
    port: str | None = None,
    baud: int = 115_200,
    verilog: bool = False,
    simulator: str | None = None,
    fpga: str | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Listener | None = None,
) -> HostRecord | TargetRecord | RtlRecord:
    """Runs the sources in an output folder, as they are now, against its model and its certificate.

    Args:
        folder: What `build` or `generate` wrote.
        cc, cflags: The compiler for this machine and its flags; by default $CC or cc, and -O2.
        target: Run on an emulated "cortex-m0", "cortex-m4f" or "rv32" instead.
        target_cc, target_cflags: The cross compiler ("gcc", "clang", "zig" or a command) and its flags.
        port, baud: Run on the board at this serial port instead. It must hold the in-the-loop firmware.
        verilog, simulator: Run the folder's Verilog instead, beside its C, on "verilator" or "iverilog".
        fpga: Also synthesise, place and route that for "up5k" or "hx8k".
        evaluations: The least number of closed-loop steps; by default 100,000 here and 2,000 on a board.
        seed: Of the random states.
        time_limit: Seconds after which the closed loops stop.
        progress: Called with the state of the running step.
    """
    path, budget = Path(folder), budget_of(time_limit, progress)
    check_counts(evaluations, seed)
    if sum([port is not None, target is not None, cc is not None or cflags is not None]) > 1:
        cause = "--port, --target and --cc or --cflags exclude each other; a target takes --target-cc"
        raise InputError("options", f"{cause} and --target-cflags")
    if verilog and (port is not None or target is not None):
        raise InputError("options", "--verilog, --port and --target exclude each other")
    rig = RtlRig.chosen(verilog, simulator, fpga, NO_PART)
    manifest = read_manifest(path)
    if manifest is None:
        raise InputError("", f"it is not an output folder of nncodegen: it has no {MANIFEST}", str(path))
    if not manifest.sources:
        raise InputError("", "it holds no code, because its build failed; see report.html", str(path))
    certificate = read_certificate(path)
    if not certificate.certified:
        raise InputError("verdict", "the controller is not certified", str(path / CERTIFICATE))
    program = read_program(path, certificate)
    toolchain, on_board = emulated_target(target, target_cc, target_cflags), evaluations or BOARD_EVALUATIONS

    if port is not None:
        return run_on_port(port, baud, program, certificate, on_board, seed, budget)
    subject = {name: _read_source(path / name) for name in manifest.sources}, program, certificate
    record: HostRecord | TargetRecord | RtlRecord
    if rig:
        rtl = read_rtl(path, manifest, program)
        record = rig.run(rtl, Host.chosen(cc, cflags), *subject, evaluations, seed, budget)
    elif toolchain:
        record = run_on_emulator(toolchain, *subject, on_board, seed, budget)[0]
    else:
        record = Host.chosen(cc, cflags).run(*subject, evaluations, seed, budget)
    return record.model_copy(update={"edited_files": manifest.changed(path)})


@without_warnings
def status(
    folder: PathName,
    problem: ProblemSource | None = None,
    network: NetworkSource | None = None,
    *,
    format: str | None = None,
) -> list[str]:
    """The reasons not to ship an output folder: none if it is certified, unedited and up to date.

    This compares hashes, and proves nothing again.

    Args:
        folder: What `build` or `generate` wrote.
        problem, network, format: What the certificate must be about, where given.
    """
    path = Path(folder)
    if format is not None:
        number_format(format)
    manifest = read_manifest(path)
    if manifest is None:
        return [f"there is no {MANIFEST}: nothing was built here"]
    if not manifest.sources:
        return ["the last build failed; see report.html"]
    reasons = [f"{name} was edited or removed after it was certified" for name in manifest.changed(path)]
    if reasons:
        return reasons
    certificate = read_certificate(path)
    if problem is not None:
        current = load_problem(problem)
        if (current.name, current.digest()) != (certificate.name, certificate.hashes["problem"]):
            reasons.append("the problem has changed since it was certified")
    if network is not None and load_network(network).digest() != certificate.hashes["network"]:
        reasons.append("the network has changed since it was certified")
    if format not in (None, certificate.implementation.format):
        reasons.append(f"the certificate is for {certificate.implementation.format}, not {format}")
    return reasons
