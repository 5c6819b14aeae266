import numpy as np
import pytest

from nncodegen.trusted.checker.lyapunov.regulator import require_fit
from nncodegen.trusted.rejection import Rejected
from nncodegen.trusted.rigorous.ball import Ball


@pytest.mark.parametrize("exponent", [4, 30, 44, 48])
def test_a_level_that_passes_a_limit_is_rejected_however_flat_the_ellipsoid(exponent):
    gap = 2.0**-exponent
    P, row = np.array([[1, 1], [1, 1 + gap]]), Ball(np.array([[1.0, 0.0]]))
    touching = gap / (1 + gap) / 2  # the first entry of P's inverse is (1 + gap) / gap
    require_fit(P, 0.999 * touching, row, "a level")
    with pytest.raises(Rejected, match="passes a limit"):
        require_fit(P, 1.01 * touching, row, "a level")
