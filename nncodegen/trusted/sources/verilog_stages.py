"""A pipeline's registers, built one operation at a time, with one multiplier for each weight."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from nncodegen.trusted.program.fixed import IntegerLayer
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.sources.editions import FEWEST_CYCLES
from nncodegen.trusted.sources.verilog_wires import Wire, Wiring, constant, literal


@dataclass(frozen=True)
class Register:
    """A register that takes the value of the first of `guards` (left, right, value) with left < right, and
    otherwise the sum or the product of `operands`."""

    wire: Wire
    operands: list[str]
    operator: Literal["+", "*"] = "+"
    guards: list[tuple[str, str, str]] = field(default_factory=list)


@dataclass(frozen=True)
class Block:
    """The registers of one unit or one step, with the shifted sums (wire, bits) that they read."""

    comment: str
    registers: list[Register] = field(default_factory=list)
    shifted: list[tuple[Wire, str]] = field(default_factory=list)


class Pipeline:
    """Builds registers one operation at a time. Ranges follow by interval arithmetic in exact integers."""

    def __init__(self, edition: int) -> None:
        self._edition = edition
        self.wiring = Wiring()
        self.blocks: list[Block] = []
        self._delays: dict[Wire, Wire] = {}

    def _keep(self, register: Register) -> Wire:
        if not register.wire.constant:
            self.blocks[-1].registers.append(register)
        return self.wiring.declare(register.wire)

    def delayed(self, wire: Wire, stage: int) -> Wire:
        """The same value at this later stage. Each delay is made once."""
        if wire.constant or wire.stage == stage:
            return wire
        later = replace(wire, name=f"{wire.name}_at{stage}", stage=stage)
        if later not in self._delays:
            earlier = self.wiring.bits(self.delayed(wire, stage - 1), wire.width)
            self._delays[later] = self._keep(Register(later, [earlier]))
        return later

    def aligned(self, wires: Sequence[Wire]) -> tuple[list[Wire], int]:
        """The wires at one stage, and the stage after it."""
        stage = max((wire.stage for wire in wires if not wire.constant), default=0)
        return [self.delayed(wire, stage) for wire in wires], stage + 1

    def product(self, name: str, wire: Wire, weight: int) -> Wire:
        """The wire times a constant weight, one stage later."""
        lower, upper = sorted((wire.lower * weight, wire.upper * weight))
        result = Wire(name, lower, upper, wire.stage + 1)
        if result.constant:
            return result
        return self._keep(Register(result, self.wiring.factors(wire, constant(weight), result), "*"))

    def total(self, name: str, terms: list[Wire]) -> Wire:
        """A tree of adders, each of which takes the two terms that are there first."""
        fixed = sum(term.lower for term in terms if term.constant)
        terms = [term for term in terms if not term.constant]
        if fixed or not terms:
            terms.insert(0, constant(fixed))
        for index in range(len(terms) - 1):
            terms.sort(key=lambda term: term.stage)
            (first, second), stage = self.aligned(terms[:2])
            result = Wire(f"{name}{index}", first.lower + second.lower, first.upper + second.upper, stage)
            operands = [self.wiring.bits(term, result.width) for term in (first, second)]
            terms[:2] = [self._keep(Register(result, operands))]
        return terms[0]

    def with_limit(self, left: Wire, right: Wire) -> tuple[str, str]:
        """The two sides of left < right, of which one is a constant.

        Low bits cannot decide x < limit where the limit's are all zeros, nor limit < x where they are all ones. The
        rest are compared without a sign, once the top bit is flipped: Yosys 0.23 gets short signed comparisons wrong.
        """
        if self._edition < FEWEST_CYCLES:
            return self.wiring.compared(left, right)
        edge = right.lower if right.constant else left.lower + 1
        width = max(left.signed_width, right.signed_width)
        low = next(count for count in range(width) if edge >> count & 1 or count == width - 1)
        kept, top = width - low, 1 << width - low - 1

        def flipped(side: Wire) -> str:
            if side.constant:
                return literal((side.lower >> low) + top, kept)
            return f"({self.wiring.bits(side, kept, low)} ^ {literal(top, kept)})"

        return flipped(left), flipped(right)

    def clamp(self, name: str, wire: Wire, lower: int, upper: int) -> Wire:
        """Only a limit that the wire can pass gets a comparator."""
        ends = (min(max(end, lower), upper) for end in (wire.lower, wire.upper))
        result = Wire(name, next(ends), next(ends), wire.stage + 1)
        if result.constant:
            return result
        floor, ceiling = constant(lower), constant(upper)
        guards = [
            (*self.with_limit(left, right), self.wiring.bits(limit, result.width))
            for left, right, limit in ((wire, floor, floor), (ceiling, wire, ceiling))
            if left.lower < right.upper
        ]
        return self._keep(Register(result, [self.wiring.bits(wire, result.width)], guards=guards))

    def choice(self, name: str, left: Wire, right: Wire, if_less: Wire, otherwise: Wire) -> Wire:
        """One of two values, by whether `left` is less than `right`. Their ranges may settle that."""
        if left.upper < right.lower or left.lower >= right.upper:
            return if_less if left.upper < right.lower else otherwise
        (left, right, *options), stage = self.aligned([left, right, if_less, otherwise])
        result = Wire(name, min(each.lower for each in options), max(each.upper for each in options), stage)
        if result.constant:
            return result
        taken, other = (self.wiring.bits(each, result.width) for each in options)
        sides = (self.with_limit if left.constant or right.constant else self.wiring.compared)(left, right)
        return self._keep(Register(result, [other], guards=[(*sides, taken)]))

    def unit_sum(self, name: str, layer: StoredLayer, index: int, sources: list[Wire]) -> Wire:
        """The weighted sum of one unit."""
        unit, weights = f"{name}_{index}", layer.weight[index].tolist()
        terms = [self.product(f"{unit}_p{i}", sources[i], weight) for i, weight in enumerate(weights)]
        return self.total(f"{unit}_s", [*terms, constant(layer.bias[index])])

    def layer(self, name: str, layer: StoredLayer, sources: list[Wire]) -> list[Wire]:
        """The rounded and clamped outputs of a layer."""
        assert isinstance(layer, IntegerLayer)
        outputs = []
        for index in range(len(layer.bias)):
            unit = f"{name}_{index}"
            self.blocks.append(Block(f"{name}, unit {index}"))
            total = self.unit_sum(name, layer, index, sources)
            scaled = Wire(
                f"{unit}_scaled", total.lower >> layer.shift, total.upper >> layer.shift, total.stage
            )
            if not scaled.constant:
                bits = self.wiring.bits(total, scaled.width, layer.shift)
                self.blocks[-1].shifted.append((self.wiring.declare(scaled), bits))
            outputs.append(self.clamp(unit, scaled, int(layer.lower[index]), int(layer.upper[index])))
        return outputs

    def nearest_face(self, conditions: list[Wire], moves: list[Wire], faces: int) -> list[Wire]:
        """The moves of the first face whose largest condition is least."""
        limits, inputs = len(conditions) // faces, len(moves) // faces
        rivals = []
        for face in range(faces):
            self.blocks.append(Block(f"The worst condition of face {face}"))
            rest = conditions[face * limits : (face + 1) * limits]
            for index in range(limits - 1):
                first, second, *rest = rest
                rest.append(self.choice(f"worst_{face}_{index}", first, second, second, first))
            rivals.append([*rest, *moves[face * inputs : (face + 1) * inputs]])
        while len(rivals) > 1:
            self.blocks.append(Block(f"The better of each two among {len(rivals)} faces"))
            # Neighbours meet and the earlier one wins a tie, as in the model. The final needs no score.
            winners = [
                [
                    self.choice(f"best_{len(rivals)}_{pair}_{i}", late[0], early[0], late[i], early[i])
                    for i in range(len(rivals) == 2, inputs + 1)
                ]
                for pair, (early, late) in enumerate(zip(rivals[::2], rivals[1::2], strict=False))
            ]
            rivals = winners + rivals[2 * len(winners) :]
        return rivals[0][-inputs:]
