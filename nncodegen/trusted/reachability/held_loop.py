"""One step of a loop whose state holds constants, such as a target, an offset or a parameter."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.reachability.stepper import CodeLoop, Relaxed, Stepped
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.trusted.rigorous.real_layer import RealLayer, Rounding

CLAMPED = 2.0
"""The share of a limit that stands for a clamp which may act, where none may."""


def placed(layer: RealLayer, columns: Array) -> RealLayer:
    """The layer that reads the signals which these rows of the identity pick."""
    weight, (relative, absolute) = layer.affine.weight, layer.rounding
    affine = Affine(Ball(weight.mid @ columns, weight.radius @ columns), layer.affine.bias)
    return replace(layer, affine=affine, rounding=Rounding(relative @ columns, absolute))


@dataclass(frozen=True, eq=False)
class HeldLoop(CodeLoop):
    """`moving` is zero at the constants. `Stepped.joint` also tells of a hidden unit that may fill its word."""

    moving: Array

    def step(self, sets: Enclosures) -> Stepped:
        """Premise: the ellipsoids leave out the constants.

        Their rows of the step are those of the identity, which is computed exactly. So that stays true of the
        successors, whose ellipsoids would otherwise grow without end in those directions.
        """
        stepped = super().step(sets)
        ellipsoid = stepped.successors.ellipsoid * np.outer(self.moving, self.moving)
        is_idle = np.hstack([np.ones((len(sets), 1), np.bool_), *self._idle_clamps(stepped.units)]).all(
            axis=1
        )
        return stepped._replace(
            successors=replace(stepped.successors, ellipsoid=ellipsoid),
            joint=np.column_stack([stepped.joint, CLAMPED * ~is_idle]),
        )

    def _idle_clamps(self, units: list[Relaxed]) -> list[NDArray[np.bool_]]:
        return [
            unit.center + unit.spread < layer.high
            for layer, unit in zip(self.layers[:-1], units, strict=False)
        ]
