"""What the folded form does on each clock.

Value j of a layer lives in bank j mod M, where M is the number of multipliers. So one row of the banks feeds
M products of one unit. Counted from the clock on which a row is read, with D levels of adders:

    +1      its values meet their weights        +3 + D  a finished sum is shifted, by a rule
    +2      the products enter the adders        +4 + D  it is clamped
    +2 + D  their total joins the sum            +5 + D  it is written; it can be read one clock later

The states take the last three steps too.
"""

from collections import defaultdict
from dataclasses import dataclass

from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.program import Program

Range = tuple[int, int]


@dataclass(frozen=True)
class Rule:
    """Shifts and clamps the sum, or else clamps this state."""

    state: int | None
    shift: int
    lower: int
    upper: int


@dataclass(frozen=True)
class Value:
    """A value in the banks: its row, the first clock on which it can be read, and its range."""

    row: int
    ready: int
    range: Range


class Schedule:
    """The control signals and weights by clock, and proved ranges of all that passes through the datapath."""

    def __init__(self, program: Program, lanes: int) -> None:
        self.lanes, self.depth = lanes, (lanes - 1).bit_length()
        self.control: defaultdict[int, dict[str, int]] = defaultdict(dict)
        self.weights: dict[int, list[int]] = {}
        self.biases: list[int] = []
        self.rules: dict[Rule, int] = {}
        self.products: list[list[Range]] = []
        self.sums: list[int] = []
        self.scaled: list[int] = []
        self.values: list[int] = []
        self.results: list[list[int]] = [[] for _ in range(program.controller.loop.inputs)]
        self._rows = 0

        ends = list(zip(program.state_lower.tolist(), program.state_upper.tolist(), strict=True))
        states = [self._finish(i, Rule(i, 0, *pair), pair) for i, pair in enumerate(ends)]
        for clock in range(len(ends)):
            self.control[clock + 1]["check"] = 1
        self._clock = max(0, len(ends) - 3 - self.depth)
        sources = self._store(states)
        projection = program.projection
        for layer in program.layers:
            assert isinstance(layer, IntegerLayer)
            units = [self._unit(layer, index, sources) for index in range(len(layer.bias))]
            if layer is program.layers[-1] and not projection:
                self._deliver(units)
            else:
                sources = self._store(units)
        if projection:
            conditions, moves, faces = projection.conditions, projection.moves, len(projection.pull)
            assert isinstance(conditions, IntegerLayer) and isinstance(moves, IntegerLayer)
            limits, inputs = len(conditions.bias) // faces, len(self.results)
            for face in range(faces):
                for i in range(limits):
                    clock, _ = self._unit(conditions, face * limits + i, sources)
                    self.control[clock]["condition"] = 2 if i else 1
                units = [self._unit(moves, face * inputs + i, sources) for i in range(inputs)]
                self._deliver(units)
                for clock, _ in units:
                    self.control[clock]["first_face"] = int(face == 0)
        self.clocks = max(self.control) + 1

    def _finish(self, clock: int, rule: Rule, scaled: Range) -> tuple[int, Range]:
        """Applies a rule. Returns the clock on which the value is there, and its range."""
        self.control[clock]["rule"] = self.rules.setdefault(rule, len(self.rules))
        lower, upper = (min(max(end, rule.lower), rule.upper) for end in scaled)
        self.scaled += scaled
        self.values += lower, upper
        return clock + 2, (lower, upper)

    def _store(self, units: list[tuple[int, Range]]) -> list[Value]:
        values = []
        for index, (clock, ends) in enumerate(units):
            row, bank = divmod(index, self.lanes)
            self.control[clock] |= {"write_row": self._rows + row, "write_banks": self.lanes - bank}
            values.append(Value(self._rows + row, clock + 1, ends))
        self._rows += -(-len(units) // self.lanes)
        return values

    def _deliver(self, units: list[tuple[int, Range]]) -> None:
        for index, (clock, ends) in enumerate(units):
            self.control[clock]["result"] = index + 1
            self.results[index] += ends

    def _unit(self, layer: IntegerLayer, index: int, sources: list[Value]) -> tuple[int, Range]:
        """Reads each row as soon as it is ready. A unit without sources reads the first, with zero weights."""
        weights, least = layer.weight[index].tolist(), int(layer.bias[index])
        most = least
        for start in range(0, max(1, len(sources)), self.lanes):
            row = sources[start : start + self.lanes] or [Value(0, 3, (0, 0))]
            factors = weights[start : start + self.lanes]
            clock = max(self._clock, row[-1].ready)
            self._clock = clock + 1
            self.control[clock]["read_row"] = row[0].row
            self.weights[clock + 1] = factors + [0] * (self.lanes - len(factors))
            if start == 0:
                self.control[clock + 1 + self.depth]["unit"] = len(self.biases)
                self.control[clock + 2 + self.depth]["restart"] = 1
                self.biases.append(least)
            ends = [[end * w for end in value.range] for w, value in zip(factors, row, strict=False)]
            products = [(min(pair), max(pair)) for pair in ends]
            self.products.append(products)
            least, most = least + sum(low for low, _ in products), most + sum(high for _, high in products)
            self.sums += least, most
        rule = Rule(None, layer.shift, int(layer.lower[index]), int(layer.upper[index]))
        return self._finish(clock + 3 + self.depth, rule, (least >> layer.shift, most >> layer.shift))
