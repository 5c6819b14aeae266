"""Writes an output folder: all of our files are replaced, or none."""

import os
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path

from nncodegen.model import InputError
from nncodegen.pipeline.staging import Moves, move_all, staging_in
from nncodegen.trusted.formats.manifest import CERTIFICATE, MANIFEST, Manifest, read_manifest, sha256
from nncodegen.trusted.formats.other_files import stand_ins
from nncodegen.trusted.sources.editions import EDITION

LAST_NETWORK = "last-certified-network.onnx"


def check_writable(folder: Path, names: Collection[str], inputs: Iterable[Path] = ()) -> None:
    """Raises `InputError` unless files of these names can be written without harm to the user's own."""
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


def _first_unused(paths: Iterable[Path]) -> Path:
    return next(path for path in paths if not os.path.lexists(path))


def write_files(
    folder: Path, files: Mapping[str, bytes], sources: Iterable[str], written: str | None = None
) -> None:
    """With their manifest, into an empty folder."""
    manifest = Manifest(
        generator="nncodegen",
        format_version=1,
        files={name: sha256(content) for name, content in files.items()},
        sources=list(sources),
        edition=EDITION,
        written=written,
    )
    for name, content in {MANIFEST: manifest.to_json().encode(), **files}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


def _keeping(network: bytes | None, staging: Path) -> Moves:
    """An earlier network of this name is never lost: it gets a number."""
    path = staging.parent / LAST_NETWORK
    if network is None or (path.is_file() and path.read_bytes() == network):
        return []
    (staging / LAST_NETWORK).write_bytes(network)
    older = (path.with_stem(f"{path.stem}-{number}") for number in count(1))
    aside = [(path, _first_unused(older))] if os.path.lexists(path) else []
    return [*aside, (staging / LAST_NETWORK, path)]


def replace_contents(
    folder: Path,
    files: Mapping[str, bytes],
    sources: Iterable[str],
    written: str | None = None,
    last_network: bytes | None = None,
) -> list[Path]:
    """Puts `files` in place of those that an earlier run wrote, and leaves all others alone.

    The certificate goes first and comes last, so that even a killed run leaves none beside other code.

    Args:
        last_network: To be kept as `LAST_NETWORK`. The manifest does not list it, so no later run removes it.

    Returns:
        The new names of earlier files that had been edited. Those are kept.
    """
    check_writable(folder, files)
    earlier, coming = read_manifest(folder), [MANIFEST, *sorted(files, key=CERTIFICATE.__eq__)]
    leaving = [*sorted(earlier.files, key=lambda name: name != CERTIFICATE), MANIFEST] if earlier else []
    leaving = [name for name in leaving if os.path.lexists(folder / name)]
    try:
        edited = earlier.changed(folder) if earlier else []
        kept = {
            name: _first_unused(folder / f"{name}.edited{number or ''}" for number in count())
            for name in leaving
            if name in edited
        }
        folder.mkdir(parents=True, exist_ok=True)
        with staging_in(folder) as staging:
            old, new = staging / "old", staging / "new"
            write_files(new, files, sources, written)
            moves = _keeping(last_network, staging)
            moves += [(folder / name, kept.get(name, old / name)) for name in leaving]
            move_all(staging, moves + [(new / name, folder / name) for name in coming])
    except OSError as error:
        raise InputError("output", f"it could not be written ({error.strerror})", str(folder)) from None
    finally:
        for path in {(folder / name).parent for name in (*leaving, *coming)} - {folder}:
            with suppress(OSError):
                path.rmdir()  # only if it is empty
    return list(kept.values())
