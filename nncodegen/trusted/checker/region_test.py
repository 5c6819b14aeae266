"""The test of `<name>_in_region` for an ellipsoid."""

from fractions import Fraction

import numpy as np

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.checker.layer import CheckedLayer
from nncodegen.trusted.program.region import RegionTest
from nncodegen.trusted.rejection import Rejected, at_most, require, shaped
from nncodegen.trusted.rigorous.affine import Affine, between
from nncodegen.trusted.rigorous.ball import Ball, upper_root
from nncodegen.trusted.rigorous.exact import exceeds
from nncodegen.trusted.rigorous.matrices import scaled_inverse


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

    if S is None:
        raise Rejected("it accepts states, and the certificate has no inner ellipsoid")
    L = shaped(test.factor, n, n)
    require(exceeds(L, S), "its ellipsoid reaches outside the certificate's")
    # A clamped output alone passes the limit, so none is clamped in a state that is accepted.
    require(ceiling**2 >= 2 * limit, "a clamp hides a distant state")
    squares = Ball.rounded(float(limit)) / (1 if layer.bits else 1 - layer.growth(n + 1))
    length = Ball(upper_root(squares.upper)) * layer.scale[0]

    def conversion(states: Ball) -> Ball:
        return Ball(np.zeros(n), layer.conversion_error(2 * states.magnitude))

    # Only accepted states pass, so the error on all of those serves as e too.
    box = Ball(center, scaled_inverse(L).length())
    accepted = between(*ends)
    target = Affine(Ball(L), -(Ball(L) @ center))
    errors = (
        (L @ conversion(box) + layer.error(target, box + conversion(box))).length(),
        (L @ conversion(accepted) + layer.error(target, accepted)).length(),
    )
    at_most((length + np.fmin(*errors)).upper, 1.0, "an accepted state, in radii of the ellipsoid")
