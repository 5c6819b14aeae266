"""Bounds the error of the code's observer."""

from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array
from nncodegen.prove.reachability.settings import ObserverError
from nncodegen.trusted.formats.reach_claims import EstimateBounded
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.program.memory import MOST_WARM_UP
from nncodegen.trusted.reachability.estimation import MOST_ESTIMATE_STEPS, Estimation
from nncodegen.verify.search.recording import padded


@dataclass(frozen=True, eq=False)
class EstimateBounds:
    """Any error in `box` is there again after `steps`."""

    estimation: Estimation
    box: Array
    steps: int

    @staticmethod
    def of(loop: Loop) -> "EstimateBounds | None":
        """None if the error is not found to decay."""
        estimation, steps = Estimation.of(loop), 16
        while steps <= MOST_ESTIMATE_STEPS:
            box = np.maximum(
                padded(estimation.first),
                ObserverError.FLOOR_MARGIN * estimation.bounds(0 * estimation.first, steps)[-1],
            )
            returns = (padded(estimation.bounds(box, steps)[1:]) <= box).all(axis=1)
            if returns.any():
                return EstimateBounds(estimation, box, int(returns.argmax()) + 1)
            steps *= 4
        return None

    def claim(self, warm_up: int) -> EstimateBounded:
        """With the error that is left after this many steps."""
        error = self.estimation.bounds(self.box, warm_up + self.steps)[warm_up:].max(axis=0)
        return EstimateBounded(error=padded(error), box=self.box, steps=self.steps)

    def warm_ups(self) -> list[int]:
        """None to speak of, and then one after which little of the start-up error is left."""
        bounds = self.estimation.bounds(self.box, min(8 * self.steps, MOST_WARM_UP, MOST_ESTIMATE_STEPS))
        is_large = (bounds > np.maximum(ObserverError.SETTLED * bounds.max(axis=0), 2 * bounds[-1])).any(
            axis=1
        )
        return sorted({1, int(np.flatnonzero(is_large).max(initial=0)) + 1})
