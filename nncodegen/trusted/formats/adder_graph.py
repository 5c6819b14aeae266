"""rtl/adders.json: how the pipelined Verilog forms each layer's sums from shifts and additions."""

from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from nncodegen.trusted.formats.document import Document
from nncodegen.trusted.formats.rtl_design import FOLDER

ADDERS = f"{FOLDER}/adders.json"

Sign = Literal[1, -1]


class Operand(NamedTuple):
    """sign · 2^shift · a signal. The signals are the layer's inputs, and then the results of its adders."""

    signal: Annotated[int, Field(ge=0)]
    shift: Annotated[int, Field(ge=0, le=64)]
    sign: Sign


class LayerGraph(Document):
    adders: list[tuple[Operand, Operand]]
    """Each reads earlier signals only."""
    units: list[list[Operand]]
    """The operands whose sum is each unit's weighted inputs."""


class AdderGraph(Document):
    format_version: Literal[1] = 1
    layers: dict[str, LayerGraph]
