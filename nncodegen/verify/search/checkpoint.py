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
from collections import deque
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from nncodegen.model import InputError
from nncodegen.verify.search.cells import Cells
from nncodegen.verify.search.examining import Examiner, Task
from nncodegen.verify.search.goal import Goal, Maxima
from nncodegen.verify.search.state import Tree

INTERVAL_SECONDS = 10.0
LEAST_SECONDS = 0.05
"""A search that took less is quicker to repeat than to save."""
WORK_PER_SAVE = 20
"""The search runs at least this many times as long as a save took."""


@cache
def source_digest() -> str:
    """A hash of the code that proves bounds."""
    package, state = Path(__file__).parents[2], hashlib.sha256()
    for part in ("model", "trusted/rigorous", "numerics", "mpc", "verify/search"):
        for path in sorted((package / part).glob("*.py")):
            state.update(path.read_text(encoding="utf-8").encode())
    return state.hexdigest()


def prepared_folder(folder: Path) -> Path:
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
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _contents(item)
    else:
        for name in sorted(getattr(value, "__slots__", None) or vars(value)):
            if not isinstance(getattr(type(value), name, None), cached_property):
                yield from _contents((name, getattr(value, name)))
    yield b")"


def _arrays(tree: Tree) -> Iterator[tuple[str, Any]]:
    priorities = [block.priority for block in tree.frontier.blocks]
    yield from {"priorities": priorities, "tasks": len(tree.tasks), "made": tree.made}.items()
    yield from {"weight": tree.weight, "work": tree.work, "entries": tree.entries}.items()
    parts: dict[str, Any] = {"goal": tree.goal, "found": tree.found}
    parts |= {f"block{index}": block.cells for index, block in enumerate(tree.frontier.blocks)}
    for index, task in enumerate(tree.tasks):
        parts |= {f"cells{index}": task.cells, f"goal{index}": task.goal}
        yield f"lower{index}", task.lower
    for part, record in parts.items():
        yield from ((f"{part}.{name}", value) for name, value in vars(record).items())


def _restored(archive: zipfile.ZipFile) -> Tree:
    def array(name: str) -> Any:
        with archive.open(name) as file:
            found = np.lib.format.read_array(file, allow_pickle=False)
        return found if found.ndim else found.item()

    def record(kind: Any, part: str) -> Any:
        return kind(**{name: array(f"{part}.{name}") for name in kind.__dataclass_fields__})

    tasks = deque(
        Task(record(Cells, f"cells{index}"), record(Goal, f"goal{index}"), array(f"lower{index}"))
        for index in range(array("tasks"))
    )
    tree = Tree(record(Goal, "goal"), record(Maxima, "found"), array("made"), tasks=tasks)
    tree.weight, tree.work, tree.entries = map(array, ("weight", "work", "entries"))
    for index, priority in enumerate(array("priorities")):
        tree.frontier.push(float(priority), record(Cells, f"block{index}"))
    with archive.open("transcript") as file:
        shutil.copyfileobj(file, tree.transcript.file)
    return tree


class Checkpoint:
    """The file of one search. With no folder, it does nothing."""

    def __init__(self, folder: Path | None, examiner: Examiner, goal: Goal, roots: Cells) -> None:
        self.path, self.saved_nodes = None, 0
        if folder is not None:
            key = hashlib.sha256(b"".join(_contents((source_digest(), examiner, goal, roots))))
            self.path = folder / f"{key.hexdigest()[:32]}.search"
        self.started = time.monotonic()
        self.due = self.started + INTERVAL_SECONDS

    def load(self) -> Tree | None:
        """None if there is no file or it is damaged: the search then starts again."""
        if self.path is None:
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                if archive.testzip() is not None or archive.comment != self.path.name.encode():
                    return None
                tree = _restored(archive)
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error):
            return None
        self.saved_nodes = tree.found.nodes
        return tree

    def save_if_due(self, tree: Tree) -> None:
        if (now := time.monotonic()) > self.due:
            self.save(tree)
            self.due = time.monotonic() + max(INTERVAL_SECONDS, WORK_PER_SAVE * (time.monotonic() - now))

    def save(self, tree: Tree) -> None:
        """Replaces the file whole, or not at all."""
        quick = time.monotonic() - self.started < LEAST_SECONDS
        if self.path is None or quick or tree.found.nodes == self.saved_nodes:
            return
        partial = self.path.with_suffix(f".{os.getpid()}.partial")
        try:
            with zipfile.ZipFile(partial, "w") as archive:
                archive.comment = self.path.name.encode()
                for name, value in _arrays(tree):
                    with archive.open(name, "w") as file:
                        np.lib.format.write_array(file, np.asarray(value), allow_pickle=False)
                with archive.open("transcript", "w", force_zip64=True) as file:
                    tree.transcript.file.seek(0)
                    shutil.copyfileobj(tree.transcript.file, file)
            partial.replace(self.path)
        except OSError as error:
            raise InputError(
                "checkpoint", f"it could not be written ({error.strerror})", str(self.path)
            ) from None
        finally:
            partial.unlink(missing_ok=True)
        self.saved_nodes = tree.found.nodes
