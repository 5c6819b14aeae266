"""The fixed-point Program as a Verilog-2005 module."""

from typing import Any

from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.rtl_design import DESIGN, Design
from nncodegen.trusted.program.fixed import Integers
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.sources.comments import channels, covered_hashes
from nncodegen.trusted.sources.editions import EDITION, render_source
from nncodegen.trusted.sources.verilog_folded import folded
from nncodegen.trusted.sources.verilog_pipelined import pipelined
from nncodegen.trusted.sources.widening import user_program


def module_values(program: Program, certificate: Certificate, design: Design, edition: int) -> dict[str, Any]:
    """What every Verilog template may use."""
    hashes = covered_hashes(program, certificate)
    return {"program": program, "design": design, "hashes": hashes, **channels(program, edition)}


def emit_module(
    program: Program, certificate: Certificate, multipliers: int | None, edition: int = EDITION
) -> tuple[Design, dict[str, str]]:
    """The design, and the text of the module and of design.json: pipelined, or folded onto at most `multipliers`.

    Raises:
        ValueError: The program is not in fixed point, or the certificate does not cover it.
    """
    numbers, program = program.numbers, user_program(program)
    if not isinstance(numbers, Integers):
        raise ValueError("Verilog needs a fixed-point program")
    values = pipelined(program, numbers) if multipliers is None else folded(program, numbers, multipliers)
    design = Design(
        module=f"{program.controller.problem.name}_step",  # never a keyword, whatever the name
        form="pipelined" if multipliers is None else "folded",
        word_length=numbers.bits,
        **{key: values.pop(key) for key in ("multipliers", "latency", "interval")},
    )
    values |= module_values(program, certificate, design, edition)
    text = render_source(edition, f"verilog/{design.form}.v.j2", **values)
    return design, {design.source: text, DESIGN: design.to_json()}
