"""The signals that end a command at once. On Ctrl-C, a design may instead settle for its best network."""

import signal
import sys
from types import FrameType

_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_received: list[int] = []


class Terminated(BaseException):
    """It unwinds like any exception, so that compilers, emulators and scratch files go too."""


def _terminate(number: int, _: FrameType | None) -> None:
    _received.append(number)
    if not isinstance(sys.exception(), Terminated):  # a second signal must not cut the clearing up short
        raise Terminated


def _interrupt(number: int, _: FrameType | None) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def listen() -> None:
    """A signal that is ignored, as under nohup, stays so."""
    _received.clear()
    for number, handler in {signal.SIGINT: _interrupt, **dict.fromkeys(_ENDING, _terminate)}.items():
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, handler)


def was_stopped() -> bool:
    """A library may raise an error of its own in place of a signal's exception."""
    return bool(_received)


def end_if_terminated() -> None:
    """A library may swallow the exception."""
    if set(_received) & set(_ENDING):
        raise Terminated
