"""Wires that are as wide as their ranges, and the bit selections that connect them.

Every operand is extended or cut to the width of its result. Sums and products are then right modulo
2^width, and so exactly right, because the result's range fits that width.
"""

from dataclasses import dataclass
from itertools import groupby


@dataclass(frozen=True)
class Wire:
    """An integer that is proved to lie in [lower, upper], and is there `stage` clocks after its state."""

    name: str
    lower: int
    upper: int
    stage: int = 0

    @property
    def constant(self) -> bool:
        """Whether it has one value only, and so needs no bits."""
        return self.lower == self.upper

    @property
    def signed(self) -> bool:
        """Whether it can be negative."""
        return self.lower < 0

    @property
    def signed_width(self) -> int:
        """The bits that its range takes in two's complement."""
        return 1 + max(max(end, ~end).bit_length() for end in (self.lower, self.upper))

    @property
    def width(self) -> int:
        """The bits that it is declared with."""
        return max(1, self.signed_width - (not self.signed))

    @property
    def declaration(self) -> str:
        """Its sign, its width and its name, in Verilog."""
        return f"{'signed ' if self.signed else ''}[{self.width - 1}:0] {self.name}"


def constant(value: int) -> Wire:
    """A wire with no name and this one value."""
    return Wire("", int(value), int(value))


def literal(value: int, width: int, signed: bool = False) -> str:
    """The low `width` bits of a value. The least signed word has no negation, so it is given as bits."""
    half = 1 << width - 1
    if not signed and value >= 0:
        return f"{width}'d{value % (2 * half)}"
    value = (value + half) % (2 * half) - half
    return f"{width}'sh{half:x}" if value == -half else f"{'-' if value < 0 else ''}{width}'sd{abs(value)}"


class Wiring:
    """Connects wires, and keeps count of the bits that nothing reads."""

    def __init__(self) -> None:
        self._unread: dict[str, set[int]] = {}

    def declare(self, wire: Wire) -> Wire:
        """Notes a new wire, none of whose bits is read yet."""
        if not wire.constant:
            self._unread[wire.name] = set(range(wire.width))
        return wire

    def bits(self, wire: Wire, width: int, shift: int = 0) -> str:
        """The low `width` bits of floor(wire / 2^shift)."""
        if wire.constant:
            return literal(wire.lower >> shift, width)
        top = wire.width - 1
        if shift > top and not wire.signed:
            return literal(0, width)
        low = min(shift, top)
        high = min(low + width - 1, top)
        self._unread[wire.name] -= set(range(low, high + 1))
        taken = wire.name if (low, high) == (0, top) else f"{wire.name}[{high}:{low}]"
        missing = width - (high - low + 1)
        if not missing:
            return taken
        fill = f"{{{missing}{{{wire.name}[{top}]}}}}" if wire.signed else literal(0, missing)
        return f"{{{fill}, {taken}}}"

    def signed(self, wire: Wire, width: int) -> str:
        """The same as a signed operand."""
        if wire.constant:
            return literal(wire.lower, width, signed=True)
        text = self.bits(wire, width)
        return text if wire.signed and text == wire.name else f"$signed({text})"

    def factors(self, first: Wire, second: Wire, product: Wire) -> list[str]:
        """Operands at their own widths, from which synthesis infers the smallest multiplier."""
        texts = [self.signed(wire, min(wire.signed_width, product.width)) for wire in (first, second)]
        return [
            f"$signed({text})" if text.startswith("-") else text for text in texts
        ]  # negated at its own width

    def compared(self, first: Wire, second: Wire) -> tuple[str, str]:
        """Both as signed expressions of one width."""
        width = max(first.signed_width, second.signed_width)
        return self.signed(first, width), self.signed(second, width)

    def unread(self) -> list[str]:
        """The bits that nothing reads, which a linter would warn of."""
        selections = []
        for name, bits in self._unread.items():
            for _, pairs in groupby(enumerate(sorted(bits)), lambda pair: pair[1] - pair[0]):
                run = [bit for _, bit in pairs]
                selections.append(f"{name}[{run[-1]}:{run[0]}]")
        return selections
