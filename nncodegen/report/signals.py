"""The signals that the report shows, with their labels and limits."""

import re
from typing import NamedTuple

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.report.wording import labels


class Signal(NamedTuple):
    """It is row · (x, the acting input, u, the change of u), in the user's coordinates. A missing limit is infinite."""

    label: str
    row: Array
    lower: float
    upper: float

    @property
    def limits(self) -> Array:
        """Those that it has."""
        return np.array([end for end in (self.lower, self.upper) if np.isfinite(end)])


class Signals:
    """Those of a problem, by kind. Only limited `changes` of the inputs are listed."""

    def __init__(self, problem: Problem) -> None:
        (n, m), tracking, joint = problem.B.shape, problem.extension.tracking, problem.plant.joint_limits
        F = np.vstack([np.pad(problem.state_set.F, ((0, 0), (0, m))), joint.F])
        g, rows = np.append(problem.state_set.g, joint.g), np.eye(n + 3 * m)

        def listed(names: list[str], on: Array, lower: Array, upper: Array) -> list[Signal]:
            return [Signal(*each) for each in zip(names, on, lower, upper, strict=True)]

        def of_plant(names: list[str], on: Array) -> list[Signal]:
            """For rows on x and the acting input."""
            lower, upper = (
                side * np.where((side * on[:, None] == F).all(axis=2), g, np.inf).min(axis=1, initial=np.inf)
                for side in (-1, 1)
            )
            return listed(names, on @ rows[: n + m], lower, upper)

        states, inputs = (
            labels(problem.state_names, problem.state_units),
            labels(problem.input_names, problem.input_units),
        )
        self.states = listed(states, rows[:n], *problem.state_set.axis_limits())
        self.inputs = listed(inputs, rows[n + m : -m], *problem.input_set.axis_limits())
        outputs = np.pad(problem.output_rows, ((0, 0), (0, m)))
        self.outputs = of_plant(labels(problem.output_names, problem.output_units), outputs)
        self.tracked = of_plant(labels(tracking.reference_names, tracking.reference_units), tracking.tracked)
        self.joint = of_plant(list(problem.joint_names), joint.F[: len(problem.joint_names)])
        changes = [f"change of {name}" for name in inputs]
        self.changes = [] if tracking.rate is None else listed(changes, rows[-m:], *tracking.rate)

    def of_plant(self) -> list[Signal]:
        """The tracked outputs, then all else that has a limit, then the rest. Of two equal ones, a named one stays."""
        others = [*self.states, *self.outputs, *self.joint]
        others.sort(key=lambda each: (not each.limits.size, bool(re.fullmatch(r"[xy]\d+", each.label))))
        found = list(self.tracked)
        for each in others:
            if not any(np.array_equal(each.row, sign * other.row) for other in found for sign in (1, -1)):
                found.append(each)
        return found
