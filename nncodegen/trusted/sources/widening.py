"""The Program with the user's own list of states, where some of them may drift.

Those get weights of zero, so that every sum and every bit of the inputs stay as they were certified. They are accepted
over all of a word, or up to `FLOAT_RANGE`.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nncodegen.model import Controller
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.program.numbers import Numbers
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.program.region import RegionTest

FLOAT_RANGE = 2.0**100


def drifting_reach(numbers: Numbers) -> float:
    """A state that may drift is accepted up to this stored number."""
    return numbers.largest - 1 if isinstance(numbers, Integers) else FLOAT_RANGE


@dataclass(frozen=True, eq=False, kw_only=True)
class _Widened(Program):
    """It is stamped with the hashes of the program that it stands for."""

    certified: Program

    def digest(self) -> str:
        return self.certified.digest()

    def hashes(self) -> dict[str, str]:
        return self.certified.hashes()


def user_controller(controller: Controller) -> Controller:
    """The same law, with an input for each of the user's states."""
    problem = controller.problem
    return Controller(problem.whole, problem.user_network(controller.network))


def user_program(program: Program) -> Program:
    """The program itself, unless a state may drift."""
    if (drift := program.controller.problem.ignored) is None or program.memory:
        return program

    def reading(layer: StoredLayer) -> StoredLayer:
        return replace(
            layer, weight=drift.widened(layer.weight), source_scale=drift.widened(layer.source_scale, 1)
        )

    def square(layer: StoredLayer) -> StoredLayer:
        """The region test has a row for each state. A further one gives zero."""
        each = {
            name: values
            for name, values in vars(layer).items()
            if np.ndim(values) == 1 and name != "source_scale"
        }
        rows: dict[str, Any] = {
            name: drift.widened(values, values[0] * (name in ("lower", "upper", "scale")))
            for name, values in each.items()
        }
        return replace(layer, weight=drift.widened(layer.weight.T).T, **rows)

    reach, test, box = drifting_reach(program.numbers), program.required_region_test(), program.working_box
    ends, near = np.array([[-reach], [reach]]), drift.x_eq[list(drift.places)] + np.array([[-1.0], [1.0]])
    lower, upper = drift.widened([program.state_lower, program.state_upper], ends)
    whole = replace(
        program,
        controller=user_controller(program.controller),
        state_lower=lower,
        state_upper=upper,
        layers=(reading(program.layers[0]), *program.layers[1:]),
        working_range=drift.widened([box.lower, box.upper], near),
        region_test=RegionTest(
            square(reading(test.layer)),
            test.limit,
            test.factor,
            None if test.box is None else drift.widened(test.box, ends),
        ),
    )
    return _Widened(**{each.name: getattr(whole, each.name) for each in fields(Program)}, certified=program)
