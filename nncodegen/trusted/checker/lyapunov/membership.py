"""`<name>_in_region` accepts only states of the inner ellipsoid, and starts that are proved."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.trusted.checker.facts import Fact, Facts
from nncodegen.trusted.checker.lyapunov.code import Code
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.region import EllipsoidInside
from nncodegen.trusted.checker.lyapunov.starts import Arrives
from nncodegen.trusted.checker.region_test import require_inside
from nncodegen.trusted.checker.words import require_tested_starts
from nncodegen.trusted.formats.claims import InRegion
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.rejection import require
from nncodegen.trusted.rigorous.ball import Ball


@dataclass(frozen=True)
class RegionTested(Fact):
    name: str
    has_starts: bool

    @property
    def sentence(self) -> str:
        starts = " and proved starts" if self.has_starts else ""
        return f"{self.name}_in_region accepts only states of the region{starts}."


def replay_in_region(claim: InRegion, facts: Facts) -> RegionTested:
    """Its ellipsoid lies in the inner one, and its box among the starts that are proved."""
    code = facts[CodeBound].code
    test = facts.program.required_region_test()
    inside = facts.get(EllipsoidInside)
    first = code.layers[0]
    require_inside(
        facts.loop,
        first,
        code.accepted.astype(float) * first.source_scale,
        inside.S if inside else None,
        test,
    )
    if test.box is not None:
        _require_proved_starts(code, test.box, facts[Arrives].box)
        require_tested_starts(facts.program)
    return RegionTested(facts.controller.problem.name, test.box is not None)


def _require_proved_starts(code: Code, stored: Stored, proved: Array) -> None:
    """Conversion is monotone. So a real state that is stored at or above s is at least s less the conversion's error
    there, and that state is less than twice s in magnitude unless it rounds to zero. The same holds from above.
    Where a start lies on a limit, a state past that limit may be stored alike. No code could tell the two apart.
    """
    first = code.layers[0]
    ends = stored.astype(float) * first.source_scale
    real = (
        Ball(ends, np.array([first.conversion_error(2 * np.abs(end)) for end in ends]))
        - code.controller.loop.x_eq
    )
    require(
        (proved[0] <= real[0].lower) & (real[1].upper <= proved[1]), "it accepts starts that are not proved"
    )
