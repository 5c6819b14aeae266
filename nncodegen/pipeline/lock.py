"""Keeps two runs from writing one output folder. The system lifts the lock when its process ends, even by a kill."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from nncodegen.model import InputError
from nncodegen.pipeline.staging import clear_leftovers

LOCK = ".nncodegen.lock"
_BUSY = "another run of nncodegen is writing this folder; wait for it to end, or choose another folder"


def _is_taken(descriptor: int) -> bool:
    """Takes the lock unless another run has. A file system with no locks lets every run pass."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.EAGAIN, errno.EACCES)
    return False


def _remove(path: Path) -> None:
    """A folder goes only if it is empty."""
    with suppress(OSError):
        path.rmdir() if path.is_dir() else path.unlink()


def _take(folder: Path, stack: ExitStack) -> None:
    for path in reversed([folder, *folder.absolute().parents]):
        if not path.exists():
            stack.callback(_remove, path)
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        # A run that has just ended may have removed the file, or the folder.
        with suppress(FileNotFoundError):
            descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
            stack.callback(os.close, descriptor)
            if _is_taken(descriptor):
                raise InputError("output", _BUSY, str(folder))
            if os.path.samestat(os.fstat(descriptor), (folder / LOCK).stat()):
                stack.callback(_remove, folder / LOCK)
                return


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The folder for this run alone, cleared of what a killed one left. A new folder that stays empty is removed."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError("output", "it is a file, not a folder", str(nearest))
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError("output", "the folder is not writable", str(nearest))
    with ExitStack() as stack:
        try:
            _take(folder, stack)
            clear_leftovers(folder)
        except OSError as error:
            raise InputError("output", f"it could not be written ({error.strerror})", str(folder)) from None
        yield
