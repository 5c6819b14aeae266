"""From a guard in real arithmetic to its constants."""

from dataclasses import dataclass, replace

import numpy as np

from nncodegen.arithmetic.memory import observer_maps, with_gate
from nncodegen.arithmetic.sampled import clamped
from nncodegen.model import Array
from nncodegen.model.polytope import share_rows
from nncodegen.mpc.guard import Plans, RealGuard
from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.floating import flushed
from nncodegen.trusted.program.guard import LARGEST_VALUE, VALUE_BITS, WIDE_BITS, Guard
from nncodegen.trusted.program.layer import Stored, StoredLayer
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.affine import Affine, between
from nncodegen.trusted.rigorous.ball import Ball

BAND = 0.01
"""Of a signal's range. A smaller change does not ask the network again."""
AIM = 0.99
"""A repair aims this far inside each limit, so that the repaired plan passes in spite of rounding."""
OVERSTEP = 1.9
"""On the step of a repair. Below two, the step lowers the sum of squares even if every row is broken."""
COARSEST_VALUE = 2.0**-14
"""Of a row's limit. In coarser steps, rounding would take too much of it."""


@dataclass(frozen=True, eq=False)
class Signals:
    """Two rows of stored numbers, the real value of one unit, and the real value at the middle equilibrium."""

    ends: Stored
    scale: Array
    origin: Array

    def __getitem__(self, places: slice) -> "Signals":
        return Signals(self.ends[:, places], self.scale[places], self.origin[places])

    def __add__(self, other: "Signals") -> "Signals":
        return Signals(
            *(
                np.concatenate(pair, axis=-1)
                for pair in zip(vars(self).values(), vars(other).values(), strict=True)
            )
        )

    @property
    def values(self) -> Ball:
        """Encloses their range, in real units."""
        return between(*self.ends * self.scale)


class PlanningLayers:
    """The layers with which a plan goes on. `errors` bounds how far each stage is from its map, in real units."""

    def __init__(self, frame: Program, plans: Plans) -> None:
        self.frame, numbers, loop = frame, frame.numbers, frame.controller.loop
        self.reads = Signals(np.array([frame.state_lower, frame.state_upper]), frame.state_scale, loop.x_eq)
        self.known, targets, m = (
            self.reads[: plans.known],
            self.reads[plans.known :][: plans.references],
            plans.inputs,
        )
        last, at_v = frame.layers[-1], m + len(plans.advance)
        scale, origin = numbers.scale_for(np.abs(plans.box).max(axis=0)), np.zeros(plans.box.shape[1])
        scale[:m], origin[:m], aimed = frame.input_scale, loop.u_eq, slice(at_v, at_v + plans.references)
        scale[aimed], origin[aimed] = targets.scale, targets.origin
        real = (plans.box + origin) / scale
        ends = np.array([numbers.at_least(real[0]), numbers.at_most(real[1])])
        if isinstance(numbers, Integers):
            ends = np.clip(ends, 1 - numbers.largest, numbers.largest - 1)
        ends[:, :m] = last.lower, last.upper
        ends[:, aimed] = (
            np.minimum(ends[0, aimed], targets.ends[0]),
            np.maximum(ends[1, aimed], targets.ends[1]),
        )
        self.plan, self.errors = Signals(ends, scale, origin), dict[str, Array]()
        fading, advance = self.plan[m:at_v], plans.advance
        if plans.decay:
            unit = 2.0 ** (2 - numbers.bits) if isinstance(numbers, Integers) else 1.0
            fading += Signals(np.array([[0], [1 / unit]], ends.dtype), np.array([unit]), np.zeros(1))
            advance = np.pad(advance, (0, 1))
            advance[-1, -1] = plans.decay
        self.law = self.layer("law", plans.law, self.known + self.plan[m:], self.plan[:m])
        self.advance = self.layer("advance", advance, fading, fading)
        self.faces = None if loop.input_set.is_box else self._faces()
        for name, (target, values, _) in observer_maps(frame).items():
            self.errors[name] = frame.memory.layers[name].error(target, values)  # type: ignore[union-attr]

    def layer(
        self, name: str, weight: Array, sources: Signals, results: Signals, bias: Array | float = 0.0
    ) -> StoredLayer:
        """For a map between deviations."""
        target = Affine(Ball(weight), results.origin + bias - Ball(weight) @ sources.origin)
        layer = self.frame.numbers.layer(target, sources.scale, sources.values, results.scale)
        self.errors[name] = layer.error(target, sources.values)
        return clamped(layer, results.ends)

    def _faces(self) -> StoredLayer:
        """Each gives a share of its limit, less one. Its upper clamp is below zero by more than its error."""
        numbers, loop = self.frame.numbers, self.frame.controller.loop
        inputs = self.plan[: len(self.law.bias)]
        center = self.frame.controller.problem.extension.plant.u_eq  # the loop's is the middle reference's
        rows = share_rows(loop.input_set, center)
        scale = numbers.scale_for(np.full(len(rows), 1.25))
        ends = np.array([numbers.at_least(-1.25 / scale), numbers.at_most(1.25 / scale)])
        layer = self.layer(
            "faces", rows, inputs, Signals(ends, scale, np.zeros(len(rows))), rows @ (loop.u_eq - center) - 1
        )
        ends[1] = numbers.at_most(-(1.05 * self.errors["faces"] + 1e-12) / scale)
        self.errors["faces"] = -ends[1] * scale * (loop.input_set.g - loop.input_set.F @ center)
        return clamped(layer, ends)


def missed_by_test(layers: PlanningLayers) -> Array:
    """For each entry of (z, plan), how much of it a row's test may miss: by the sum, and by the mean of two plans."""
    numbers, signals = layers.frame.numbers, layers.known + layers.plan
    if isinstance(numbers, Integers):
        return np.append(0 * layers.known.scale, layers.plan.scale / 2)
    return numbers.conversion_error(signals.values.magnitude) * (len(signals.scale) + 10)


def _rows(layers: PlanningLayers, guard: RealGuard) -> StoredLayer:
    """In fixed point, as fine as their largest value allows."""
    numbers, signals, unit = layers.frame.numbers, layers.known + layers.plan, 1.0
    target = Affine(Ball(guard.rows), guard.bias - Ball(guard.rows) @ signals.origin)
    # The checker bounds a fixed-point value as it does a partial sum, in which any term may still be zero.
    with_zero = between(np.minimum(signals.values.lower, 0.0), np.maximum(signals.values.upper, 0.0))
    largest = max(
        target(with_zero if isinstance(numbers, Integers) else signals.values).magnitude.max(),
        guard.fade.max(),
        4.0,
    )
    if isinstance(numbers, Integers):
        numbers, unit = Integers(WIDE_BITS), 2.0 ** (np.frexp(1.01 * largest)[1] + 1 - VALUE_BITS)
    if largest > LARGEST_VALUE / 2 or COARSEST_VALUE < unit < 1:
        raise FormatError("a row of its guard ranges too widely")
    return numbers.layer(target, signals.scale, signals.values, np.full(len(guard.rows), unit))


def _repair(guard: RealGuard) -> Array:
    """A step down the sum of the squares of what the rows are broken by, in the metric of all rows.

    Mending one row at a time is quicker where a safe plan exists. Where none does, it loses an unstable plant.
    """
    radius = np.ptp(guard.plans.box, axis=0) / 2
    rows = guard.rows[:, guard.plans.known :] * radius
    return np.asarray(OVERSTEP * radius * np.linalg.solve(rows.T @ rows + np.eye(len(radius)), rows.T).T)


def with_guard(program: Program, guard: RealGuard, patience: int) -> Program:
    """Its alarm is at the limit, until a proof says how far a safe plan can go.

    Raises:
        FormatError: The format cannot hold this guard.
    """
    layers, numbers, plans = PlanningLayers(program, guard.plans), program.numbers, guard.plans
    assert program.memory is not None
    rows, plan, (told, sensed) = (
        _rows(layers, guard),
        layers.plan,
        program.controller.problem.extension.watched,
    )
    watched = np.hstack([layers.reads.ends[:, told], program.memory.measured[:, sensed]])
    unit, repair, shift = rows.scale[0], _repair(guard) * rows.scale[0] / plan.scale, 0
    if isinstance(numbers, Integers):
        shift = int(
            np.clip(WIDE_BITS - 2 - np.frexp(np.abs(repair).sum(axis=0).max())[1], 1, 2 * WIDE_BITS - 2)
        )

    def stored(values: Array) -> Stored:
        return stored_values(rows, values)

    lowered = Guard(
        start=layers.layer("start", guard.start[:, :-1], layers.known, plan, guard.start[:, -1]),
        law=layers.law,
        complete=layers.layer(
            "complete",
            guard.complete[:, :-1],
            layers.reads + plan,
            plan[plans.inputs :],
            guard.complete[:, -1],
        ),
        advance=layers.advance,
        rows=rows,
        alarm=stored(np.ones(len(rows.bias)) / unit),
        repair=stored(repair * 2.0**shift),
        repair_shift=shift,
        aim=stored(np.array(AIM / unit)),
        band=stored(
            np.maximum(
                BAND * np.ptp(watched.astype(float), axis=0),
                2 * numbers.conversion_error(np.abs(watched).max(axis=0)),
            )
        ),
        patience=patience,
        fade=stored(guard.fade / unit) if plans.decay else None,
        faces=layers.faces,
    )
    program = replace(program, memory=replace(program.memory, guard=lowered))
    if not len(plans.gate):
        return program
    at_rest = plans.gate[:, :-1] @ layers.reads.origin - plans.gate[:, -1]
    return with_gate(program, plans.gate[:, :-1], at_rest + np.array([[-1.0], [1.0]]), 1)


def stored_values(rows: StoredLayer, values: Array) -> Stored:
    """In the type of these rows' sums. Whole numbers are rounded up."""
    dtype = rows.bias.dtype
    return np.asarray(np.ceil(values).astype(dtype) if dtype.kind == "i" else flushed(values.astype(dtype)))
