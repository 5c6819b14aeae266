"""One function for each command. The verbs are imported on use, so that help comes at once."""

import shlex
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, NoReturn

from typer import Argument, Exit, Option, Typer

import nncodegen
from nncodegen.cli import clock, options, summary, training
from nncodegen.cli.progress import display
from nncodegen.resources import data_folder

app = Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _finish(lines: Iterable[object], ok: bool = True) -> NoReturn:
    for line in lines:
        print(line)
    raise Exit(0 if ok else 1)


def _show_version(asked: bool) -> None:
    if asked:
        _finish([f"nncodegen {nncodegen.__version__}"])


def _show_firmware_folder(asked: bool) -> None:
    if asked:
        _finish([data_folder("firmware")])


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_show_version, help="Print the version.")] = False,
    firmware_dir: Annotated[
        bool,
        Option(
            "--firmware-dir", callback=_show_firmware_folder, help="Print where the CMake and Make files are."
        ),
    ] = False,
) -> None:
    """Prove that a ReLU network keeps a linear plant stable and within limits, and ship it as C."""


@app.command()
def init(
    path: Annotated[Path, Argument(help="A folder, or a file that ends in .toml.")] = Path(),
    example: Annotated[
        str | None, Option(metavar="NAME", help="Copy a bundled example, such as oscillator_a.")
    ] = None,
    quiet: options.Quiet = False,
) -> None:
    """Write a commented problem and a network that build as they stand."""
    problem, *network = nncodegen.init(path, example=example)
    command = ["nncodegen", "build", problem, *(["--network", *network] if network else []), "-o", "out"]
    _finish([*(f"wrote {file}" for file in (problem, *network)), f"next: {shlex.join(map(str, command))}"])


@app.command()
def build(
    problem: options.ProblemFile,
    output: options.OutputFolder,
    network: options.OptionalNetworkFile = None,
    format: options.Format = "float32",
    final_box: options.FinalBox = None,
    hidden: training.Hidden = None,
    max_error: training.MaxError = None,
    max_degradation: training.MaxDegradation = None,
    max_neurons: training.MaxNeurons = None,
    max_flash: training.MaxFlash = None,
    norm: options.Norm = "inf",
    cross_check: options.CrossCheck = False,
    cc: options.Compiler = None,
    cflags: options.CompilerFlags = None,
    target: options.Target = None,
    target_cc: options.TargetCompiler = None,
    target_cflags: options.CompilerFlags = None,
    verilog: options.Verilog = None,
    multipliers: options.Multipliers = None,
    hls: options.Hls = False,
    simulator: options.Simulator = None,
    fpga: options.Fpga = None,
    evaluations: options.Evaluations = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    dask: options.Dask = None,
    checkpoint: options.Checkpoint = None,
    quiet: options.Quiet = False,
) -> None:
    """Certify, generate C, run it in closed loop and write the report. With no network, design one."""
    with nncodegen.computing(jobs, dask, checkpoint), display(quiet) as progress:
        result = nncodegen.build(
            problem,
            network,
            output=output,
            format=format,
            final_box=final_box,
            hidden=hidden,
            max_error=max_error,
            max_degradation=max_degradation,
            max_neurons=max_neurons,
            max_flash=max_flash,
            norm=norm,
            cross_check=cross_check,
            cc=cc,
            cflags=cflags,
            target=target,
            target_cc=target_cc,
            target_cflags=target_cflags,
            verilog=verilog,
            multipliers=multipliers,
            hls=hls,
            simulator=simulator,
            fpga=fpga,
            evaluations=evaluations,
            seed=seed,
            time_limit=clock.left_of(time_limit),
            progress=progress,
        )
    design = training.of_training(result.training, result.harness) if result.training else ()
    _finish([*design, *summary.of_output(result)], result.ok and (not result.training or result.training.ok))


app.command()(training.train)


@app.command()
def certify(
    problem: options.ProblemFile,
    network: options.NetworkFile,
    format: options.Format = "float32",
    final_box: options.FinalBox = None,
    norm: options.Norm = "inf",
    cross_check: options.CrossCheck = False,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    dask: options.Dask = None,
    checkpoint: options.Checkpoint = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Prove stability and limits, and write nothing."""
    with nncodegen.computing(jobs, dask, checkpoint), display(quiet) as progress:
        from nncodegen.pipeline import proving

        certificate = proving.certify(
            problem,
            network,
            format=format,
            final_box=final_box,
            norm=norm,
            cross_check=cross_check,
            time_limit=clock.left_of(time_limit),
            progress=progress,
        )
    lines = [certificate.to_json().rstrip()] if json else summary.of_certificate(certificate)
    _finish(lines, certificate.certified)


@app.command()
def bound(
    quantity: Annotated[
        str, Argument(metavar="QUANTITY", help="error, mpc-gain, network-gain or error-gain.")
    ],
    problem: options.ProblemFile,
    network: options.OptionalNetworkFile = None,
    raw: Annotated[bool, Option("--raw", help="Take the network with no shift and no saturation.")] = False,
    norm: options.Norm = "inf",
    over: Annotated[
        str | None,
        Option(
            metavar="SET", help="level, feasible, state-set or lqr-set: the quantities' defaults, in order."
        ),
    ] = None,
    engine: Annotated[str, Option(metavar="search|scip", help="The engine.")] = "search",
    gap: Annotated[float, Option(metavar="REL", help="Stop at this relative gap.")] = 1e-4,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    dask: options.Dask = None,
    checkpoint: options.Checkpoint = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Bracket the worst-case error or a largest gain."""
    with nncodegen.computing(jobs, dask, checkpoint), display(quiet) as progress:
        bracket = nncodegen.bound(
            quantity,
            problem,
            network,
            raw=raw,
            norm=norm,
            over=over,
            engine=engine,
            gap=gap,
            time_limit=clock.left_of(time_limit),
            progress=progress,
        )
    if not bracket.finished:
        print("note: the engine stopped before it reached the gap; the bracket still holds", file=sys.stderr)
    _finish([summary.bracket_json(bracket)] if json else summary.of_bracket(quantity, bracket))


@app.command()
def generate(
    problem: options.ProblemFile,
    network: options.NetworkFile,
    output: options.OutputFolder,
    format: options.Format = "float32",
    final_box: options.FinalBox = None,
    norm: options.Norm = "inf",
    cross_check: options.CrossCheck = False,
    verilog: options.Verilog = None,
    multipliers: options.Multipliers = None,
    hls: options.Hls = False,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    dask: options.Dask = None,
    checkpoint: options.Checkpoint = None,
    quiet: options.Quiet = False,
) -> None:
    """Certify and write the sources without running them. It needs no compiler."""
    with nncodegen.computing(jobs, dask, checkpoint), display(quiet) as progress:
        result = nncodegen.generate(
            problem,
            network,
            output=output,
            format=format,
            final_box=final_box,
            norm=norm,
            cross_check=cross_check,
            verilog=verilog,
            multipliers=multipliers,
            hls=hls,
            time_limit=clock.left_of(time_limit),
            progress=progress,
        )
    _finish(summary.of_output(result), result.ok)


@app.command()
def simulate(
    folder: options.Folder,
    cc: options.Compiler = None,
    cflags: options.CompilerFlags = None,
    target: options.Target = None,
    target_cc: options.TargetCompiler = None,
    target_cflags: options.CompilerFlags = None,
    port: options.Port = None,
    baud: options.Baud = 115_200,
    verilog: options.RunVerilog = False,
    simulator: options.Simulator = None,
    fpga: options.Fpga = None,
    evaluations: options.Evaluations = None,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Run a folder's sources against its certificate: here, on QEMU or on a board."""
    with display(quiet) as progress:
        trial = nncodegen.simulate(
            folder,
            cc=cc,
            cflags=cflags,
            target=target,
            target_cc=target_cc,
            target_cflags=target_cflags,
            port=port,
            baud=baud,
            verilog=verilog,
            simulator=simulator,
            fpga=fpga,
            evaluations=evaluations,
            seed=seed,
            time_limit=clock.left_of(time_limit),
            progress=progress,
        )
    _finish([trial.to_json().rstrip()] if json else summary.of_trial(trial), trial.passed)


@app.command()
def check(folder: options.Folder, json: options.Json = False, quiet: options.Quiet = False) -> None:
    """Prove a folder's certificate again from its stored proof, with no search and no solver."""
    from nncodegen.pipeline import checking

    result = checking.check(
        folder, progress=None if json or quiet else lambda claim: print(f"ok: {claim}", flush=True)
    )
    verdict = f"{folder}: the check {'passed' if result.passed else 'FAILED'}, in {result.seconds:.1f} s"
    left_out = [f"not replayed: {', '.join(result.unconfirmed)}"] if result.unconfirmed else []
    lines = [*left_out, *(f"failed: {failure}" for failure in result.failures), verdict]
    _finish([result.to_json().rstrip()] if json else lines, result.passed)


@app.command()
def status(
    folder: options.Folder,
    problem: Annotated[Path | None, Option(metavar="FILE", help="The problem that it must cover.")] = None,
    network: options.OptionalNetworkFile = None,
    format: Annotated[str | None, Option(metavar="F", help="The number format that it must have.")] = None,
    quiet: options.Quiet = False,
) -> None:
    """Tell whether a folder is certified, unedited and up to date."""
    reasons = nncodegen.status(folder, problem, network, format=format)
    lines = [f"{folder}: stale: {reason}" for reason in reasons]
    _finish(lines or [f"{folder}: certified and up to date"], not reasons)
