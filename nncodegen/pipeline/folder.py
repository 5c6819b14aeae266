"""Writes an output folder: all of our files are replaced, or none."""

import os
import tempfile
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from nncodegen.model import InputError
from nncodegen.trusted.formats.manifest import CERTIFICATE, MANIFEST, Manifest, read_manifest, sha256
from nncodegen.trusted.formats.other_files import stand_ins
from nncodegen.trusted.sources.editions import EDITION


def check_writable(folder: Path, names: Collection[str], inputs: Iterable[Path] = ()) -> None:
    """Raises `InputError` unless files of these names can be written without harm to the user's own."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError("output", "it is a file, not a folder", str(nearest))
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError("output", "the folder is not writable", str(nearest))
    manifest = read_manifest(folder)
    ours = manifest.files if manifest else {}
    for name in names:
        if name not in ours and os.path.lexists(folder / name):
            cause = (
                "nncodegen did not write this file and will not replace it; move it, or choose another folder"
            )
            raise InputError("output", cause, str(folder / name))
    sources = [name for name in (*names, *ours) if name.endswith(".h") and "/" not in name]
    for name, cause in stand_ins(folder, sources).items():
        raise InputError("output", f"{cause}, or choose another folder", str(folder / name))
    for path in inputs:
        if any((folder / name).exists() and (folder / name).samefile(path) for name in ours):
            raise InputError("output", "this input would be replaced; copy it out of the folder", str(path))


def _unused_name(path: Path) -> Path:
    names = (path.with_name(f"{path.name}.edited{number or ''}") for number in count())
    return next(name for name in names if not os.path.lexists(name))


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Makes every move, or on any error or interrupt takes back those made."""
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves):
            if os.path.lexists(target) and not os.path.lexists(source):
                target.rename(source)
        raise


def replace_contents(
    folder: Path, files: Mapping[str, bytes], sources: Iterable[str], written: str | None = None
) -> list[Path]:
    """Puts `files` in place of those that an earlier run wrote, and leaves all others alone.

    The certificate goes first and comes last, so that even a killed run leaves none beside other code.

    Returns:
        The new names of earlier files that had been edited. Those are kept.
    """
    check_writable(folder, files)
    earlier, is_new = read_manifest(folder), not folder.exists()
    hashes = {name: sha256(content) for name, content in files.items()}
    manifest = Manifest(
        generator="nncodegen",
        format_version=1,
        files=hashes,
        sources=list(sources),
        edition=EDITION,
        written=written,
    )
    contents = {MANIFEST: (manifest.model_dump_json(indent=1) + "\n").encode(), **files}
    leaving = [*sorted(earlier.files, key=lambda name: name != CERTIFICATE), MANIFEST] if earlier else []
    leaving = [name for name in leaving if os.path.lexists(folder / name)]
    try:
        edited = earlier.changed(folder) if earlier else []
        kept = {name: _unused_name(folder / name) for name in leaving if name in edited}
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".nncodegen-", dir=folder) as scratch:
            old, new = Path(scratch, "old"), Path(scratch, "new")
            for name, content in contents.items():
                (new / name).parent.mkdir(parents=True, exist_ok=True)
                (new / name).write_bytes(content)
            moves = [(folder / name, kept.get(name, old / name)) for name in leaving]
            moves += [(new / name, folder / name) for name in sorted(contents, key=CERTIFICATE.__eq__)]
            _move_all(moves)
    except OSError as error:
        raise InputError("output", f"it could not be written ({error.strerror})", str(folder)) from None
    finally:
        emptied = {(folder / name).parent for name in (*leaving, *contents)} - {folder}
        for path in [*emptied, *([folder] if is_new else [])]:
            with suppress(OSError):
                path.rmdir()  # only if it is empty
    return list(kept.values())
