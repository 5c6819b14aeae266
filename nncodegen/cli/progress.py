"""Shows the running step on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, NamedTuple

from nncodegen.cli.stopping import end_if_terminated

if TYPE_CHECKING:
    from nncodegen.verify.query import Progress


class Step(NamedTuple):
    """A `Progress` with a name alone, for `check`, which loads no engine."""

    step: str
    nodes: int = 0
    lower: None = None
    upper: None = None
    advice: None = None


Listener = Callable[["Progress | Step"], None]

HEARTBEAT_SECONDS = 5
"""A log repeats a long step this often, to show that it is alive."""


def _describe(progress: "Progress | Step") -> str:
    parts = [progress.step or "searching"]
    if progress.nodes:
        parts.append(f"{progress.nodes:,} done")
    if progress.lower is not None and progress.upper is not None:
        parts.append(f"between {progress.lower:.5g} and {progress.upper:.5g}")
    return ", ".join(parts)


def _log() -> Listener:
    """For a file or a pipe: a line for each new step, and now and then during a long one."""
    start = last = time.monotonic()
    seen = set()

    def listen(progress: "Progress | Step") -> None:
        nonlocal last
        now = time.monotonic()
        if progress.advice:
            print(f"note: {progress.advice}", file=sys.stderr, flush=True)
        elif progress.step not in seen or now - last > HEARTBEAT_SECONDS:
            seen.add(progress.step)
            last = now
            print(f"[{now - start:6.1f} s] {_describe(progress)}", file=sys.stderr, flush=True)

    return listen


@contextmanager
def _spinner() -> Iterator[Listener]:
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.description}", markup=False),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as line:
        task = line.add_task("starting", total=None)

        def listen(progress: "Progress | Step") -> None:
            if progress.advice:
                line.console.print(f"note: {progress.advice}", markup=False, highlight=False)
            line.update(task, description=_describe(progress))

        yield listen


def _heeding_signals(show: Listener | None) -> Listener:
    def listen(progress: "Progress | Step") -> None:
        end_if_terminated()
        if show is not None:
            with suppress(OSError):  # a log that is full or closed is no reason to stop
                show(progress)

    return listen


@contextmanager
def display(quiet: bool) -> Iterator[Listener]:
    """A listener that shows a spinner on a terminal, and a log elsewhere. Even a quiet one heeds signals."""
    try:
        if quiet or not sys.stderr.isatty():
            yield _heeding_signals(None if quiet else _log())
        else:
            with _spinner() as listener:
                yield _heeding_signals(listener)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        raise
