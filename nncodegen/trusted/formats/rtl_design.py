"""rtl/design.json: the form of the Verilog module, and its timing."""

from typing import Literal

from nncodegen.trusted.formats.document import Document

FOLDER = "rtl"
DESIGN = f"{FOLDER}/design.json"


Form = Literal["pipelined", "folded"]


class Design(Document):
    """The module's form and its timing in clocks, as stored in rtl/design.json."""

    format_version: Literal[1] = 1
    module: str
    form: Form
    word_length: int
    multipliers: int
    latency: int
    """From the edge that takes a state to the first edge that can take its result."""
    interval: int
    """From one state to the next, at the fastest."""

    @property
    def source(self) -> str:
        """The module's file, in the output folder."""
        return f"{FOLDER}/{self.module}.v"

    @property
    def bench(self) -> str:
        """Its test bench's file."""
        return f"{FOLDER}/{self.module}_tb.v"
