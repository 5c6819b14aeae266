"""One step of a controller with a memory, over sets of whole states w, while its target stays as it is.

The code's signals are rows of one growing form: the measurements, the memory, and the result of each stage. So an error
that enters the input and the observer is the same term in both.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from nncodegen.model import Array
from nncodegen.model.extension import Extension
from nncodegen.trusted.reachability.held_loop import HeldLoop, placed
from nncodegen.trusted.reachability.stepper import Form, Relaxed
from nncodegen.trusted.rigorous.affine import Affine
from nncodegen.trusted.rigorous.ball import Ball, rounding
from nncodegen.trusted.rigorous.enclosures import Enclosures
from nncodegen.trusted.rigorous.real_layer import RealLayer, Rounding


@dataclass(frozen=True, eq=False)
class RateLimit:
    """u = previous + clip(wanted − previous, *ends), to within `error`."""

    ends: Array
    error: Array


def _exact(weight: Array, ends: Array, error: Array) -> RealLayer:
    return RealLayer(Affine(Ball(weight), Ball(0 * error)), Rounding(0 * weight, error), *ends)


def _extended(earlier: Form, later: Form) -> Form:
    """The rows of both. `later` was computed from `earlier`, so its error terms begin with all of that one's."""
    (count, rows, known), own = earlier.on_errors.shape, np.arange(earlier.own.shape[1])
    errors = np.zeros((count, rows + later.value.shape[1], later.on_errors.shape[2]))
    errors[:, :rows, :known], errors[:, rows:] = earlier.on_errors, later.on_errors
    errors[:, rows - len(own) + own, known + own] = earlier.own
    on_state = np.broadcast_to(earlier.on_state, (count, *earlier.on_state.shape[-2:]))
    return Form(
        np.hstack([earlier.value, later.value]),
        np.concatenate([on_state, later.on_state], axis=1),
        errors,
        later.own,
        np.hstack([earlier.size, later.size]),
        np.hstack([earlier.magnitude, later.magnitude]),
    )


@dataclass(frozen=True, eq=False)
class MemoryLoop(HeldLoop):
    """Its inputs are u and the observer's next prediction. No clamp of the observer may act."""

    extension: Extension
    correct: RealLayer | None
    predict: RealLayer | None
    rate: RateLimit | None

    @cached_property
    def _error(self) -> float:
        terms = len(self._raw) + sum(len(layer.low) for stage in self._stages for layer in stage)
        return rounding(2 * self.dynamics.loop.states + terms + 16)

    @property
    def entries(self) -> int:
        loop = self.dynamics.loop
        units = sum(len(layer.low) for stage in self._stages for layer in stage)
        return (loop.states + self.memory * self.new_generators) * (loop.states + units)

    @cached_property
    def _raw(self) -> Array:
        """The rows on w of the first signals: the measurements, and then the memory."""
        parts, sensors = self.extension.parts, self.extension.tracking.sensors
        return np.vstack(
            [sensors @ np.eye(parts.size)[parts.state], np.eye(parts.size)[parts.prediction.start :]]
        )

    @cached_property
    def _stages(self) -> list[list[RealLayer]]:
        """Each is a chain of layers. Its first reads the signals so far, and the result of its last joins them."""
        extension, (first, *rest) = self.extension, self.layers
        parts, sensors, m = extension.parts, extension.tracking.sensors, extension.plant.inputs
        stages, count = list[list[RealLayer]](), len(self._raw)
        measured, moved = (
            np.arange(len(sensors)),
            np.arange(parts.size) + len(sensors) - parts.prediction.start,
        )
        previous, estimate = moved[parts.past][:m], measured[sensors.any(axis=1)]

        def add(chain: list[RealLayer], *reads: NDArray[np.intp]) -> NDArray[np.intp]:
            nonlocal count
            stages.append([placed(chain[0], np.eye(count)[np.concatenate(reads)]), *chain[1:]])
            count += len(chain[-1].low)
            return np.arange(count - len(chain[-1].low), count)

        if self.correct:
            estimate = add([self.correct], moved[parts.prediction], measured)
        u = add([first, *rest], estimate, moved[extension.remembered.argmax(axis=1)])
        if self.rate:
            both, endless = np.hstack([np.eye(m), np.eye(m)]), np.outer([-np.inf, np.inf], np.ones(m))
            change = add([_exact(both * np.repeat([1, -1], m), self.rate.ends, np.zeros(m))], u, previous)
            u = add([_exact(both, endless, self.rate.error)], change, previous)
        if self.predict:
            acting = moved[parts.past][-m:] if extension.tracking.delay else u
            add([self.predict], moved[parts.prediction], measured, acting)
        return stages

    def _inputs(self, sets: Enclosures) -> tuple[Form, list[Relaxed]]:
        """The memory is stored as it is. Only the measurements have noise, and are converted."""
        loop, rows, noise = self.dynamics.loop, self._raw, self.extension.tracking.noise
        size = self._raised((np.abs(loop.x_eq) + np.abs(sets.center) + sets.radius) @ np.abs(rows).T)
        own, count = 2 * self._error * size, len(noise)
        own[:, :count] += noise + self._rounded(self.conversion, self._raised(size[:, :count] + noise))
        own = self._raised(own)
        size = self._raised(size + own)
        signals = Form(
            (loop.x_eq + sets.center) @ rows.T, rows, np.zeros((len(sets), len(rows), 0)), own, size, size
        )
        units = []
        for stage in self._stages:
            form = signals
            for layer in stage:
                form, relaxed = self._through(layer, form, sets)
                units.append(relaxed)
            signals = _extended(signals, form) if len(self._stages) > 1 else form
        last = slice(-loop.inputs, None)
        parts = {name: part[:, last] for name, part in signals._asdict().items() if name != "own"}
        return signals._replace(**parts), units

    def _idle_clamps(self, units: list[Relaxed]) -> list[NDArray[np.bool_]]:
        tests = super()._idle_clamps(units[1:] if self.correct else units)
        for layer, unit in ((self.correct, units[0]), (self.predict, units[-1])):
            if layer:
                tests += [layer.low < unit.center - unit.spread, unit.center + unit.spread < layer.high]
        return tests
