"""A controller with no memory around a plant that is not exactly A and B. w is the state, and then any parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.trusted.reachability.held_loop import HeldLoop, placed
from nncodegen.trusted.reachability.hull import Hull
from nncodegen.trusted.reachability.loop_code import LoopCode, real_starts
from nncodegen.trusted.reachability.polyhedron import Band, Slabs
from nncodegen.trusted.reachability.stepper import TruePlant
from nncodegen.trusted.rigorous.dynamics import WholeDynamics
from nncodegen.trusted.rigorous.real_layer import RealLayer, Rounding

if TYPE_CHECKING:
    from nncodegen.trusted.equations.plant import Equations


@dataclass(frozen=True, eq=False, kw_only=True)
class PlainCode(LoopCode):
    """Equations are integrated in `substeps` equal parts of a sampling time."""

    problem: Problem
    substeps: int

    @staticmethod
    def of(
        problem: Problem,
        accepted: Array,
        conversion: Rounding,
        layers: Sequence[RealLayer],
        tested: Array,
        substeps: int,
    ) -> "PlainCode":
        """`accepted` and `tested` are the real ranges that the code takes unclamped, and as starts."""
        sensors = np.eye(problem.states)
        return PlainCode(
            problem=problem,
            substeps=substeps,
            plant=problem.plant,
            whole=problem.with_parameters,
            vertices=problem.vertices,
            sensors=sensors,
            noise=problem.measurement_noise,
            measured=accepted,
            conversion=conversion,
            layers=tuple(layers),
            starts=real_starts(problem.start, sensors, tested, conversion),
        )

    @cached_property
    def equations(self) -> "Equations | None":
        if self.problem.equations is None:
            return None
        from nncodegen.trusted.equations.plant import Equations  # no linear problem depends on it

        return Equations(self.problem, self.substeps, self.gain)

    @cached_property
    def true_plant(self) -> TruePlant:
        felt = np.eye(len(self.plant.set_point))
        return self.equations or Hull(
            self.plant, self.whole, self.vertices, felt, felt[self.plant.states :], self.gain
        )

    def loop(self, metric: Array, memory: int) -> HeldLoop:
        """The network reads no parameter."""
        states, (first, *later), (relative, absolute) = self.watched, self.layers, self.conversion
        conversion, layers = (
            Rounding(states.T @ relative @ states, absolute @ states),
            (placed(first, states), *later),
        )
        return HeldLoop(
            WholeDynamics(self.whole),
            conversion,
            layers,
            metric,
            memory,
            self.moving,
            true_plant=self.true_plant,
        )

    @cached_property
    def constants(self) -> Band:
        return self._band(self._identity[self.plant.states :], self.problem.parameter_box)

    def start_set(self) -> Slabs:
        return self._slabs(self._band(self.watched, self.starts))

    @property
    def watched(self) -> Array:
        return self._identity[: self.plant.states]

    def final_errors(self, box: Array) -> tuple[Array, Array]:
        return box, box[:0]
