"""Runs a command in this process."""

import contextlib
import io
import signal
import sys
from unittest import mock

from nncodegen.cli import main, stopping

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def command(*words):
    """Its exit status, standard output and standard error. It heeds the signals as one from a terminal does."""
    handlers, out, err = [signal.getsignal(each) for each in SIGNALS], io.StringIO(), io.StringIO()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    try:
        with (
            mock.patch.object(sys, "argv", ["nncodegen", *map(str, words)]),
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
        ):
            main()
    except SystemExit as stop:
        return stop.code, out.getvalue(), err.getvalue()
    finally:
        stopping.listen()  # which forgets what was received
        for each, handler in zip(SIGNALS, handlers, strict=True):
            signal.signal(each, handler)
