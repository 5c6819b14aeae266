"""The user's choice of hardware, checked before any long work."""

from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from nncodegen.arithmetic import Program
from nncodegen.certify import Proof
from nncodegen.certify.certificate import Certificate
from nncodegen.emit.verilog_source import DESIGN, Design, Form, Rtl, emit_verilog, file_names
from nncodegen.fpga import PARTS, SIMULATORS, choose_simulator, run_on_rtl, synthesise
from nncodegen.harness import HostDevice
from nncodegen.harness.record import RtlRecord
from nncodegen.model import InputError
from nncodegen.pipeline.arguments import one_of
from nncodegen.pipeline.folder import Manifest
from nncodegen.pipeline.rigs import Host
from nncodegen.verify.query import Budget

MULTIPLIERS, PART, NO_PART = 4, "up5k", "none"
RTL_EVALUATIONS = 2_000


@dataclass(frozen=True)
class Hardware:
    """What is generated for an FPGA. `multipliers` is None unless the Verilog is folded."""

    verilog: bool
    multipliers: int | None
    hls: bool

    @staticmethod
    def chosen(format: str, verilog: str | None, multipliers: int | None, hls: bool) -> "Hardware":
        form = None if verilog is None else one_of("verilog", verilog, get_args(Form))
        if (form or hls) and str(format).startswith("float"):
            option = "--verilog" if form else "--hls"
            raise InputError("format", f"{option} needs fixed point, not {format}: pass --format int16, say")
        if multipliers is not None and form != "folded":
            raise InputError("multipliers", "their number can be chosen only with --verilog folded")
        if multipliers is not None and not (multipliers >= 1 and multipliers % 1 == 0):
            raise InputError("multipliers", f"it must be a whole number, at least 1, not {multipliers}")
        return Hardware(form is not None, int(multipliers or MULTIPLIERS) if form == "folded" else None, hls)

    def files(self, name: str) -> list[str]:
        return file_names(name) if self.verilog else []

    def emit(self, proof: Proof) -> Rtl | None:
        if not (self.verilog and proof.certificate.certified and proof.program):
            return None
        return emit_verilog(proof.program, proof.certificate, self.multipliers)


@dataclass(frozen=True)
class RtlRig:
    """The simulator, and the part to synthesise for."""

    simulator: str
    part: str

    @staticmethod
    def chosen(verilog: bool, simulator: str | None, fpga: str | None, usual: str = PART) -> "RtlRig | None":
        if not verilog:
            if simulator is not None or fpga is not None:
                raise InputError("verilog", "a simulator or an FPGA needs --verilog")
            return None
        part = one_of("fpga", usual if fpga is None else fpga, [*PARTS, NO_PART])
        name = None if simulator is None else one_of("simulator", simulator, SIMULATORS)
        return RtlRig(choose_simulator(name), part)

    def run(
        self,
        rtl: Rtl,
        host: Host,
        sources: dict[str, str],
        program: Program,
        certificate: Certificate,
        evaluations: int | None,
        seed: int,
        budget: Budget,
    ) -> RtlRecord:
        c = HostDevice(program, sources, host.compiler, host.flags)
        running = budget if self.part == NO_PART else budget.share(0.6)
        record = run_on_rtl(
            self.simulator, rtl, c, program, certificate, evaluations or RTL_EVALUATIONS, seed, running
        )
        if self.part == NO_PART or not record.passed:
            return record
        return record.model_copy(update={"synthesis": synthesise(rtl, program, self.part, budget)})


def read_rtl(folder: Path, manifest: Manifest, program: Program) -> Rtl:
    """The Verilog of an output folder, as it is now."""
    if DESIGN not in manifest.files:
        raise InputError("", "it holds no Verilog; build it with --verilog pipelined or folded", str(folder))
    name = program.controller.problem.name
    try:
        files = {file: (folder / file).read_text("utf-8", "replace") for file in file_names(name)}
        design = Design.model_validate_json(files[DESIGN])
    except OSError as error:
        raise InputError("", error.strerror or str(error), str(error.filename)) from None
    except ValueError:
        raise InputError("", "it is damaged", str(folder / DESIGN)) from None
    if design.source not in files or f"int{design.word_length}" != program.format:
        raise InputError("", "it does not describe the certified controller", str(folder / DESIGN))
    return Rtl(design, files)
