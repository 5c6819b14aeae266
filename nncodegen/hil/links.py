"""Byte streams to a board: an emulator's serial port, or a real one."""

import os
import select
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from nncodegen.harness import ToolError
from nncodegen.hil.board import Board
from nncodegen.hil.protocol import Link, LinkError
from nncodegen.model import InputError

EMULATOR_PATIENCE, PORT_PATIENCE = 30.0, 5.0
_POLL_SECONDS = 0.05


def find_emulator(board: Board) -> None:
    if not shutil.which(board.emulator[0]):
        advice = f"Install QEMU (on Debian and Ubuntu, {board.emulator_package})"
        raise ToolError(f"{board.emulator[0]} was not found, and {board.name} runs on it. {advice}.")


def emulator_command(board: Board, image: Path) -> list[str]:
    """QEMU with no window and no network, and the board's serial port on its standard streams."""
    quiet = ["-nodefaults", "-nic", "none", "-display", "none", "-monitor", "none"]
    return [*board.emulator, *quiet, "-serial", "stdio", "-kernel", str(image)]


class _ProcessLink:
    def __init__(self, process: "subprocess.Popen[bytes]", errors: IO[bytes]) -> None:
        assert process.stdin and process.stdout
        self.patience = EMULATOR_PATIENCE
        self._input, self._output, self._errors = process.stdin, process.stdout, errors

    def write(self, data: bytes) -> None:
        try:
            self._input.write(data)  # one frame at a time never fills a pipe
        except OSError:
            raise self._stopped() from None

    def read(self) -> bytes:
        if not select.select([self._output], [], [], _POLL_SECONDS)[0]:
            return b""
        if data := os.read(self._output.fileno(), 65536):
            return data
        raise self._stopped()

    def _stopped(self) -> LinkError:
        self._errors.seek(0)
        return LinkError(f"the emulator stopped. {self._errors.read(2000).decode(errors='replace')}".strip())


@contextmanager
def process_link(command: Sequence[str]) -> Iterator[Link]:
    """Runs a program whose standard streams are a board's serial port, and ends it afterwards."""
    pipe = subprocess.PIPE
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(command, bufsize=0, stdin=pipe, stdout=pipe, stderr=errors) as process,
    ):
        try:
            yield _ProcessLink(process, errors)
        finally:
            process.kill()


class _SerialLink:
    def __init__(self, port: Any) -> None:
        self.patience = PORT_PATIENCE + 10 * 2000 / port.baudrate  # and the time to send the longest frames
        self._port = port

    def write(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except OSError as error:
            raise LinkError(f"{self._port.name} cannot be written; was it unplugged? ({error})") from None

    def read(self) -> bytes:
        try:
            return bytes(self._port.read(max(1, self._port.in_waiting)))
        except OSError as error:
            raise LinkError(f"{self._port.name} cannot be read; was it unplugged? ({error})") from None


@contextmanager
def serial_link(device: str, baud: int) -> Iterator[Link]:
    try:
        import serial
    except ImportError:
        raise ToolError("a serial port needs pyserial: `pip install pyserial`") from None
    if baud < 1:
        raise InputError("baud", f"it must be positive, not {baud}")
    try:
        port = serial.Serial(device, baud, timeout=_POLL_SECONDS, write_timeout=PORT_PATIENCE, exclusive=True)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError("port", f"it cannot be opened ({error})", device) from None
    with port:
        yield _SerialLink(port)
