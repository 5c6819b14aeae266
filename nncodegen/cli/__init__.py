"""The command line. Nothing else prints."""

import errno
import io
import os
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import nncodegen
from nncodegen.cli import clock, stopping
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


def _exit(status: int, message: str) -> NoReturn:
    with suppress(OSError):  # after a hang-up there is no terminal
        print(message, file=sys.stderr)
    sys.exit(status)


def _fail(error: Exception) -> NoReturn:
    from nncodegen.model.errors import TimeLimitError

    if stopping.was_stopped():
        _exit(130, "interrupted")
    if isinstance(error, TimeLimitError | nncodegen.LinkError):
        _exit(1, f"error: {error}")
    if isinstance(error, nncodegen.InputError | nncodegen.ToolError):
        _exit(2, f"error: {error}")
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python would try again at exit
        _exit(2, f"error: standard output could not be written ({error.strerror})")
    if os.environ.get("NNCODEGEN_TRACEBACK"):
        raise error
    _exit(70, f"error: {_as_a_bug(error)}")


def main() -> None:
    """Exits with 0 if all is well, 1 if a proof or check fails, 2 for bad input, 70 for a bug, 130 if stopped."""
    clock.start()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a terminal may lack the mathematical symbols
    try:
        stopping.listen()
        try:
            app(prog_name="nncodegen")
        except Exception as error:
            _fail(error)
    except KeyboardInterrupt:
        sys.exit(130)
    except stopping.Terminated:
        _exit(130, "terminated")
