"""The verb that replays the proof in an output folder. It imports the trusted base and the model, and no more."""

import time
import zipfile
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path

import numpy as np
from pydantic import Field

from nncodegen.model import InputError
from nncodegen.trusted.checker.argument import replay
from nncodegen.trusted.checker.facts import Facts
from nncodegen.trusted.checker.sources import compare_sources
from nncodegen.trusted.checker.verdict import require_verdict, unconfirmed
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.document import Document
from nncodegen.trusted.formats.manifest import (
    CERTIFICATE,
    MANIFEST,
    PROOF,
    read_manifest,
)
from nncodegen.trusted.formats.model_file import MODEL, read_certificate, stored_program, uncovered_parts
from nncodegen.trusted.formats.proof_file import read_claims
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rejection import Rejected, at

KEPT_BYTES = 31 << 20
"""Freeing one block of this size makes glibc keep its memory, and not fault it in again for each batch."""


class Checked(Document):
    """The claims that were proved again, and each place at which the folder fails.

    `unconfirmed` has the keys of the certificate that are for the reader, and were not proved again.
    """

    passed: bool
    confirmed: list[str]
    failures: list[str]
    seconds: float
    unconfirmed: list[str] = Field(default_factory=list)


def _replay(path: Path, program: Program, certificate: Certificate, left_out: list[str]) -> Iterator[str]:
    """Yields each confirmed claim. Once all are, `left_out` receives the keys that were not replayed."""
    if not path.is_file():
        raise Rejected(f"{PROOF}: it is missing; run `nncodegen build` again to write it")
    np.empty(KEPT_BYTES, np.uint8)
    facts = Facts(program)
    with at(PROOF), zipfile.ZipFile(path) as archive:
        yield from replay(read_claims(archive, certificate), facts)
    with at(CERTIFICATE):
        require_verdict(facts, certificate)
    left_out += unconfirmed(facts, certificate)


@np.errstate(all="ignore")  # an overflow can only reject
def check(folder: str | PathLike[str], *, progress: Callable[[str], None] | None = None) -> Checked:
    """Proves the certificate of an output folder again from its stored proof, and compares its sources.

    Args:
        folder: What `build` or `generate` wrote.
        progress: Called with each claim once it is confirmed.
    """
    path, started = Path(folder), time.monotonic()
    manifest = read_manifest(path)
    if manifest is None:
        raise InputError("", f"it is not an output folder of nncodegen: it has no {MANIFEST}", str(path))
    confirmed: list[str] = []
    failures: list[str] = []
    left_out: list[str] = []
    try:
        if not manifest.sources or not (certificate := read_certificate(path)).certified:
            raise InputError("", "it holds no certified code, because its build failed", str(path))
        program = stored_program(path, certificate)
    except InputError as error:
        failures.append(str(error))
    else:
        strangers = uncovered_parts(program, certificate)
        failures += [f"{MODEL}: the {part} is not the one that {CERTIFICATE} covers" for part in strangers]
        steps = [_replay(path / PROOF, program, certificate, left_out)]
        if not strangers:
            steps.append(compare_sources(path, program, certificate, manifest))
        for step in steps:
            try:
                for claim in step:
                    confirmed.append(claim)
                    if progress is not None:
                        progress(claim)
            except Rejected as error:
                failures.append(str(error))
    failures += [f"{name}: it is not the file that {MANIFEST} records" for name in manifest.changed(path)]
    seconds = round(time.monotonic() - started, 2)
    return Checked(
        passed=not failures, confirmed=confirmed, failures=failures, seconds=seconds, unconfirmed=left_out
    )
