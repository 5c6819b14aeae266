"""The `train` command, and the goals that `build` shares with it."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import nncodegen
from nncodegen.cli import clock, options, summary
from nncodegen.cli.progress import display

if TYPE_CHECKING:
    from nncodegen.harness import HostRecord
    from nncodegen.train.record import Training


def _goal(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, show_default=False, rich_help_panel="Designing the network")


Hidden = Annotated[str | None, _goal("W[,W...]", "Fit hidden layers of these widths, and search no sizes.")]
MaxError = Annotated[float | None, _goal("ERROR", "The largest proved distance from the MPC's input.")]
MaxDegradation = Annotated[float | None, _goal("SHARE", "The largest mean extra cost; 1e-4 by default.")]
MaxNeurons = Annotated[int | None, _goal("COUNT", "The most hidden neurons.")]
MaxFlash = Annotated[int | None, _goal("BYTES", "The most bytes of weights and biases.")]


def of_training(training: Training, harness: HostRecord | None = None) -> Iterator[str]:
    from nncodegen.numerics.digits import upward

    chosen = training.chosen
    shape = ",".join(map(str, chosen.hidden))
    yield f"trained: hidden {shape}, {chosen.flash_bytes:,} bytes of weights, in {training.seconds:.0f} s"
    yield f"  {training.outcome_beside(harness.cost_degradation.mean if harness else None)}"
    yield f"  {'hidden':<12}{'error found':<14}{'extra cost':<13}verdict"
    for each in training.candidates:
        error = "" if each.sampled_error is None else upward(each.sampled_error)
        cost = "" if each.degradation is None else upward(each.degradation, 2)
        verdict = (each.verdict or "not tried").replace("_", " ") + " (chosen)" * (
            each.hidden == chosen.hidden
        )
        yield f"  {','.join(map(str, each.hidden)):<11} {error:<14}{cost:<13}{verdict}"


def train(
    problem: options.ProblemFile,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="The .onnx file to write.", show_default=False),
    ] = None,
    hidden: Hidden = None,
    max_error: MaxError = None,
    max_degradation: MaxDegradation = None,
    max_neurons: MaxNeurons = None,
    max_flash: MaxFlash = None,
    format: Annotated[str, Option(metavar="F", help="The number format to certify it in.")] = "float32",
    norm: options.Norm = "inf",
    samples: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write the MPC's samples: .npz, .mat or .csv.", show_default=False),
    ] = None,
    seed: Annotated[int, Option(metavar="NUMBER", help="The seed of the samples and the fit.")] = 0,
    time_limit: options.TimeLimit = None,
    jobs: options.Jobs = None,
    dask: options.Dask = None,
    checkpoint: options.Checkpoint = None,
    quiet: options.Quiet = False,
) -> None:
    """Find the smallest certified network, or fit one of a given shape."""
    if output is None and samples is None:
        raise nncodegen.InputError("output", "pass -o FILE.onnx, or --samples FILE for the samples alone")
    with nncodegen.computing(jobs, dask, checkpoint), display(quiet) as progress:
        result = nncodegen.train(
            problem,
            output=output,
            hidden=hidden,
            max_error=max_error,
            max_degradation=max_degradation,
            max_neurons=max_neurons,
            max_flash=max_flash,
            format=format,
            norm=norm,
            samples=samples,
            seed=seed,
            time_limit=clock.left_of(time_limit),
            progress=progress,
        )
    if result.training:
        print(*of_training(result.training), sep="\n")
    if result.certificate:
        print(*summary.of_certificate(result.certificate), sep="\n")
    print(*(f"wrote {path}" for path in result.files), sep="\n")
    raise Exit(130 if result.training and result.training.stop == "interrupted" else int(not result.ok))
