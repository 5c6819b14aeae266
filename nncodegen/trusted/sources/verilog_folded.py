"""The Program as a datapath with a few multipliers, and the tables that drive it."""

from collections.abc import Iterable
from typing import Any

from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.sources.verilog_schedule import Schedule
from nncodegen.trusted.sources.verilog_wires import Wire, Wiring, literal

SIGNALS = ("read_row", "unit", "restart", "rule", "check", "write_row", "write_banks", "result")
PROJECTION_SIGNALS = ("condition", "first_face")


def _holding(name: str, values: Iterable[int]) -> Wire:
    """A wire for these values, and for 0 and 1, so that it is never a constant."""
    ends = [0, 1, *values]
    return Wire(name, min(ends), max(ends))


def _adders(schedule: Schedule, wiring: Wiring) -> list[list[Wire]]:
    """The products, and then each level of their tree. Node i of level k adds the 2^k lanes from i · 2^k on."""
    levels = []
    for level in range(schedule.depth + 1):
        nodes = []
        for index, start in enumerate(range(0, schedule.lanes, 1 << level)):
            spans = [step[start : start + (1 << level)] for step in schedule.products]
            ends = (sum(pair[end] for pair in span) for span in spans for end in (0, 1))
            nodes.append(
                wiring.declare(_holding(f"total{level}_{index}" if level else f"product{index}", ends))
            )
        levels.append(nodes)
    return levels


def _tables(schedule: Schedule, signals: list[Wire], weights: list[Wire], bias: Wire) -> dict[str, Any]:
    """Each has a last, idle row, which is read while the result is handed over."""
    clocks, idle = range(schedule.clocks + 1), [0] * schedule.lanes
    return {
        "control_rows": [
            [literal(schedule.control[clock].get(each.name, 0), each.width) for each in signals]
            for clock in clocks
        ],
        "weight_rows": [
            [
                literal(w, each.width)
                for w, each in zip(schedule.weights.get(clock, idle), weights, strict=True)
            ]
            for clock in clocks
        ],
        "bias_rows": [
            literal(value, bias.width) for value in [*schedule.biases, 0][: max(2, len(schedule.biases))]
        ],
    }


def folded(program: Program, numbers: Integers, multipliers: int) -> dict[str, Any]:
    """The values of the template. One unit is summed at a time, so the widest layer limits the multipliers."""
    widest = max(layer.weight.shape[1] for layer in program.layers)
    if program.projection:
        widest = max(widest, program.controller.loop.inputs)
    schedule, wiring = Schedule(program, min(multipliers, widest)), Wiring()
    lanes = range(schedule.lanes)

    def wire(name: str, values: Iterable[int]) -> Wire:
        return wiring.declare(_holding(name, values))

    signals = {
        name: _holding(name, (row.get(name, 0) for row in schedule.control.values()))
        for name in SIGNALS + (PROJECTION_SIGNALS if program.projection else ())
    }
    word = ~numbers.largest, numbers.largest
    limits = [end for rule in schedule.rules for end in (rule.lower, rule.upper)]
    given = [wire(f"x{i}", word) for i in range(program.controller.loop.states)]
    operands = [wire(f"operand{i}", schedule.values) for i in lanes]
    weights = [wire(f"weight{i}", (row[i] for row in schedule.weights.values())) for i in lanes]
    levels = _adders(schedule, wiring)
    bias, total = wire("bias", schedule.biases), wire("sum", [*schedule.sums, *schedule.biases])
    scaled, value = wire("scaled", [*schedule.scaled, *word]), wire("value", schedule.values)
    lower, upper = wire("lower", limits), wire("upper", limits)
    return {
        "latency": schedule.clocks + 1,
        "interval": schedule.clocks + 1,
        "multipliers": schedule.lanes,
        "wiring": wiring,
        "literal": literal,
        "clock": _holding("clock", [schedule.clocks]),
        "signals": signals,
        "given": given,
        "operands": operands,
        "weights": weights,
        "levels": levels,
        "bias": bias,
        "sum": total,
        "scaled": scaled,
        "value": value,
        "lower": lower,
        "upper": upper,
        "rules": list(schedule.rules),
        "scores": [wire(name, schedule.values) for name in ("worst", "least") if program.projection],
        "results": [wire(f"u{i}", ends) for i, ends in enumerate(schedule.results)],
        **_tables(schedule, list(signals.values()), weights, bias),
    }
