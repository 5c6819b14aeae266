"""The order of the loads, products and sums in the kernel that is written out.

Each sum takes its inputs in order, as the model does. A product with a weight of zero may be left out: it could change
only the sign of a zero, which every result loses when it is flushed or compared.
"""

import re
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from nncodegen.trusted.program.program import Program
from nncodegen.trusted.sources.c_layers import CLayer, lanes

STRAIGHT_WEIGHTS = 1024
"""A longer chain loops over its blocks, which costs about a tenth more cycles and far less flash."""
ON_A_LINE = 4


def fetched(program: Program) -> int:
    """The most words that one instruction loads. Arm has few core registers."""
    return 8 if program.dtype.kind == "f" else 4


class Term(NamedTuple):
    """A word's place in a table of weights, the sum that it adds to and the input that it multiplies.

    A floating-point bias has no input, and starts its sum.
    """

    place: int
    sum: str
    input: str | None


def _lines(statements: list[str]) -> list[str]:
    return [" ".join(statements[first : first + ON_A_LINE]) for first in range(0, len(statements), ON_A_LINE)]


class _Writer:
    """Writes the statements of one layer, and keeps track of the pointer to its weights."""

    def __init__(self, layer: CLayer, skips_zeros: bool, first_block: int = 0) -> None:
        self.layer, self.blocks, self._skips_zeros = layer, layer.blocks, skips_zeros
        self._macro, self._is_fixed = layer.program.controller.problem.name.upper(), layer.shift is not None
        self._lanes, self._first_block = lanes(layer.program), first_block
        self._pointer, self._place = f"{layer.name}_weights", 0

    def _units(self, block: int) -> range:
        """Counted from the block at which the pointers start."""
        first = (block - self._first_block) * self._lanes
        return range(first, first + self.blocks[block].shape[1])

    def sums(self, block: int) -> list[str]:
        return [f"{self.layer.name}_{unit}" for unit in self._units(block)]

    def start(self, block: int) -> list[str]:
        if not self._is_fixed:
            return [f"{self.layer.program.c_type} {', '.join(self.sums(block))};"]
        name = self.layer.name
        return _lines([f"int32_t {name}_{unit} = {name}_biases[{unit}];" for unit in self._units(block)])

    def accumulate(self, block: int, inputs: dict[int, str]) -> list[str]:
        """Adds these lines of a block, each times its input. In floating point, the biases come with the first."""
        words, sums, most = self.blocks[block], self.sums(block), fetched(self.layer.program)
        lines: dict[int, str | None] = {0: None} if self.layer.has_bias_lines and 0 in inputs else {}
        lines |= {line + self.layer.has_bias_lines: value for line, value in inputs.items()}
        terms = [
            Term(self._units(block)[0] * len(words) + line * len(sums) + unit, name, value)
            for line, value in lines.items()
            for unit, name in enumerate(sums)
            if value is None or words[line, unit].any() or not self._skips_zeros
        ]
        text = []
        while terms:
            near = [term for term in terms[:most] if term.place < terms[0].place + most]
            span, gap = near[-1].place - near[0].place + 1, near[0].place - self._place
            # A load takes two cycles, a multiple load one more than its words, and moving the pointer one.
            if self._skips_zeros and 2 * len(near) <= span + 1 + (gap != 0):
                loaded = dict(enumerate(terms[: max(2, len(near))]))
                text += _lines(
                    [f"w{k} = {self._pointer}[{term.place - self._place}];" for k, term in loaded.items()]
                )
            else:
                loaded, self._place = {term.place - near[0].place: term for term in near}, near[-1].place + 1
                text += ([f"{self._pointer} += {gap};"] if gap != 0 else []) + [
                    f"{self._macro}_FETCH{span}({self._pointer});"
                ]
            text += self._arithmetic(loaded)
            terms = terms[len(loaded) :]
        return text

    def _arithmetic(self, terms: dict[int, Term]) -> list[str]:
        """`terms` are by the number of the variable that has their weight."""
        macro = self._macro
        if self._is_fixed:
            return _lines(
                [f"{macro}_ACCUMULATE({term.sum}, w{k}, {term.input});" for k, term in terms.items()]
            )
        starts = _lines([f"{term.sum} = w{k};" for k, term in terms.items() if term.input is None])
        terms = {k: term for k, term in terms.items() if term.input is not None}
        products = [f"{macro}_MULTIPLY(w{k}, {term.input});" for k, term in terms.items()]
        sums = [f"{macro}_ADD({term.sum}, w{k});" for k, term in terms.items()]
        if all(earlier.sum != later.sum for earlier, later in pairwise(terms.values())):
            return starts + _lines(products) + _lines(sums)
        # An addition would wait for the one before, so a product comes between them.
        return starts + _lines([products[0], *chain(*zip(products[1:], sums, strict=False)), sums[-1]])

    def activate(self, block: int) -> list[str]:
        shift = f", {self.layer.shift}" if self._is_fixed else ""
        return _lines([f"{self._macro}_RELU({name}{shift});" for name in self.sums(block)])

    def store(self, block: int) -> list[str]:
        cast = "(int16_t)" if self._is_fixed and self.layer.is_hidden else ""
        return _lines([f"out[{unit}] = {cast}{self.layer.name}_{unit};" for unit in self._units(block)])

    def paired(self, values: list[str], stem: str) -> tuple[list[str], list[str]]:
        """The values as a layer reads them, and the statements that make them so. Fixed point reads pairs.

        An odd one out is an activation, whose upper half is zero.
        """
        if not self._is_fixed:
            return values, []
        pairs = {f"{stem}_pair{k}": ", ".join(values[2 * k : 2 * k + 2]) for k in range(len(values) // 2)}
        text = [f"int32_t {name}; {self._macro}_PACK({name}, {pair});" for name, pair in pairs.items()]
        return [*pairs, *values[2 * len(pairs) :]], text


@dataclass(frozen=True, eq=False)
class Chain:
    """Layers of which each feeds the next, as the function `name`. A compact chain loops over its inputs too."""

    name: str
    layers: list[CLayer]
    is_compact: bool

    @property
    def is_straight(self) -> bool:
        """Whether its sums are written out, and not left as loops."""
        weights = sum(int(np.count_nonzero(layer.stored.weight)) for layer in self.layers)
        return not self.is_compact and weights <= STRAIGHT_WEIGHTS

    @cached_property
    def straight(self) -> list[str]:
        """The body with no loop. A last layer of one block takes each input as it comes, so that none is stored."""
        *hidden, last = [_Writer(layer, skips_zeros=True) for layer in self.layers]
        is_fused = bool(hidden) and len(last.blocks) == 1
        values, text = last.paired([f"in[{index}]" for index in range(self.layers[0].inputs)], "in")
        for writer in hidden:
            inputs, values = dict(enumerate(values)), []
            for block in range(len(writer.blocks)):
                results, packing = writer.paired(writer.sums(block), writer.sums(block)[0])
                text += [
                    "",
                    *writer.start(block),
                    *writer.accumulate(block, inputs),
                    *writer.activate(block),
                    *packing,
                ]
                if is_fused and writer is hidden[-1]:
                    text += last.start(0) if block == 0 else []
                    text += last.accumulate(0, dict(enumerate(results, len(values))))
                values += results
        for block in range(len(last.blocks)):
            text += (
                [""]
                if is_fused
                else ["", *last.start(block), *last.accumulate(block, dict(enumerate(values)))]
            )
            text += last.store(block)
        return text

    def _block(self, layer: CLayer, block: int) -> list[str]:
        """The statements of a block at which the pointers stand."""
        writer = _Writer(layer, skips_zeros=False, first_block=block)
        lines, text = len(writer.blocks[block]) - layer.has_bias_lines, writer.start(block)

        def added(line: int, index: object) -> list[str]:
            if layer.shift is None:
                return writer.accumulate(block, {line: f"in[{index}]"})
            return [f"pair = pairs[{index}];", *writer.accumulate(block, {line: "pair"})]

        if self.is_compact and lines > 2:
            text += [*added(0, 0), f"for (uint32_t i = 1U; i < {lines}U; i++) {{"]
            text += [*(f"    {line}" for line in added(1, "i")), "}"]
        elif layer.shift is None:
            text += writer.accumulate(block, {line: f"in[{line}]" for line in range(lines)})
        else:
            text += chain(*(added(line, line) for line in range(lines)))
        return [*text, *(writer.activate(block) if layer.is_hidden else []), *writer.store(block)]

    def looped(self, layer: CLayer) -> tuple[list[str], list[str]]:
        """The body of a loop over the layer's full blocks, and the statements for the block that is left."""
        step = lanes(layer.program)
        pointers = ["out"] if layer.has_bias_lines else ["out", f"{layer.name}_biases"]
        body = (
            [*self._block(layer, 0), *(f"{name} += {step};" for name in pointers)]
            if layer.in_full_blocks
            else []
        )
        return body, self._block(layer, layer.outputs // step) if layer.outputs % step else []

    @property
    def fetches(self) -> set[int]:
        """The numbers of words that its statements load at once."""
        texts = (
            [self.straight]
            if self.is_straight
            else [text for layer in self.layers for text in self.looped(layer)]
        )
        return {int(found[1]) for line in chain(*texts) if (found := re.search(r"_FETCH(\d)\(", line))}
