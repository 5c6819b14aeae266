"""The plant and the controller's memory as one linear system. No other module lays out that state."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from nncodegen.model.arrays import Array
from nncodegen.model.closed_loop import ClosedLoop
from nncodegen.model.errors import InputError
from nncodegen.model.polytope import Polytope
from nncodegen.model.tracking import Tracking


class Parts(NamedTuple):
    """Places in a vector.

    Args:
        state, offset: The plant's state x, and the offsets d of those inputs that have one.
        prediction: The observer's prediction of both.
        past: The inputs of the last steps, the newest first.
        target: The reference that the controller has accepted.
        parameters: The unknown constants of the plant's equations.
    """

    state: slice
    offset: slice
    prediction: slice
    past: slice
    target: slice
    parameters: slice

    @staticmethod
    def of(*sizes: int) -> "Parts":
        """The parts of these lengths, one after another."""
        return Parts(*(slice(*ends) for ends in pairwise([0, *accumulate(sizes)])))

    @property
    def size(self) -> int:
        """The length of the whole vector."""
        return int(self.parameters.stop)

    @property
    def estimated(self) -> slice:
        """The state and the offsets, which an observer estimates."""
        return slice(0, self.offset.stop)


@dataclass(frozen=True, eq=False)
class Extension:
    """w is the whole state, laid out as `parts`. z is what the network reads, laid out as `reads`.

    z has estimates in place of x and d. The dynamics only copy the user's numbers, so they are exact.

    Args:
        parameter_box: Two rows, between which the parameters lie.
        has_memory: Without one, the code keeps nothing between steps, so w is only x and the parameters.
    """

    plant: ClosedLoop
    tracking: Tracking
    parameter_box: Array = field(default_factory=lambda: np.zeros((2, 0)))
    has_memory: bool = True

    def __post_init__(self) -> None:
        plant, tracking = self.plant, self.tracking
        if (tracking.sensors.shape[1], len(tracking.offset)) != plant.B.shape:
            raise InputError("tracking", "it is for a plant of another size")

    @cached_property
    def parts(self) -> Parts:
        """A memory always holds the last input, which the code repeats if a measurement is lost."""
        (n, m), tracking = self.plant.B.shape, self.tracking
        predicted = n + tracking.offsets if tracking.observer else 0
        past = m * max(self.has_memory, tracking.delay)
        return Parts.of(
            n, tracking.offsets, predicted, past, tracking.references, self.parameter_box.shape[1]
        )

    @cached_property
    def reads(self) -> Parts:
        """The network reads past inputs only where a delay, or a weight or limit on the change, needs them."""
        (n, m), tracking = self.plant.B.shape, self.tracking
        return Parts.of(
            n, tracking.offsets, 0, m * max(tracking.has_change, tracking.delay), tracking.references, 0
        )

    @cached_property
    def remembered(self) -> Array:
        """The rows on w that give the rest of z, after x and d."""
        identity, count = np.eye(self.parts.size), self.reads.past.stop - self.reads.past.start
        return np.vstack([identity[self.parts.past][:count], identity[self.parts.target]])

    @cached_property
    def offset_columns(self) -> Array:
        """Takes d to the inputs."""
        return np.asarray(np.eye(self.plant.inputs)[:, self.tracking.offset > 0])

    @cached_property
    def observed(self) -> tuple[Array, Array, Array]:
        """A, B and C of (x, d)."""
        A, B, count = self.plant.A, self.plant.B, self.tracking.offsets
        whole = np.vstack([np.hstack([A, B @ self.offset_columns]), np.eye(count, len(A) + count, len(A))])
        return whole, np.pad(B, ((0, count), (0, 0))), np.pad(self.tracking.sensors, ((0, 0), (0, count)))

    @cached_property
    def reference_eq(self) -> Array:
        """The tracked outputs at the set point, to working precision. It only sets an origin."""
        return np.asarray((self.tracking.tracked * self.plant.set_point).sum(axis=1))

    @cached_property
    def constant_range(self) -> Array:
        """Two rows between which ρ = (d, target, parameters) lies, which no step changes."""
        widths = self.tracking.offset[self.tracking.offset > 0]
        return np.hstack([np.array([-widths, widths]), self.tracking.range, self.parameter_box])

    def constants(self, parts: Parts) -> Array:
        """The rows that give ρ."""
        return np.vstack(
            [np.eye(parts.size)[part] for part in (parts.offset, parts.target, parts.parameters)]
        )

    def origin(self, parts: Parts) -> Array:
        """The vector at the set point."""
        point = np.zeros(parts.size)
        point[parts.state], point[parts.target] = self.plant.x_eq, self.reference_eq
        for part, values in (
            (parts.past, self.plant.u_eq),
            (parts.parameters, self.parameter_box.mean(axis=0)),
        ):
            point[part] = np.resize(values, point[part].shape)
        point[parts.prediction] = point[: len(point[parts.prediction])]
        return point

    def acting(self, parts: Parts) -> Array:
        """The rows on (vector, u) that give the input which acts in this step."""
        m, identity = self.plant.inputs, np.eye(parts.size + self.plant.inputs)
        return identity[parts.past][-m:] if self.tracking.delay else identity[-m:]

    def felt(self, parts: Parts) -> Array:
        """The rows on (vector, u) that give x, and the acting input with its offset."""
        identity = np.eye(parts.size + self.plant.inputs)
        return np.vstack(
            [identity[parts.state], self.acting(parts) + self.offset_columns @ identity[parts.offset]]
        )

    def transition(self, parts: Parts) -> Array:
        """Takes deviations of (vector, u) to those of the next step. The rows of the prediction are zero."""
        m, identity = self.plant.inputs, np.eye(parts.size + self.plant.inputs)
        rows = identity[:-m].copy()
        rows[parts.state] = np.hstack([self.plant.A, self.plant.B]) @ self.felt(parts)
        rows[parts.prediction] = 0.0
        rows[parts.past] = np.vstack([identity[-m:], identity[parts.past]])[:-m]
        return rows

    def equilibria(self, parts: Parts) -> Array:
        """Takes the deviation of ρ to that of (vector, u) at its equilibrium."""
        (n, m), steady, count = self.plant.B.shape, self.tracking.steady, self.tracking.offsets
        columns = np.pad(self.constants(parts).T, ((0, m), (0, 0)))
        targets = slice(count, count + self.tracking.references)
        columns[parts.state, targets], columns[-m:, targets] = steady[:n], steady[n:]
        columns[-m:, :count] = -self.offset_columns
        columns[parts.prediction] = columns[: len(columns[parts.prediction])]
        columns[parts.past] = np.tile(columns[-m:], (len(columns[parts.past]) // m, 1))
        return columns

    @cached_property
    def errors(self) -> Array:
        """Takes a deviation of w to ξ, its distance from the equilibrium of its ρ. The rows of ρ are left out."""
        constants = self.constants(self.parts)
        whole = np.eye(self.parts.size) - self.equilibria(self.parts)[: self.parts.size] @ constants
        return np.asarray(whole[~constants.any(axis=0)])

    def _loop(self, parts: Parts, point: Array) -> ClosedLoop:
        """Its inputs are u, and then any next prediction. `point` is the set point of (vector, u)."""
        plant, size = self.plant, parts.size
        to_prediction = np.eye(size)[:, parts.prediction]
        A, B = np.hsplit(self.transition(parts), [size])
        more, rest = to_prediction.shape[1], (0, size - plant.states)

        def wider(limits: Polytope, count: int) -> Polytope:
            return Polytope(np.pad(limits.F, ((0, 0), (0, count))), limits.g)

        joint = plant.joint_set and Polytope(plant.joint_set.F @ self.felt(parts), plant.joint_set.g)
        return ClosedLoop(
            A,
            np.hstack([B, to_prediction]),
            wider(plant.state_set, rest[1]),
            wider(plant.input_set, more),
            point[:size],
            np.append(point[size:], point[parts.prediction]),
            joint_set=joint and wider(joint, more),
            process_disturbance=np.pad(plant.process_disturbance, rest),
            set_point_residual=np.pad(plant.set_point_residual, rest),
            memory=rest[1] - len(point[parts.parameters]),
        )

    @cached_property
    def whole(self) -> ClosedLoop:
        """The loop of w, which is proved."""
        return self._loop(self.parts, np.append(self.origin(self.parts), self.plant.u_eq))

    @cached_property
    def middle(self) -> Array:
        """The deviation of ρ at the middle of its range."""
        return np.asarray(
            self.constant_range.mean(axis=0) - self.constants(self.reads) @ self.origin(self.reads)
        )

    @cached_property
    def seen(self) -> ClosedLoop:
        """The loop of z, as the network sees it, about the equilibrium of the middle reference."""
        moved = (self.equilibria(self.reads) * self.middle).sum(axis=1)
        return self._loop(self.reads, np.append(self.origin(self.reads), self.plant.u_eq) + moved)
