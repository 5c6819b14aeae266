"""The hardware that the code is for: an FPGA, or a processor that is short of time or of flash."""

from dataclasses import dataclass
from typing import cast, get_args

from nncodegen.emit.verilog import file_names
from nncodegen.model import InputError
from nncodegen.options.arguments import one_of
from nncodegen.trusted.formats.adder_graph import ADDERS
from nncodegen.trusted.formats.rtl_design import Form
from nncodegen.trusted.sources.c_source import Preference

MULTIPLIERS = 4


@dataclass(frozen=True)
class Hardware:
    """`multipliers` is None unless the Verilog is folded."""

    verilog: bool
    multipliers: int | None
    dsp: bool
    hls: bool
    prefer: Preference

    @staticmethod
    def chosen(
        *, format: str, verilog: str | None, multipliers: int | None, dsp: bool, hls: bool, prefer: str
    ) -> "Hardware":
        """From the verbs' keywords. Refuses those that do not go together, or with this format."""
        form = None if verilog is None else one_of("verilog", verilog, get_args(Form))
        if (form or hls) and format.startswith("float"):
            option = "--verilog" if form else "--hls"
            raise InputError("format", f"{option} needs fixed point, not {format}: pass --format int16, say")
        if multipliers is not None and form != "folded":
            raise InputError("multipliers", "their number can be chosen only with --verilog folded")
        if dsp and form != "pipelined":
            raise InputError("dsp", "it is for --verilog pipelined; the folded form has multipliers anyway")
        if multipliers is not None and multipliers < 1:
            raise InputError("multipliers", f"it must be a whole number, at least 1, not {multipliers}")
        preference = cast(Preference, one_of("prefer", prefer, get_args(Preference)))
        return Hardware(
            form is not None,
            (multipliers or MULTIPLIERS) if form == "folded" else None,
            dsp,
            hls,
            preference,
        )

    def files(self, name: str) -> list[str]:
        """Those that it may add to the output folder."""
        return [*file_names(name), ADDERS] if self.verilog else []
