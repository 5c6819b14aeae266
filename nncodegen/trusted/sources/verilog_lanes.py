"""A schedule for a few multiply-accumulate lanes.

In a pass, each lane sums one unit, and all
read the same word in each clock. That word is picked at clock t, multiplied at t + 1 and added at t + 2. After the
last, the sum is shifted and clamped at t + 3, and written at t + 4.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.layer import StoredLayer

Write = Callable[[int, str], str]
"""From a unit and the register that has its result to the statement that stores it."""


def literal(value: Any, bits: int) -> str:
    """A signed Verilog constant of this width."""
    return f"{'-' if int(value) < 0 else ''}{bits}'sd{abs(int(value))}"


class Schedule:
    """The statements of each clock. Clock 1 admits what is given."""

    def __init__(self, bits: int, lanes: int) -> None:
        self.bits, self.lanes, self.clock, self.shifts = bits, lanes, 2, list[int]()
        self.statements: defaultdict[int, list[str]] = defaultdict(list)

    def then(self, comment: str, *statements: str) -> None:
        """Gives these statements a clock of their own."""
        self.statements[self.clock] += [f"// {comment}", *statements]
        self.clock += 1

    def layer(self, comment: str, layer: StoredLayer, reads: list[str], write: Write) -> None:
        """Schedules a layer's products on the lanes. `write` gives the statement that stores each result."""
        assert isinstance(layer, IntegerLayer)
        if layer.shift not in self.shifts:
            self.shifts.append(layer.shift)
        self.statements[self.clock].append(f"// {comment}")
        for first in range(0, len(layer.bias), self.lanes):
            units, begun = list(enumerate(range(first, min(first + self.lanes, len(layer.bias))))), self.clock
            for column, word in enumerate(reads):
                weights = (
                    f"weight{lane} <= {literal(layer.weight[unit, column], self.bits)};"
                    for lane, unit in units
                )
                self.statements[self.clock] += [f"operand <= {word};", *weights]
                self.clock += 1
            self.statements[begun + 1].append("is_first <= 1'b1;")
            self.statements[self.clock + 1].append(f"shift <= 6'd{layer.shift};")
            for lane, unit in units:
                self.statements[begun + 1].append(
                    f"bias{lane} <= {literal(layer.bias[unit], 2 * self.bits)};"
                )
                ends = (literal(end[unit], self.bits) for end in (layer.lower, layer.upper))
                self.statements[self.clock + 1].append(
                    "lower{0} <= {1}; upper{0} <= {2};".format(lane, *ends)
                )
                self.statements[self.clock + 3].append(write(unit, f"result{lane}"))
        self.clock += 4


def into(names: list[str], condition: str = "") -> Write:
    """A `write` that stores each unit in its own register, under any condition."""
    return lambda unit, result: f"{condition}{names[unit]} <= {result};"
