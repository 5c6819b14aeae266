"""The verbs that write an output folder."""

from dataclasses import dataclass
from pathlib import Path

from nncodegen.certify import Proof
from nncodegen.certify.certificate import Certificate
from nncodegen.emit import emit_c, emit_onnx, network_to_onnx
from nncodegen.emit.verilog_source import Rtl
from nncodegen.harness import HostRecord
from nncodegen.hil import firmware_files, run_on_emulator
from nncodegen.model import Controller, InputError
from nncodegen.pipeline.arguments import (
    Flags,
    Listener,
    NetworkSource,
    PathName,
    ProblemSource,
    blaming,
    budget_of,
    load_controller,
    load_problem,
    norm_of,
    paths_among,
)
from nncodegen.pipeline.folder import CERTIFICATE, PROOF, check_writable, replace_contents, sha256
from nncodegen.pipeline.formats import SHORTEST, FinalBox, check_format, prove_in
from nncodegen.pipeline.hardware import RTL_EVALUATIONS, Hardware, RtlRig
from nncodegen.pipeline.model_file import MODEL, model_json
from nncodegen.pipeline.proof_file import proof_zip
from nncodegen.pipeline.rigs import BOARD_EVALUATIONS, Host, check_counts, emulated_target
from nncodegen.pipeline.silence import without_warnings
from nncodegen.pipeline.training import Hidden, goals_of
from nncodegen.report.page import render_report
from nncodegen.templating import render
from nncodegen.train.record import Goals, Training
from nncodegen.train.search import design as design_network
from nncodegen.verify.query import Budget

HARNESS, REPORT = "harness.json", "report.html"
TRAINING, TRAINED = "training.json", "trained-network.onnx"
BUILD_FILES = ("CMakeLists.txt", "library.json", "library.properties", "zephyr/module.yml")
RUNS_SHARE, RUNS_SECONDS = 0.15, 15.0
"""Of a time limit, the proof leaves this share to the runs of the code, or this long for each place if that is less."""
REPORT_SHARE, REPORT_SECONDS = 0.1, 2.0
"""And the runs leave this to the report."""


@dataclass(frozen=True)
class Output:
    """What a run left in its folder.

    Args:
        harness: None if the code was not run.
        files: The names of the files written.
        kept: Files of an earlier run that had been edited, under their new names.
        training: None if the network was given.
    """

    folder: Path
    certificate: Certificate
    harness: HostRecord | None
    files: list[str]
    kept: list[Path]
    training: Training | None = None

    @property
    def ok(self) -> bool:
        """Whether the controller is certified and no check failed. Only then does the folder hold code."""
        return self.certificate.certified and (self.harness is None or self.harness.passed)


def _leaving(budget: Budget, share: float, seconds: float) -> Budget:
    return budget.less(min(share * budget.remaining, seconds))


def _prove_for(
    folder: Path,
    problem: ProblemSource,
    network: NetworkSource | Goals,
    format: str,
    final_box: FinalBox | None,
    hardware: Hardware,
    norm: str | float,
    cross_check: bool,
    budget: Budget,
    seed: int = 0,
) -> tuple[Controller, Proof, dict[str, str], Training | None]:
    """The proof and, if it holds, the C sources. A folder that cannot take them is refused first.

    Given goals in place of a network, it designs one.
    """
    check_format(format, final_box)
    options = format, final_box, norm_of(norm), budget, cross_check
    plant = load_problem(problem)
    named = [plant.name + suffix for suffix in (".c", ".h", ".onnx")]
    named += [*hardware.files(plant.name), *[TRAINING, TRAINED] * isinstance(network, Goals)]
    names = [*named, CERTIFICATE, HARNESS, REPORT, MODEL, PROOF, *BUILD_FILES]
    check_writable(folder, names, paths_among(problem, network))
    if isinstance(network, Goals):
        again = cross_check or format == SHORTEST
        word, allowed = "int32" if format == SHORTEST else format, budget.share(0.6) if again else budget
        with blaming(problem):
            found = design_network(plant, network, word, norm_of(norm), seed, allowed, survey=True)
        if found.proof is None:
            raise KeyboardInterrupt  # a second one, which stopped the proof of the best network
        controller, training = found.controller, found.training
        proof = prove_in(problem, controller, *options, designed=True) if again else found.proof
    else:
        controller, training = load_controller(plant, network), None
        proof = prove_in(problem, controller, *options)
    with blaming(problem):
        certified = proof.certificate.certified
        return (
            controller,
            proof,
            emit_c(proof.program, proof.certificate, hardware.hls) if certified and proof.program else {},
            training,
        )


def _write(
    folder: Path,
    controller: Controller,
    proof: Proof,
    sources: dict[str, str],
    training: Training | None,
    harness: HostRecord | None,
    images: dict[str, bytes],
    rtl: Rtl | None,
    budget: Budget,
) -> Output:
    certificate, program, name = proof.certificate, proof.program, controller.problem.name
    texts, binaries = {HARNESS: harness.to_json()} if harness else {}, {}
    if harness and not harness.passed:
        sources = {}  # and the certificate is withheld too, since the run contradicts it
    else:
        texts[CERTIFICATE] = certificate.to_json()
    if sources and program:
        texts |= sources | firmware_files(program, certificate) | {MODEL: model_json(program)}
        for file in BUILD_FILES:
            texts[file] = render(
                f"folder/{Path(file).name}.j2", certificate=certificate, sources=list(sources)
            )
        binaries = {f"{name}.onnx": emit_onnx(controller), PROOF: proof_zip(proof.evidence), **images}
    if training:
        texts[TRAINING], binaries[TRAINED] = training.to_json(), network_to_onnx(controller.network)
    verilog = rtl.files if rtl and sources else {}
    texts |= verilog
    hashes = {file: sha256(text.encode()) for file, text in (sources | verilog).items()}
    design = rtl.design if rtl else None
    texts[REPORT] = render_report(controller, certificate, program, harness, hashes, design, training, budget)
    files = {file: text.encode() for file, text in texts.items()} | binaries
    kept = replace_contents(folder, files, sources)
    return Output(folder, certificate, harness, sorted(files), kept, training)


@without_warnings
def generate(
    problem: ProblemSource,
    network: NetworkSource,
    *,
    output: PathName,
    format: str = "float32",
    final_box: FinalBox | None = None,
    verilog: str | None = None,
    multipliers: int | None = None,
    hls: bool = False,
    norm: str | float = "inf",
    cross_check: bool = False,
    time_limit: float | None = None,
    progress: Listener | None = None,
) -> Output:
    """Certifies a network and writes its sources without running them, so it needs no compiler.

    The arguments are those of `build`.
    """
    folder, budget = Path(output), budget_of(time_limit, progress)
    hardware, proving = (
        Hardware.chosen(format, verilog, multipliers, hls),
        _leaving(budget, REPORT_SHARE, REPORT_SECONDS),
    )
    proved = _prove_for(folder, problem, network, format, final_box, hardware, norm, cross_check, proving)
    return _write(folder, *proved, None, {}, hardware.emit(proved[1]), budget.named("writing the report"))


@without_warnings
def build(
    problem: ProblemSource,
    network: NetworkSource | None = None,
    *,
    output: PathName,
    format: str = "float32",
    final_box: FinalBox | None = None,
    verilog: str | None = None,
    multipliers: int | None = None,
    hls: bool = False,
    hidden: Hidden | None = None,
    max_error: float | None = None,
    max_degradation: float | None = None,
    max_neurons: int | None = None,
    max_flash: int | None = None,
    norm: str | float = "inf",
    cross_check: bool = False,
    cc: str | None = None,
    cflags: Flags | None = None,
    target: str | None = None,
    target_cc: str | None = None,
    target_cflags: Flags | None = None,
    simulator: str | None = None,
    fpga: str | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Listener | None = None,
) -> Output:
    """Certifies a network, generates its C, runs that in closed loop and writes the report.

    Args:
        problem: A problem file, or its tables as a dictionary.
        network: A network file, or a list of (weight, bias) pairs. With none, one is designed as by `train`.
        output: The folder to write.
        format: The number format of the code: "float32", "float64", "int8" to "int32", or "shortest".
        final_box: The half-widths, one or one for each state, that the "shortest" fixed-point word must keep.
        verilog: Also generate and simulate "pipelined" or "folded" Verilog. It needs fixed point.
        multipliers: Of the folded form; 4 by default.
        hls: Make the fixed-point C fit for high-level synthesis.
        hidden, max_error, max_degradation, max_neurons, max_flash: The goals of that design, as for `train`.
        norm: The norm of the error against the MPC: "inf" or "1".
        cross_check: Bound the worst-case error again with SCIP.
        cc, cflags: The compiler for this machine and its flags; by default $CC or cc, and -O2.
        target: Also run on an emulated "cortex-m0", "cortex-m4f" or "rv32", and measure the code there.
        target_cc, target_cflags: The cross compiler ("gcc", "clang", "zig" or a command) and its flags.
        simulator: "verilator" or "iverilog"; by default the first that is installed.
        fpga: The iCE40 part for which the report gives figures: "up5k" (the default), "hx8k" or "none".
        evaluations: The least number of closed-loop steps on this machine; 100,000 by default.
        seed: Of the design, and of the harness's random states.
        time_limit: Seconds for the whole build. The proof settles for what it has, and the runs get shorter.
        progress: Called with the state of the running step.
    """
    folder, budget = Path(output), budget_of(time_limit, progress)
    goals = goals_of(hidden, max_error, max_degradation, max_neurons, max_flash)
    if network is not None and goals != Goals():
        raise InputError(
            "network", "--hidden and the --max options are for designing one: leave out --network"
        )
    check_counts(evaluations, seed)
    host, toolchain = Host.chosen(cc, cflags), emulated_target(target, target_cc, target_cflags)
    hardware = Hardware.chosen(format, verilog, multipliers, hls)
    rig = RtlRig.chosen(hardware.verilog, simulator, fpga)
    source = goals if network is None else network
    running, places = _leaving(budget, REPORT_SHARE, REPORT_SECONDS), 1 + bool(toolchain) + bool(rig)
    proving = _leaving(running, RUNS_SHARE, RUNS_SECONDS * places)
    controller, proof, sources, training = _prove_for(
        folder, problem, source, format, final_box, hardware, norm, cross_check, proving, seed
    )
    rtl = hardware.emit(proof)
    harness, images = None, {}
    if sources and proof.program:
        subject = sources, proof.program, proof.certificate
        harness = host.run(*subject, evaluations, seed, running.share(1 / places))
        if toolchain:
            on_target, image = run_on_emulator(
                toolchain, *subject, BOARD_EVALUATIONS, seed, running.share(1 / (places - 1))
            )
            harness = harness.model_copy(update={"on_target": on_target})
            images[f"firmware/hil-{target}.elf"] = image
        if rig and rtl:
            steps = min(harness.evaluations, RTL_EVALUATIONS)
            on_rtl = rig.run(rtl, host, *subject, steps, seed, running)
            harness = harness.model_copy(update={"on_rtl": on_rtl})
    return _write(
        folder, controller, proof, sources, training, harness, images, rtl, budget.named("writing the report")
    )
