"""The command line. Nothing else prints."""

import io
import os
import signal
import sys
import traceback
from pathlib import Path

import nncodegen
from nncodegen.cli import clock
from nncodegen.cli.commands import app


def _as_a_bug(error: Exception) -> str:
    package = Path(nncodegen.__file__).parent
    *_, last = (
        each for each in traceback.extract_tb(error.__traceback__) if package in Path(each.filename).parents
    )
    place = f"{Path(last.filename).relative_to(package).as_posix()}, line {last.lineno}"
    return (
        f"nncodegen itself failed, so this run shows nothing ({type(error).__name__} in {place}: {error}). "
        "Report this as a bug, with the problem and the network"
    )


def main() -> None:
    """Exits with 0 if all is well, 1 if a proof or check fails, 2 for bad input, 70 for a bug, 130 if stopped."""
    clock.start()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a terminal may lack the mathematical symbols
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that emulators and scratch files go too
    try:
        app(prog_name="nncodegen")
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:
        if not isinstance(error, nncodegen.InputError | nncodegen.ToolError | nncodegen.LinkError):
            if os.environ.get("NNCODEGEN_TRACEBACK"):
                raise
            print(f"error: {_as_a_bug(error)}", file=sys.stderr)
            sys.exit(70)
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, nncodegen.LinkError) else 2)
