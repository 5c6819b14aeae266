"""A pipeline that forms its sums from shared shifts and additions.

The graph comes from a search, and is not trusted. Each wire is followed as exact whole coefficients on the layer's
inputs. Those give its range, and a unit's must be its weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

from nncodegen.trusted.formats.adder_graph import AdderGraph, Operand
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.rejection import Rejected
from nncodegen.trusted.sources.verilog_stages import Block, Pipeline, Register
from nncodegen.trusted.sources.verilog_wires import Wire, constant


class Term(NamedTuple):
    """sign · 2^shift · wire, where the wire is the sum of its `factors` times the layer's inputs."""

    wire: Wire
    factors: tuple[int, ...]
    shift: int = 0
    sign: int = 1


class AdderPipeline(Pipeline):
    def __init__(self, edition: int, graph: AdderGraph) -> None:
        super().__init__(edition)
        self._graph = graph
        self._signals: list[Term] = []

    def _term(self, operand: Operand) -> Term:
        if operand.signal >= len(self._signals):
            raise Rejected(f"signal {operand.signal} is read before it exists")
        signal = self._signals[operand.signal]
        return signal._replace(shift=signal.shift + operand.shift, sign=signal.sign * operand.sign)

    def _add(self, name: str, first: Term, second: Term, sources: Sequence[Wire]) -> Term:
        """The bits below the further shifted term need no adder."""
        low, high = sorted((first, second), key=lambda term: (term.shift, -term.sign))
        gap, sign = high.shift - low.shift, low.sign * high.sign
        factors = tuple(a + sign * (b << gap) for a, b in zip(low.factors, high.factors, strict=True))
        ends = [
            sorted((factor * x.lower, factor * x.upper)) for factor, x in zip(factors, sources, strict=True)
        ]
        stage = 1 + max(low.wire.stage, high.wire.stage)
        result = Wire(name, sum(end[0] for end in ends), sum(end[1] for end in ends), stage)
        if not result.constant:
            left, right = (self.delayed(term.wire, stage - 1) for term in (low, high))
            width, bits = result.width - gap, self.wiring.bits
            parts = (
                [f"{bits(left, width, gap)} {'+' if sign > 0 else '-'} {bits(right, width)}"]
                if width > 0
                else []
            )
            parts += [bits(left, min(gap, result.width))] if gap else []
            self._keep(Register(result, [f"{{{', '.join(parts)}}}" if gap else parts[0]]))
        return Term(result, factors, low.shift, low.sign)

    def _tree(self, name: str, terms: list[Term], sources: Sequence[Wire]) -> list[Term]:
        """At each stage, neighbours in size are added, since an adder is as wide as its terms lie apart."""
        stage = count = 0
        while len(terms) > 1:
            ready = sorted(
                (term for term in terms if term.wire.stage <= stage),
                key=lambda term: (term.shift + term.wire.width, term.shift),
            )
            terms = [term for term in terms if term.wire.stage > stage] + ready[len(ready) // 2 * 2 :]
            for first, second in zip(ready[::2], ready[1::2], strict=False):
                terms.append(self._add(f"{name}{count}", first, second, sources))
                count += 1
            stage += 1
        return terms

    def unit_sum(self, name: str, layer: StoredLayer, index: int, sources: list[Wire]) -> Wire:
        """Terms of one sign are added first, since a subtraction also needs inverters."""
        unit, terms = f"{name}_{index}", list(map(self._term, self._graph.layers[name].units[index]))
        weights = [
            sum(term.sign * (term.factors[i] << term.shift) for term in terms) for i in range(len(sources))
        ]
        if weights != layer.weight[index].tolist():
            raise Rejected(f"the sum of unit {index} of {name} does not have the certified weights")
        bias = int(layer.bias[index]) + sum(
            term.sign * (term.wire.lower << term.shift) for term in terms if term.wire.constant
        )
        varying = [term for term in terms if not term.wire.constant]
        halves = [
            root
            for letter, sign in (("p", 1), ("n", -1))
            for root in self._tree(
                f"{unit}_{letter}", [term for term in varying if term.sign == sign], sources
            )
        ]
        if not halves:
            return constant(bias)
        total = self._add(f"{unit}_d", halves[0], halves[1], sources) if len(halves) == 2 else halves[0]
        ends = sorted(
            bias + total.sign * (end << total.shift) for end in (total.wire.lower, total.wire.upper)
        )
        result = Wire(f"{unit}_s", ends[0], ends[1], total.wire.stage + 1)
        if result.constant:
            return result
        kept, zeros = result.width - total.shift, f", {total.shift}'d0" if total.shift else ""
        value = f"{{{self.wiring.bits(total.wire, kept)}{zeros}}}"
        start = self.wiring.bits(constant(bias), result.width)
        return self._keep(Register(result, [f"{start} {'+' if total.sign > 0 else '-'} {value}"]))

    def layer(self, name: str, layer: StoredLayer, sources: list[Wire]) -> list[Wire]:
        """The outputs of a layer, from its graph of adders. Rejects a graph that does not give its sums."""
        graph = self._graph.layers.get(name)
        if graph is None or len(graph.units) != len(layer.bias):
            raise Rejected(f"it lacks the {len(layer.bias)} units of {name}")
        self._signals = [
            Term(wire, tuple(int(i == k) for k in range(len(sources)))) for i, wire in enumerate(sources)
        ]
        self.blocks.append(Block(f"{name}, the sums that its units share"))
        for index, (first, second) in enumerate(graph.adders):
            self._signals.append(
                self._add(f"{name}_a{index}", self._term(first), self._term(second), sources)
            )
        return super().layer(name, layer, sources)
