"""Moves files in a folder, all or none. What a killed run left half done is taken back by the next."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PREFIX, _JOURNAL = ".nncodegen-", "moves.json"
_STAGING = _PREFIX + "[a-z0-9_]" * 8

Moves = list[tuple[Path, Path]]


def _journalled(staging: Path) -> Moves:
    """The moves of a journal that is whole, and names nothing outside the folder."""
    folder = staging.parent.resolve()
    try:
        moves = [
            (folder / source, folder / target)
            for source, target in json.loads((staging / _JOURNAL).read_bytes())
        ]
        is_inside = all(path.parent.resolve().is_relative_to(folder) for move in moves for path in move)
    except (OSError, ValueError, TypeError):
        return []
    return moves if is_inside else []


def _take_back(moves: Moves) -> None:
    for source, target in reversed(moves):
        if os.path.lexists(target) and not os.path.lexists(source):
            source.parent.mkdir(parents=True, exist_ok=True)
            target.rename(source)


def _clear(staging: Path) -> None:
    """A journal that is still there is of moves that were not finished."""
    _take_back(_journalled(staging))
    (staging / _JOURNAL).unlink(missing_ok=True)
    shutil.rmtree(staging, ignore_errors=True)


def clear_leftovers(folder: Path) -> None:
    """Premise: no other run writes to the folder."""
    for staging in folder.glob(_STAGING):
        if staging.is_dir() and not staging.is_symlink():
            _clear(staging)


@contextmanager
def staging_in(folder: Path) -> Iterator[Path]:
    """A scratch folder inside this one, so that its files can be moved into place at once."""
    staging = folder / Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder)).name
    try:
        yield staging
    finally:
        _clear(staging)


def move_all(staging: Path, moves: Moves) -> None:
    """Writes a journal of the moves first, so that a run which is killed among them can be put right."""
    names = [[path.relative_to(staging.parent).as_posix() for path in move] for move in moves]
    (staging / _JOURNAL).write_text(json.dumps(names), encoding="utf-8")
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
    except BaseException:
        _take_back(moves)
        raise
    (staging / _JOURNAL).unlink()
