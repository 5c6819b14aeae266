"""One step of the loop under the code's own constants, over sets of states. States are deviations from the set point.

Within a step, a signal is a *form*: for each set and each row, coefficients on (1, x − center, ε). The error terms ε
lie in [−1, 1], and each measurement and each unit adds one. A form's `size` bounds the sum of the magnitudes of its
terms. So a computed product of a matrix M and the form is off by at most γ |M| size, where γ bounds the relative
error of a sum. That, like every other error, joins the unit's error term.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.rigorous.ball import UNDERFLOW, Ball, rounding
from nncodegen.trusted.rigorous.enclosures import Enclosures, Linearised, row_sums, times
from nncodegen.trusted.rigorous.limits import clearance
from nncodegen.trusted.rigorous.real_layer import RealLayer, Rounding

BATCH_ENTRIES, LEAST_BATCH, MOST_BATCH = 200_000, 32, 2000


class Relaxed(NamedTuple):
    """For each unit: its input's coefficients on x, centre and reach from there; and its error term."""

    rows: Array
    center: Array
    spread: Array
    error: Array


class Stepped(NamedTuple):
    """`joint` bounds the share of each limit on states and inputs together that this step uses.

    `units` and `effects`, the size of each unit's error term in the successor, only guide a search.
    """

    successors: Enclosures
    joint: Array
    units: list[Relaxed]
    effects: Array


class Form(NamedTuple):
    """value + on_state · (x − center) + on_errors · ε + own · ε', and |row| ≤ magnitude.

    Each of the last rows has a term ε' of its own, for as many rows as `own` has entries.
    """

    value: Array
    on_state: Array
    on_errors: Array
    own: Array
    size: Array
    magnitude: Array


def all_errors(form: Form) -> Array:
    """Its coefficients on ε and then on ε'."""
    rows, count = form.value.shape[1], form.own.shape[1]
    return np.concatenate([form.on_errors, form.own[:, None] * np.eye(rows, count, count - rows)], axis=2)


class Stepping(Protocol):
    """x⁺ = transition · (x, u) + w, for every |w| ≤ disturbance."""

    @property
    def loop(self) -> ClosedLoop: ...

    @property
    def transition(self) -> Array: ...

    @property
    def disturbance(self) -> Array: ...


class TruePlant(Protocol):
    """Takes the place of `transition` where the plant is not that matrix. z is (x, u), in deviations."""

    @property
    def rows(self) -> Array: ...

    def step(self, center: Array, reach: Array) -> Linearised:
        """For every z with |rows · (z − center)| ≤ reach."""


@dataclass(frozen=True, eq=False)
class CodeLoop:
    """The plant of `dynamics` under a program of `layers`, whose last clamp is the saturation.

    Args:
        conversion: Turns a measurement into a stored number.
        metric: Sizes a set as ‖metric · x‖. It only chooses among sound enclosures.
        memory: For how many steps an error keeps generators of its own.
    """

    dynamics: Stepping
    conversion: Rounding
    layers: tuple[RealLayer, ...]
    metric: Array
    memory: int
    true_plant: TruePlant | None = field(default=None, kw_only=True)

    @cached_property
    def _error(self) -> float:
        """γ: no sum has more terms than there are states and units, and a few operations follow each."""
        return rounding(2 * self.dynamics.loop.states + sum(len(layer.low) for layer in self.layers) + 16)

    @property
    def new_generators(self) -> int:
        """About how many a step adds, besides those of the disturbances."""
        n, m = self.dynamics.loop.states, self.dynamics.loop.inputs
        return (2 * m if m > 1 else 1) + (n if self.true_plant else 0)

    @property
    def entries(self) -> int:
        """About the size of the largest array that one set needs."""
        n = self.dynamics.loop.states
        return (n + self.memory * self.new_generators) * max(n, *(len(layer.low) for layer in self.layers))

    @property
    def batch(self) -> int:
        """How many sets to step at once, so that their arrays stay in the processor's cache."""
        return min(max(LEAST_BATCH, BATCH_ENTRIES // self.entries), MOST_BATCH)

    def _raised(self, bound: Array) -> Array:
        return bound * (1 + self._error) + UNDERFLOW

    def step(self, sets: Enclosures) -> Stepped:
        """Encloses every successor. Premise: the code accepts every measurement of a state in `sets` unclamped."""
        form, units = self._inputs(sets)
        errors = all_errors(form)
        effects = np.sqrt(np.ones(len(self._input_metric)) @ (self._input_metric @ errors) ** 2)
        errors = self._fewer(errors, effects)
        of_units = effects[:, -sum(each.error.shape[1] for each in units) :]
        return Stepped(self._plant(sets, form, errors), self._joint(sets, form, errors), units, of_units)

    def law(self, sets: Enclosures) -> tuple[Array, Ball]:
        """K and d such that the code's input less the set point's is K (x − center) + d. The premise is that of
        `step`.
        """
        form, _ = self._inputs(sets)
        lost = self._raised(row_sums(np.abs(all_errors(form))))
        return form.on_state, Ball(form.value, lost) - self.dynamics.loop.u_eq

    def _inputs(self, sets: Enclosures) -> tuple[Form, list[Relaxed]]:
        """What the code gives."""
        loop, n = self.dynamics.loop, sets.center.shape[1]
        size = self._raised(np.abs(loop.x_eq) + np.abs(sets.center) + sets.radius + loop.measurement_noise)
        own = self._raised(loop.measurement_noise + self._rounded(self.conversion, size) + self._error * size)
        size = self._raised(size + own)
        form = Form(loop.x_eq + sets.center, np.eye(n), np.zeros((len(sets), n, 0)), own, size, size)
        units = []
        for layer in self.layers:
            form, relaxed = self._through(layer, form, sets)
            units.append(relaxed)
        return form, units

    @cached_property
    def _joint_rows(self) -> Ball:
        loop = self.dynamics.loop
        left = clearance(loop.joint_limits, loop.set_point)
        return loop.joint_limits.F / Ball(left.mid, np.where(left.lower > 0, left.radius, np.inf))[:, None]

    def _reach(self, rows: Ball, sets: Enclosures, u: Form, errors: Array) -> Array:
        """Each row times (x, u) is a form too. This bounds its distance from its value at the centre."""
        loop = self.dynamics.loop
        on_x, on_u = np.hsplit(rows.mid, [loop.states])
        size = np.hstack([np.abs(sets.center) + sets.radius, u.size + np.abs(loop.u_eq)])
        reach = sets.spread(on_x + on_u @ u.on_state) + row_sums(np.abs(on_u @ errors))
        return self._raised(reach + size @ (rows.radius + 4 * self._error * np.abs(rows.mid)).T)

    def _joint(self, sets: Enclosures, u: Form, errors: Array) -> Array:
        loop, rows = self.dynamics.loop, self._joint_rows
        if not rows.shape[0]:
            return np.zeros((len(sets), 0))
        on_x, on_u = np.hsplit(rows.mid, [loop.states])
        return np.asarray(
            sets.center @ on_x.T + (u.value - loop.u_eq) @ on_u.T + self._reach(rows, sets, u, errors)
        )

    @staticmethod
    def _rounded(bound: Rounding, magnitude: Array) -> Array:
        return np.asarray(magnitude @ bound.relative.T + bound.absolute)

    def _through(self, layer: RealLayer, form: Form, sets: Enclosures) -> tuple[Form, Relaxed]:
        """The layer's sums are z + d, where z is a form and |d| ≤ off. Let them lie between `lower` and `upper`.

        For any slope s, clip(v) − sv is piecewise affine in v, so it is extreme at those ends or at a kink between
        them. It is therefore offset + gap · ε for a new term ε. The unit gives sz + offset + (gap + s · off) ε.
        """
        weight, bias, error = layer.affine.weight, layer.affine.bias, self._error
        value, on_state = form.value @ weight.mid.T + bias.mid, weight.mid @ form.on_state
        on_own = weight.mid[:, -form.own.shape[1] :] * form.own[:, None]
        on_errors = np.concatenate([weight.mid @ form.on_errors, on_own], axis=2)
        size = self._raised(form.size @ np.abs(weight.mid).T + np.abs(bias.mid))
        off = (
            self._rounded(layer.rounding, form.magnitude)
            + form.size @ weight.radius.T
            + bias.radius
            + error * size
        )
        spread = self._raised(sets.spread(on_state) + row_sums(np.abs(on_errors)) + off + error * size)
        lower, upper = value - spread, value + spread

        first, last = np.clip(lower, layer.low, layer.high), np.clip(upper, layer.low, layer.high)
        slope = np.clip((last - first) / np.maximum(upper - lower, UNDERFLOW), 0.0, 1.0)
        # With 0 ≤ s ≤ 1 the difference falls, rises between the kinks, and falls again.
        least = np.minimum(first - slope * np.clip(layer.low, lower, upper), last - slope * upper)
        most = np.maximum(first - slope * lower, last - slope * np.clip(layer.high, lower, upper))
        magnitude = np.maximum(np.abs(first), np.abs(last))
        size = self._raised(magnitude + slope * (size + spread))
        own = self._raised((most - least) / 2 + slope * off + 2 * error * size)
        scaled = slope[..., None]
        output = Form(
            slope * value + (least + most) / 2,
            scaled * on_state,
            scaled * on_errors,
            own,
            self._raised(2 * size + own),
            magnitude,
        )
        return output, Relaxed(on_state, value, spread, own)

    @cached_property
    def _input_metric(self) -> Array:
        return np.asarray(
            np.linalg.qr(self.metric @ self.dynamics.transition[:, self.dynamics.loop.states :]).R, np.float64
        )

    def _fewer(self, errors: Array, effects: Array) -> Array:
        """Generators for the inputs' errors: the largest as they are, and a box around the others.

        They are ranked in single precision, so that the last bits of another machine give the same order.
        """
        m = errors.shape[1]
        kept = errors[..., :0]
        if m > 1:  # one input's errors all have the same direction
            largest = np.argsort(-effects.astype(np.float32), axis=1, kind="stable")[:, None, :m]
            kept, errors = np.take_along_axis(errors, largest, axis=2), errors.copy()
            np.put_along_axis(errors, largest, 0.0, axis=2)
        return np.concatenate([kept, self._raised(row_sums(np.abs(errors)))[..., None] * np.eye(m)], axis=2)

    @cached_property
    def _disturbances(self) -> tuple[Array, Array]:
        """Generators for the declared disturbances, and the half-widths of what is left."""
        widths, declared = self.dynamics.disturbance, self.dynamics.loop.process_disturbance > 0
        return np.diag(widths)[:, declared], np.where(declared, 0.0, widths)

    def _plant(self, sets: Enclosures, u: Form, errors: Array) -> Enclosures:
        loop, (generators, rest) = self.dynamics.loop, self._disturbances
        A, B = np.hsplit(self.dynamics.transition, [loop.states])
        center, further = sets.center @ A.T + (u.value - loop.u_eq) @ B.T, []
        if plant := self.true_plant:
            middle = np.hstack([sets.center, u.value - loop.u_eq])
            true = plant.step(middle, self._reach(Ball(plant.rows), sets, u, errors))
            center, further, rest = true.center, [true.generators], rest + true.box
            A, B = np.split(true.matrix, [loop.states], axis=-1)
        size = times(np.abs(A), np.abs(sets.center) + sets.radius) + times(
            np.abs(B), u.size + np.abs(loop.u_eq)
        )
        added = np.concatenate(
            [B @ errors, np.broadcast_to(generators, (len(sets), *generators.shape)), *further], axis=2
        )
        box = self._raised(2 * self._error * size + rest)
        J = A + (B @ u.on_state if u.on_state.shape[1] > 1 else B * u.on_state)
        return sets.mapped(J, center, added, box, self.memory * added.shape[2], self.metric)
