"""Finds shifts and additions that several units of a layer can share. Nothing here is trusted.

Each weight is written with the fewest signed binary digits, so a unit is a sum of shifted inputs. The pair of operands
whose sharing saves the most bits of adders becomes a new signal, again and again (Hartley's method).
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterator
from itertools import combinations

from nncodegen.trusted.formats.adder_graph import AdderGraph, LayerGraph, Operand, Sign
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.sources.verilog_pipelined import named_layers

MOST_OPERANDS = 96
"""Of a unit, among which pairs are sought at once. Wider layers are searched in parts."""

INPUT_INVERTERS = 0.3
"""The share of an input's inverters that one subtraction pays for, since others use them too."""

Pattern = tuple[int, int, int, int]
"""Two signals, how much further the second is shifted, and the product of their signs."""


def _sign(value: int) -> Sign:
    return 1 if value > 0 else -1


def _digits(weight: int) -> Iterator[tuple[int, Sign]]:
    """The shift and the sign of each digit of the non-adjacent form."""
    shift = 0
    while weight:
        if weight % 2:
            sign = weight // 3 if abs(weight) == 3 else 2 - weight % 4  # 3 takes two digits either way
            yield shift, _sign(sign)
            weight -= sign
        weight, shift = weight // 2, shift + 1


def _pattern(first: Operand, second: Operand) -> Pattern:
    low, high = (
        (first, second) if (first.shift, first.signal) < (second.shift, second.signal) else (second, first)
    )
    return low.signal, high.signal, high.shift - low.shift, low.sign * high.sign


class _Search:
    def __init__(self, inputs: int, bits: int) -> None:
        self.adders: list[tuple[Operand, Operand]] = []
        self._inputs, self._sizes = inputs, [2.0**bits for _ in range(inputs)]

    def _saving(self, pattern: Pattern, count: int) -> float:
        """In LUTs. Each use but the first saves the bits in which the operands overlap. A subtraction needs
        inverters.
        """
        low, high, shift, sign = pattern
        low_bits, high_bits = math.log2(self._sizes[low]), math.log2(self._sizes[high])
        inverters = (sign < 0) * high_bits * (INPUT_INVERTERS if max(low, high) < self._inputs else 1)
        return (count - 1) * (max(min(low_bits - shift, high_bits), 0) + 1) - inverters

    def share(self, units: list[set[Operand]]) -> None:
        """Replaces pairs in these sums by new signals, as long as that saves anything."""
        counts = Counter(_pattern(*pair) for unit in units for pair in combinations(unit, 2))
        queue = sorted(
            (-self._saving(pattern, count), count, pattern) for pattern, count in counts.items() if count > 1
        )
        while queue:
            loss, count, pattern = heapq.heappop(queue)
            if count != counts[pattern]:
                fresh = [pattern]
            elif loss < 0:
                fresh = self._replace(pattern, units, counts)
            else:
                break
            for each in fresh:
                if counts[each] > 1:
                    heapq.heappush(queue, (-self._saving(each, counts[each]), counts[each], each))

    def _replace(
        self, pattern: Pattern, units: list[set[Operand]], counts: Counter[Pattern]
    ) -> list[Pattern]:
        """Returns the patterns that the new signal is part of."""
        (low, high, shift, sign), signal, fresh = pattern, len(self._sizes), set()
        self.adders.append((Operand(low, 0, 1), Operand(high, shift, _sign(sign))))
        self._sizes.append(self._sizes[low] + self._sizes[high] * 2**shift)
        for unit in units:
            for first in sorted(operand for operand in unit if operand.signal == low):
                second = Operand(high, first.shift + shift, _sign(first.sign * sign))
                if first in unit and second in unit:
                    for old in (first, second):
                        unit.remove(old)
                        counts.subtract(_pattern(old, other) for other in unit)
                    new = Operand(signal, first.shift, first.sign)
                    patterns = [_pattern(new, other) for other in unit]
                    counts.update(patterns)
                    fresh.update(patterns)
                    unit.add(new)
        return sorted(fresh)


def _layer_graph(layer: StoredLayer, bits: int) -> LayerGraph:
    weights = layer.weight.tolist()
    inputs = len(weights[0])
    units: list[list[Operand]] = [[] for _ in weights]
    search, parts = _Search(inputs, bits - 1), math.ceil(inputs * bits / 3 / MOST_OPERANDS)
    for part in range(parts):
        columns = range(part * inputs // parts, (part + 1) * inputs // parts)
        sums = [{Operand(i, *digit) for i in columns for digit in _digits(row[i])} for row in weights]
        search.share(sums)
        for unit, operands in zip(units, sums, strict=True):
            unit += sorted(operands)
    return LayerGraph(adders=search.adders, units=units)


def find_adders(program: Program) -> AdderGraph:
    """Premise: the program is in fixed point."""
    assert isinstance(program.numbers, Integers)
    bits = program.numbers.bits
    return AdderGraph(
        layers={name: _layer_graph(layer, bits) for name, layer in named_layers(program).items()}
    )
