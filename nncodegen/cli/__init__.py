"""The command line. Nothing else prints."""

import io
import signal
import sys

import nncodegen
from nncodegen.cli import clock
from nncodegen.cli.commands import app


def main() -> None:
    """Exits with 0 if all is well, 1 if a proof or check fails, 2 for bad input and 130 if interrupted."""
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
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, nncodegen.LinkError) else 2)
