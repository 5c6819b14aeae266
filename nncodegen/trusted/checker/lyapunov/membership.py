"""`<name>_in_region` accepts only states of the inner ellipsoid, and starts that are proved."""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.checker.facts import Fact, Facts
from nncodegen.trusted.checker.layer import CheckedLayer
from nncodegen.trusted.checker.lyapunov.batch import within
from nncodegen.trusted.checker.lyapunov.code import Code
from nncodegen.trusted.checker.lyapunov.code_error import CodeBound
from nncodegen.trusted.checker.lyapunov.region import EllipsoidInside
from nncodegen.trusted.checker.reachability.to_region import Arrives
from nncodegen.trusted.checker.words import require_tested_starts
from nncodegen.trusted.formats.claims import InRegion
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.program.region import RegionTest
from nncodegen.trusted.rejection import at_most, require, shaped
from nncodegen.trusted.rigorous.affine import Affine, between
from nncodegen.trusted.rigorous.ball import Ball, upper_root
from nncodegen.trusted.rigorous.exact import exceeds
from nncodegen.trusted.rigorous.matrices import scaled_inverse


@dataclass(frozen=True)
class RegionTested(Fact):
    name: str
    has_starts: bool

    @property
    def sentence(self) -> str:
        return f"{self.name}_in_region accepts only states of the region{' and proved starts' * self.has_starts}."


def replay_in_region(claim: InRegion, facts: Facts) -> RegionTested:
    code, test, inside = (
        facts[CodeBound].code,
        facts.program.required_region_test(),
        facts.get(EllipsoidInside),
    )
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


def require_inside(
    loop: ClosedLoop, first: CheckedLayer, ends: Array, S: Array | None, test: RegionTest
) -> None:
    """A real state x passes the test only if dᵀSd ≤ 1, for d = x − x_eq. With no S, none passes.

    `first` is the network's first layer, and `ends` the accepted range in real units.

    The test passes if the status is zero and the sum of the squares of a layer's outputs y is below a limit.
    That layer stands for Ld, for some factor L with LᵀL ≻ S. Let e bound its error on the box around ‖Ld‖ ≤ 1.
    A state with ‖Ld‖ = t > 1 lies in t times that box, where the error is at most te, so ‖y‖ ≥ t(1 − e) > 1 − e.
    It remains to show that passing implies ‖y‖ ≤ 1 − e.
    """
    limit = Fraction(test.limit.item())
    center, n, layer = loop.x_eq, loop.states, CheckedLayer(test.layer, first.format)
    layer.require_one_clamp()
    require(layer.weight.shape == (n, n) and len(set(layer.scale)) == 1, "its layer has another shape")
    require(layer.source_scale == first.source_scale, "it has another scale for a state")
    layer.outputs((ends / first.source_scale).astype(np.int64).astype(object) if layer.bits else ends)
    floor, ceiling = (Fraction(end) for end in layer.clamps[:, 0].tolist())
    largest = 2 ** (2 * layer.bits - 1) if layer.bits else Fraction(float(layer.info.max)) / 2
    require(floor == -ceiling and n * ceiling**2 < largest, "the sum of squares may overflow")
    require(abs(limit) < largest, "its limit does not fit the type of the sum")
    if limit <= 0:
        return

    require(S is not None, "it accepts states, and the certificate has no inner ellipsoid")
    assert S is not None
    L = shaped(test.factor, n, n)
    require(exceeds(L, S), "its ellipsoid reaches outside the certificate's")
    # A clamped output alone passes the limit, so none is clamped in a state that is accepted.
    require(ceiling**2 >= 2 * limit, "a clamp hides a distant state")
    squares = Ball.rounded(float(limit)) / (1 if layer.bits else 1 - layer.growth(n + 1))
    length = Ball(upper_root(squares.upper)) * layer.scale[0]

    def conversion(states: Ball) -> Ball:
        return within(layer.conversion_error(2 * states.magnitude))

    # Only accepted states pass, so the error on all of those serves as e too.
    box = Ball(center, scaled_inverse(L).length())
    accepted = between(*ends)
    target = Affine(Ball(L), -(Ball(L) @ center))
    errors = (
        (L @ conversion(box) + layer.error(target, box + conversion(box))).length(),
        (L @ conversion(accepted) + layer.error(target, accepted)).length(),
    )
    at_most((length + np.fmin(*errors)).upper, 1.0, "an accepted state, in radii of the ellipsoid")
