"""The whole states at which the code takes a new reference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.reachability.admissible import admissible_band
from nncodegen.trusted.reachability.polyhedron import Polyhedron
from nncodegen.trusted.reachability.sets import with_any_constants
from nncodegen.trusted.rigorous.affine import Affine, between
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.bands import Band, joined
from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.trusted.rigorous.real_layer import RealLayer, rounding_on


def network_reads(loop: Loop) -> Affine:
    """z by w in the user's coordinates, with every error in its bias. Premise: no clamp acts."""
    extension, used = loop.extension, loop.sensors.any(axis=1)
    rows, bias = Ball(loop.sensors_on_whole[used]), loop.sensor_error[used]
    if layer := loop.correct:
        prediction = np.eye(loop.whole.states)[extension.parts.prediction]
        values = between(*np.hstack([loop.accepted[:, extension.reads.estimated], loop.measured]))
        rows = layer.affine.weight @ np.vstack([prediction, loop.sensors_on_whole])
        noise = layer.affine.weight[:, len(prediction) :] @ loop.sensor_error
        bias = layer.affine.bias + noise + rounding_on(layer.rounding, values)
    return Affine(
        Ball.join([rows, extension.remembered]), Ball.join([bias, np.zeros(len(extension.remembered))])
    )


@dataclass(frozen=True, eq=False)
class Gate:
    """A new reference is taken if no row of `layer` reaches a clamp."""

    loop: Loop
    layer: RealLayer

    @staticmethod
    def of(loop: Loop) -> "Gate":
        """Raises `ValueError` if the code has none."""
        if loop.gate is None:
            raise ValueError("the code has no gate")
        return Gate(loop, loop.gate)

    @cached_property
    def _sums(self) -> Affine:
        """By w, with every error in the bias."""
        layer, reads = self.layer, network_reads(self.loop)
        errors = rounding_on(layer.rounding, between(*self.loop.accepted))
        return Affine(layer.affine.weight @ reads.weight, layer.affine(reads.bias) + errors)

    def switch_bands(self, estimate_error: Array) -> Band:
        """What holds of w, with its new target, whenever the gate takes one. The last rows are the admissible set's."""
        loop, sums = self.loop, self._sums
        parts, identity = loop.extension.parts, np.eye(loop.whole.states)
        past = np.tile(loop.inputs, len(identity[parts.past]) // loop.plant.inputs)
        bands = [
            loop.band(sums.weight, Ball(np.array([self.layer.low, self.layer.high])) - sums.bias),
            loop.band(identity[parts.past], past),
        ]
        if loop.correct:
            rows = identity[parts.estimated] - identity[parts.prediction]
            bands.append(loop.band(rows, np.array([-estimate_error, estimate_error])))
        return joined(*bands, admissible_band(loop, inward=False))

    def switch_set(self, estimate_error: Array, basis: NDArray[np.intp]) -> Polyhedron:
        """The same, with these of its rows as the basis."""
        rows, lower, upper = self.switch_bands(estimate_error)
        order = np.concatenate([basis, np.setdiff1d(np.arange(len(lower)), basis)])
        return with_any_constants(self.loop, (rows[order], lower[order], upper[order]))

    def takes_any_reference(self, sets: Enclosures) -> NDArray[np.bool_]:
        """Whether the code takes every new reference, at every state of each set."""
        layer, (rows, offsets) = self.layer, self._by_state
        reach = Ball(0 * sets.center, sets.radius) + sets.center
        ends = Ball(sets.span(rows.mid)) + reach @ Ball(0 * rows.mid, rows.radius).T + offsets
        return np.asarray(((layer.low < ends.lower[0]) & (ends.upper[1] < layer.high)).all(axis=1))

    @cached_property
    def _by_state(self) -> tuple[Ball, Ball]:
        """Rows on the deviation of w that ignore its target, and what the rest adds with any reference."""
        loop, sums, target = self.loop, self._sums, self.loop.extension.parts.target
        keep = 1 - np.eye(loop.whole.states)[target].sum(axis=0)
        rows = Ball(sums.weight.mid * keep, sums.weight.radius * keep)
        references = between(*loop.accepted[:, loop.extension.reads.target])
        return rows, rows @ loop.whole.x_eq + sums.weight[:, target] @ references + sums.bias
