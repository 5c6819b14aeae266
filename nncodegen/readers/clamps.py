"""Maxima, minima and clipping of traced tensors, as ReLUs.

max(x, low) is both low + relu(x − low) and x + relu(low − x). The first needs no neuron to carry x, but it
subtracts the limit and adds it again, which rounds x away if the limit is wide. So wide limits take the second.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.readers.tracing import Trace, Traced

UNLIMITED = 1e30
"""Exporters write the largest float where a Clip has no limit."""
WIDE = 2.0**19
"""Beside a limit that is this many times its size, a signal keeps 5 bits of float32 and none of int16."""


def _either(choice: NDArray[np.bool_], this: Any, that: Any) -> Traced:
    return Traced.of(this) * choice + Traced.of(that) * ~choice


@dataclass(frozen=True)
class Clamps:
    """A limit is wide if it is over `wide` times as large as 1, and as every term of the signal."""

    trace: Trace
    wide: float

    def _is_wide(self, x: Traced, limit: Any, sign: float) -> NDArray[np.bool_]:
        """For a lower limit, or with a negative sign an upper one."""
        terms = Traced.of(limit).terms
        size = np.maximum(np.abs(x.terms).max(axis=-1), np.abs(terms[..., 1:]).max(axis=-1, initial=1.0))
        return np.asarray(sign * terms[..., 0] < -self.wide * size)

    def larger(self, a: Any, b: Any, sign: float) -> Any:
        """max(a, b), or with a negative sign min(a, b)."""
        if not isinstance(a, Traced):
            a, b = b, a
        if not isinstance(a, Traced):
            return sign * np.maximum(sign * a, sign * b)
        free = np.array(False) if isinstance(b, Traced) else sign * np.asarray(b, np.float64) < -UNLIMITED
        b = np.where(free, 0.0, b) if free.any() else b
        wide = self._is_wide(a, b, sign)
        kept, other = (_either(wide, a, b), _either(wide, b, a)) if wide.any() else (b, a)
        limited: Traced = self.trace.relu((other - kept) * sign) * sign + kept
        return limited * ~free + a * free

    def clip(self, x: Traced, low: Array | Traced, high: Array | Traced) -> Traced:
        """x between two ends. With constant ends, its two ReLUs lie side by side in one layer."""
        if (
            isinstance(low, Traced)
            or isinstance(high, Traced)
            or not ((low > -UNLIMITED) & (high < UNLIMITED) & (low <= high)).all()
        ):
            return Traced.of(self.larger(self.larger(x, low, 1.0), high, -1.0))
        relu, wide = self.trace.relu, self._is_wide(x, low, 1.0)
        if not wide.any():
            return relu(x - low) - relu(x - high) + low
        wide_above = self._is_wide(x, high, -1.0)
        from_high = wide & ~wide_above
        start = _either(wide & wide_above, x, np.where(wide, high, low))
        below = relu((x - low) * np.where(wide, -1.0, 1.0))
        return start + below - relu((x - high) * np.where(from_high, -1.0, 1.0))
