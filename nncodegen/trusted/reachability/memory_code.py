"""A controller with a memory in real units, and the sets of whole states that its proof is about."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array, Problem
from nncodegen.model.extension import Extension
from nncodegen.trusted.reachability.hull import Hull
from nncodegen.trusted.reachability.loop_code import LoopCode
from nncodegen.trusted.reachability.memory_loop import MemoryLoop, RateLimit
from nncodegen.trusted.reachability.polyhedron import Band, Slabs, joined
from nncodegen.trusted.rigorous.affine import Affine, between
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.dynamics import WholeDynamics
from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.trusted.rigorous.real_layer import RealLayer, rounding_on


@dataclass(frozen=True, eq=False, kw_only=True)
class MemoryCode(LoopCode):
    """z is what the network reads.

    Args:
        accepted: The range of z, outside which the code clamps.
        first, correct, predict: The observer: its first prediction, its estimate and its next prediction.
        gate: On z with a new reference. That is taken if no row reaches a clamp.
        resting: The past inputs after a reset.
        reference_error: How far a stored reference is from the real one.
        stages: The layers of any guard, by name.
    """

    extension: Extension
    accepted: Array
    first: RealLayer | None
    correct: RealLayer | None
    predict: RealLayer | None
    gate: RealLayer | None
    rate: RateLimit | None
    resting: Array
    reference_error: Array
    stages: Mapping[str, RealLayer] = field(default_factory=dict)

    @staticmethod
    def parts_of(problem: Problem) -> dict[str, Any]:
        """The fields that do not depend on the code."""
        extension = problem.extension
        sensed = {"sensors": extension.tracking.sensors, "noise": extension.tracking.noise}
        return sensed | {
            "plant": extension.plant,
            "whole": extension.whole,
            "extension": extension,
            "vertices": problem.vertices,
        }

    @cached_property
    def hull(self) -> Hull | None:
        """None if the plant is exactly A and B."""
        if self.vertices is None and not self.gain:
            return None
        extension, more = self.extension, ((0, 0), (0, self.whole.inputs - self.plant.inputs))
        felt, acting = (np.pad(rows(extension.parts), more) for rows in (extension.felt, extension.acting))
        return Hull(self.plant, self.whole, self.vertices, felt, acting, self.gain)

    def loop(self, metric: Array, memory: int) -> MemoryLoop:
        common = WholeDynamics(self.whole), self.conversion, self.layers, metric, memory, self.moving
        return MemoryLoop(
            *common, self.extension, self.correct, self.predict, self.rate, true_plant=self.hull
        )

    @property
    def has_gate(self) -> bool:
        return self.gate is not None

    @cached_property
    def sensor_error(self) -> Ball:
        """The stored measurement less the true Cx."""
        return rounding_on(self.conversion, between(*self.measured)) + Ball(
            0 * self.measured[0], self.extension.tracking.noise
        )

    @property
    def inputs(self) -> Array:
        """The range that no input leaves, and so no past one."""
        return np.array([self.layers[-1].low, self.layers[-1].high])

    @cached_property
    def constants(self) -> Band:
        """Every offset, and every target that the code can store."""
        extension = self.extension
        offsets = extension.constant_range[:, : extension.tracking.offsets]
        ends = np.hstack([offsets, self.accepted[:, extension.reads.target]])
        return self._band(extension.constants(extension.parts), ends)

    def first_prediction(self, first: RealLayer) -> Affine:
        """Of x, with every error in its bias. Premise: no clamp acts."""
        weight = first.affine.weight
        errors = weight @ self.sensor_error + rounding_on(first.rounding, between(*self.measured))
        return Affine(weight @ self.extension.tracking.sensors, first.affine.bias + errors)

    def starts_fit(self) -> bool:
        """Nor may a clamp act on the first prediction."""
        if not (first := self.first):
            return super().starts_fit()
        prediction = self.first_prediction(first)(between(*self.starts))
        return super().starts_fit() and bool(
            ((first.low < prediction.lower) & (prediction.upper < first.high)).all()
        )

    def start_set(self) -> Slabs:
        """Just after a reset, with any reference as the target."""
        parts, identity = self.extension.parts, self._identity
        past = np.resize(self.resting, len(identity[parts.past]))
        bands = [
            self._band(identity[parts.state], self.starts),
            self._band(identity[parts.past], np.array([past] * 2)),
        ]
        if self.first:
            first = self.first_prediction(self.first)
            rows = identity[parts.prediction] - first.weight @ identity[parts.state]
            bands.append(self._band(rows, np.array([first.bias.lower, first.bias.upper])))
        return self._slabs(*bands)

    @cached_property
    def reads(self) -> Affine:
        """z by w in the user's coordinates, with every error in its bias. Premise: no clamp acts."""
        extension, used = self.extension, self._sensors.any(axis=1)
        rows, bias = Ball(self._sensors[used]), self.sensor_error[used]
        if layer := self.correct:
            parts, count = extension.parts, len(layer.low)
            values = between(*np.hstack([self.accepted[:, extension.reads.estimated], self.measured]))
            rows = layer.affine.weight @ np.vstack([self._identity[parts.prediction], self._sensors])
            noise = layer.affine.weight[:, count:] @ self.sensor_error
            bias = layer.affine.bias + noise + rounding_on(layer.rounding, values)
        return Affine(
            Ball.join([rows, extension.remembered]), Ball.join([bias, np.zeros(len(extension.remembered))])
        )

    @property
    def _gate(self) -> RealLayer:
        assert self.gate is not None
        return self.gate

    @cached_property
    def _gate_values(self) -> Affine:
        """The gate's sums by w, with every error in the bias."""
        gate = self._gate
        errors = rounding_on(gate.rounding, between(*self.accepted))
        return Affine(gate.affine.weight @ self.reads.weight, gate.affine(self.reads.bias) + errors)

    def switch_bands(self, estimate_error: Array) -> Band:
        """What holds of w, with its new target, whenever the gate takes one. The last rows are the corridor's."""
        parts, identity, values = self.extension.parts, self._identity, self._gate_values
        past = np.tile(self.inputs, len(identity[parts.past]) // self.inputs.shape[1])
        bands = [
            self._band(values.weight, Ball(np.array([self._gate.low, self._gate.high])) - values.bias),
            self._band(identity[parts.past], past),
        ]
        if self.correct:
            rows = identity[parts.estimated] - identity[parts.prediction]
            bands.append(self._band(rows, np.array([-estimate_error, estimate_error])))
        return joined(*bands, self.corridor(inward=False))

    def switch_set(self, estimate_error: Array, basis: NDArray[np.intp]) -> Slabs:
        """The same, with these of its rows as the basis."""
        rows, lower, upper = self.switch_bands(estimate_error)
        order = np.concatenate([basis, np.setdiff1d(np.arange(len(lower)), basis)])
        return self._slabs((rows[order], lower[order], upper[order]))

    def takes_any_reference(self, sets: Enclosures) -> NDArray[np.bool_]:
        if not self.has_gate:
            return super().takes_any_reference(sets)
        gate, (rows, offsets) = self._gate, self._gate_by_state
        reach = Ball(0 * sets.center, sets.radius) + sets.center
        ends = Ball(sets.span(rows.mid)) + reach @ Ball(0 * rows.mid, rows.radius).T + offsets
        return np.asarray(((gate.low < ends.lower[0]) & (ends.upper[1] < gate.high)).all(axis=1))

    @cached_property
    def _gate_by_state(self) -> tuple[Ball, Ball]:
        """Rows on the deviation of w that ignore its target, and what the rest adds with any reference."""
        values, target = self._gate_values, self.extension.parts.target
        keep = 1 - self._identity[target].sum(axis=0)
        rows = Ball(values.weight.mid * keep, values.weight.radius * keep)
        references = between(*self.accepted[:, self.extension.reads.target])
        return rows, rows @ self.extension.whole.x_eq + values.weight[:, target] @ references + values.bias

    @cached_property
    def watched(self) -> Array:
        """After ξ comes the first part of each tracking error.

        A tracked output is Cx + Dv, for the acting input v with its offset. The second part is D (v − v_eq). Each input
        is the newest past input one step later, so v − v_eq is an entry of ξ at this step or the next.
        """
        parts, tracking, n = self.extension.parts, self.extension.tracking, self.plant.states
        errors = np.zeros((tracking.references, parts.size))
        errors[:, parts.state] = tracking.tracked[:, :n]
        errors[:, parts.target] = tracking.tracked[:, n:] @ tracking.steady[n:] - np.eye(tracking.references)
        return np.vstack([self.extension.errors, errors])

    def final_errors(self, box: Array) -> tuple[Array, Array]:
        """Both count from the real reference, and not from the stored one."""
        extension, (n, m) = self.extension, self.plant.B.shape
        parts, tracking, moving = extension.parts, extension.tracking, len(extension.errors)
        inputs = box[parts.past.start - tracking.offsets : moving].reshape(-1, m).max(axis=0)
        D, targets = tracking.tracked[:, n:], between(*self.constants[1:])[tracking.offsets :]
        rounded = Ball(D) @ tracking.steady[n:] - np.eye(len(D)) - self.watched[moving:, parts.target]
        origin = Ball(tracking.tracked) @ self.plant.set_point - extension.reference_eq
        outputs = (
            Ball(np.abs(D)) @ inputs
            + (rounded @ targets + origin).magnitude
            + self.reference_error
            + box[moving:]
        )
        return (Ball(np.abs(tracking.steady[:n])) @ self.reference_error + box[:n]).upper, outputs.upper
