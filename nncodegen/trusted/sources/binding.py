"""The controller under fixed names. The build rules compile it through these files, so `check` compares them."""

from nncodegen.trusted.program.program import Program
from nncodegen.trusted.sources.editions import EDITION, render_source
from nncodegen.trusted.sources.widening import user_program

BINDING_HEADER = "firmware/nncodegen_controller.h"
_FILES = (BINDING_HEADER, "firmware/nncodegen_controller.c")


def identity(program: Program) -> str:
    """What the firmware calls itself when it is greeted."""
    return f"{program.controller.problem.name} {program.format} {program.digest()}"


def emit_binding(program: Program, identity: str, edition: int = EDITION) -> dict[str, str]:
    """The text of each file, by its name in the output folder. `identity` is for a board's greeting alone."""
    program = user_program(program)
    problem = program.controller.problem
    microseconds = (problem.dt or 0.0) * 1e6
    period = round(microseconds) if abs(microseconds - round(microseconds)) < 1e-4 * microseconds else None
    values = {"problem": problem, "program": program, "identity": identity, "period": period}
    templates = {name: f"{name}.j2" for name in _FILES}
    if program.memory:
        templates[BINDING_HEADER] = "firmware/memory_controller.h.j2"
    return {name: render_source(edition, template, **values) for name, template in templates.items()}
