"""The Program as a pipeline of shared adders, or with one multiplier for each weight."""

from typing import Any

from nncodegen.trusted.formats.adder_graph import AdderGraph
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.layer import StoredLayer
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.sources.verilog_adders import AdderPipeline
from nncodegen.trusted.sources.verilog_stages import Block, Pipeline
from nncodegen.trusted.sources.verilog_wires import Wire, constant


def named_layers(program: Program) -> dict[str, StoredLayer]:
    """Those of the network and of any projection, by their names in the module."""
    layers = {f"layer{index}": layer for index, layer in enumerate(program.layers, 1)}
    projection = program.projection
    return layers | ({"condition": projection.conditions, "move": projection.moves} if projection else {})


def pipelined(program: Program, numbers: Integers, edition: int, adders: AdderGraph | None) -> dict[str, Any]:
    """The values of the template."""
    pipeline = Pipeline(edition) if adders is None else AdderPipeline(edition, adders)
    wiring = pipeline.wiring
    ends = list(zip(program.state_lower.tolist(), program.state_upper.tolist(), strict=True))
    given = [wiring.declare(Wire(f"x{i}", ~numbers.largest, numbers.largest)) for i in range(len(ends))]
    outside = [
        wiring.compared(*pair)
        for x, (lower, upper) in zip(given, ends, strict=True)
        for pair in ((x, constant(lower)), (constant(upper), x))
    ]
    pipeline.blocks.append(Block("The states, clamped to their accepted ranges"))
    values = [pipeline.clamp(f"state_{i}", x, *ends[i]) for i, x in enumerate(given)]
    for index, layer in enumerate(program.layers, 1):
        values = pipeline.layer(f"layer{index}", layer, values)
    if projection := program.projection:
        conditions = pipeline.layer("condition", projection.conditions, values)
        moves = pipeline.layer("move", projection.moves, values)
        values = pipeline.nearest_face(conditions, moves, len(projection.pull))
    pipeline.blocks.append(Block("Results that wait for the others"))
    latency = max([2, *(wire.stage for wire in values if not wire.constant)])
    results = [wiring.bits(pipeline.delayed(wire, latency), numbers.bits) for wire in values]
    return {
        "latency": latency,
        "interval": 1,
        "multipliers": sum(each.operator == "*" for block in pipeline.blocks for each in block.registers),
        "given": given,
        "has_adders": adders is not None,
        "outside": outside,
        "blocks": [block for block in pipeline.blocks if block.registers or block.shifted],
        "results": results,
        "unread": wiring.unread(),
    }
