"""The harness's trial on the simulated Verilog, with the C beside it."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from nncodegen.arithmetic import Program
from nncodegen.emit.convention import Answer, convention_of
from nncodegen.emit.verilog import Rtl
from nncodegen.fpga.simulator import Bench, BenchError, Stream, simulator_version
from nncodegen.harness import Device, Trial, run_trial
from nncodegen.harness.compiler import OutOfTimeError, write_sources
from nncodegen.harness.promises import Tally, shown
from nncodegen.harness.record import Check, RtlRecord
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.sources.widening import user_program
from nncodegen.verify.query import Budget

_ONLY_IN_C = ("in_region", "self_test")
GRACE_SECONDS = 0.7
"""Past the time limit, so that a small design is still run."""


class _BesideC:
    """A device whose steps are the Verilog's. The C takes each step too, and answers what only it can."""

    def __init__(self, stream: Stream, c: Device, program: Program) -> None:
        self._stream, self._c, self._code = stream, c, convention_of(program)
        self.in_region, self.self_test = c.in_region, c.self_test
        self.same = Tally("same_as_c", "The Verilog and the compiled C give the same bits")

    def step(self, states: Stored) -> Answer:
        inputs, status = self._stream.step(self._code.as_passed(states))
        c_inputs, c_status = self._c.step(states)
        self.same.add(
            (inputs == c_inputs).all(axis=1) & (status == c_status), lambda i: f"at x = {shown(states[i])}"
        )
        return inputs, status


def _no_trial(*checks: Check) -> Trial:
    return Trial(
        evaluations=0,
        extreme_evaluations=0,
        mismatches=0,
        trajectories=0,
        largest_rounding_error=0.0,
        checks=list(checks),
    )


def _streamed(bench: Bench, c: Device, run: Callable[[Device], Trial], program: Program) -> Trial:
    statement = "The handshake, the latency and the interval hold on every clock"
    with bench.serving(user_program(program)) as stream:
        device = _BesideC(stream, c, program)
        try:
            trial = run(device)
        except BenchError as error:
            return _no_trial(Check(name="stream", statement=statement, holds=False, detail=str(error)))
    detail = f"{stream.stalls:,} clocks of back-pressure, {stream.resets:,} resets"
    checks = [check for check in trial.checks if check.name not in _ONLY_IN_C]
    checks += [device.same.check(), Check(name="stream", statement=statement, holds=True, detail=detail)]
    return trial.model_copy(update={"checks": checks})


def run_on_rtl(
    simulator: str,
    rtl: Rtl,
    c: Device,
    program: Program,
    certificate: Certificate,
    evaluations: int,
    seed: int,
    budget: Budget,
) -> RtlRecord:
    """Runs the test bench on its vectors, and then the closed loops and the extreme states through it."""
    design, name, statement = rtl.design, "test_bench", "The test bench passes on its vectors"

    def run(device: Device) -> Trial:
        running = budget.named("closed loops on the Verilog")
        return run_trial(device, program, certificate, evaluations, seed, running)

    with tempfile.TemporaryDirectory(prefix="nncodegen-") as scratch:
        write_sources(rtl.files, Path(scratch))
        try:
            compiling = budget.less(-GRACE_SECONDS).named(f"compiling with {simulator}")
            bench = Bench.compiled(simulator, design, Path(scratch), budget=compiling)
        except OutOfTimeError as error:
            trial = _no_trial(Check(name=name, statement=statement, holds=None, detail=str(error)))
        else:
            vectors = bench.check(name, statement, budget=budget.share(0.5).less(-GRACE_SECONDS))
            trial = _streamed(bench, c, run, program)
            trial = trial.model_copy(update={"checks": [*trial.checks, vectors]})
    return RtlRecord(
        **dict(trial),
        **design.model_dump(include={"form", "multipliers", "latency", "interval"}),
        simulator=simulator_version(simulator),
    )
