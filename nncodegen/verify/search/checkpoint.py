"""Saves searches, so that a run that was interrupted or killed can go on.

A file is named by a hash of all that its search depends on. A second run asks the same questions in the same
order, finds the finished ones answered, and resumes the last. Files hold arrays alone, and are never unpickled.
"""

import hashlib
import os
import shutil
import tempfile
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from nncodegen.model import InputError
from nncodegen.verify.search.recording import Transcript

INTERVAL_SECONDS = 10.0
"""The work that a kill may lose, unless saving is slow."""
LEAST_SECONDS = 0.05
"""A search that took less is quicker to repeat than to save."""
WORK_PER_SAVE = 20
"""The search runs at least this many times as long as a save took."""

Reader = Callable[[str], Any]
"""Gives the array of a name."""


class Saved(Protocol):
    """The state of a search. It has not changed unless `examined` has."""

    transcript: Transcript

    @property
    def examined(self) -> int:
        """The cells so far."""

    def arrays(self) -> Iterator[tuple[str, Any]]:
        """All but the transcript, as arrays by name."""


State = TypeVar("State", bound=Saved)


@cache
def source_digest() -> str:
    """A hash of the code that proves bounds."""
    package, state = Path(__file__).parents[2], hashlib.sha256()
    for part in ("model", "trusted", "numerics", "mpc", "verify/search"):
        for path in sorted((package / part).rglob("*.py")):
            state.update(path.read_text(encoding="utf-8").encode())
    return state.hexdigest()


def prepared_folder(folder: Path) -> Path:
    """Makes it, and raises `InputError` at once if it cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            "checkpoint", f"it is not a folder that can be written ({error.strerror})", str(folder)
        ) from None
    return folder


def _contents(value: Any) -> Iterator[bytes]:
    """The type and every field of an object, to any depth, without what it has merely cached."""
    yield f"({type(value).__qualname__}".encode()
    if isinstance(value, np.ndarray | np.generic):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif value is None or isinstance(value, str | int | float):
        yield repr(value).encode()
    elif isinstance(value, tuple | list | dict):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _contents(item)
    else:
        for name in sorted(getattr(value, "__slots__", None) or vars(value)):
            if not isinstance(getattr(type(value), name, None), cached_property):
                yield from _contents((name, getattr(value, name)))
    yield b")"


class Checkpoint:
    """The file of the search that `question` defines. With no folder, it does nothing."""

    def __init__(self, folder: Path | None, *question: object) -> None:
        self.path, self.saved_cells = None, 0
        if folder is not None:
            key = hashlib.sha256(b"".join(_contents((source_digest(), *question))))
            self.path = folder / f"{key.hexdigest()[:32]}.search"
        self.started = time.monotonic()
        self.due = self.started + INTERVAL_SECONDS

    def load(self, restore: Callable[[Reader, Transcript], State]) -> State | None:
        """None if there is no file or it is damaged: the search then starts again."""
        if self.path is None:
            return None

        def array(name: str) -> Any:
            with archive.open(name) as file:
                found = np.lib.format.read_array(file, allow_pickle=False)
            return found if found.ndim else found.item()

        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None or archive.comment != self.path.name.encode():
                    return None
                with archive.open("transcript") as file:
                    shutil.copyfileobj(file, (transcript := Transcript()).file)
                state = restore(array, transcript)
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
            return None
        self.saved_cells = state.examined
        return state

    def save_if_due(self, state: Saved) -> None:
        """Saves at intervals, which grow where saving is slow."""
        if (now := time.monotonic()) > self.due:
            self.save(state)
            self.due = time.monotonic() + max(INTERVAL_SECONDS, WORK_PER_SAVE * (time.monotonic() - now))

    def save(self, state: Saved) -> None:
        """Replaces the file whole, or not at all."""
        quick = time.monotonic() - self.started < LEAST_SECONDS
        if self.path is None or quick or state.examined == self.saved_cells:
            return
        partial = self.path.with_suffix(f".{os.getpid()}.partial")
        try:
            with zipfile.ZipFile(partial, "w") as archive:
                archive.comment = self.path.name.encode()
                for name, value in state.arrays():
                    with archive.open(name, "w") as file:
                        np.lib.format.write_array(file, np.asarray(value), allow_pickle=False)
                with archive.open("transcript", "w", force_zip64=True) as file:
                    state.transcript.file.seek(0)
                    shutil.copyfileobj(state.transcript.file, file)
            partial.replace(self.path)
        except OSError as error:
            raise InputError(
                "checkpoint", f"it could not be written ({error.strerror})", str(self.path)
            ) from None
        finally:
            partial.unlink(missing_ok=True)
        self.saved_cells = state.examined
