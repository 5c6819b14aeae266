"""Editions of the emitted text. `check` writes a folder's sources again in the edition that wrote them.

templates/ holds the newest edition. templates/editions/N/ holds each template that edition N + 1 changed, as it
was before. docs/architecture.md says how to start an edition.
"""

from contextlib import suppress
from pathlib import Path

from nncodegen.trusted.formats.manifest import Manifest
from nncodegen.trusted.program.program import WHOLE_MODEL
from nncodegen.trusted.templating import environment

EDITION = 4
"""That of new folders."""
SAFE_RANGES = 2
"""From this edition on, ranges in comments are rounded so that they still hold."""
FEWEST_CYCLES = 3
"""From this edition on, no table of weights is padded, sums may be written out, and clamps compare fewer bits."""
TELLING_RANGES = WHOLE_MODEL_HASH = 4
"""From this edition on, a range far from zero has more digits, and a fourth hash covers the period and the labels."""

_FAULTS = (
    (
        4,
        b"_from_real(",
        "under -ffast-math, its *_from_real functions may turn NaN into a valid value, so that no status reports it",
    ),
    (4, b"__progmem__", "on an AVR, it misreads its tables if they are linked above 64 kB of flash"),
)
"""The edition that mended each fault, the text by which a source shows that it has it, and what it is."""


def known_faults(folder: Path, manifest: Manifest) -> list[str]:
    """A warning for each fault that this folder's code has, and that a later edition has mended."""
    text = b""
    for name in manifest.sources:
        with suppress(OSError):
            text += (folder / name).read_bytes()
    return [
        f"the code is of edition {manifest.edition}: {fault}. Build it again to mend that"
        for mended, mark, fault in _FAULTS
        if manifest.edition < mended and mark in text
    ]


def edition_hashes(hashes: dict[str, str], edition: int) -> dict[str, str]:
    """Those that this edition has."""
    return {key: value for key, value in hashes.items() if key != WHOLE_MODEL or edition >= WHOLE_MODEL_HASH}


def render_source(edition: int, template: str, /, **values: object) -> str:
    """The text of a template as it was in this edition."""
    earlier = tuple(f"editions/{number}" for number in range(edition, EDITION))
    return environment(earlier).get_template(template).render(values, edition=edition)
