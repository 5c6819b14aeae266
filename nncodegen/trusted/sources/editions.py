"""Editions of the emitted text. `check` writes a folder's sources again in the edition that wrote them.

templates/ holds the newest edition. templates/editions/N/ holds each template that edition N + 1 changed, as it
was before. docs/architecture.md says how to start an edition.
"""

from nncodegen.trusted.templating import environment

EDITION = 3
"""That of new folders."""
SAFE_RANGES = 2
"""From this edition on, ranges in comments are rounded so that they still hold."""
FEWEST_CYCLES = 3
"""From this edition on, no table of weights is padded, sums may be written out, and clamps compare fewer bits."""


def render_source(edition: int, template: str, /, **values: object) -> str:
    earlier = tuple(f"editions/{number}" for number in range(edition, EDITION))
    return environment(earlier).get_template(template).render(values, edition=edition)
