"""Certified ReLU controllers for linear MPC problems.

The verbs are those of the command line. Each name is imported when it is first used.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nncodegen.former_names import register_former_names, with_former_attributes

if TYPE_CHECKING:
    from nncodegen.harness import ToolError
    from nncodegen.hil import LinkError
    from nncodegen.model import InputError
    from nncodegen.pipeline.output import Output
    from nncodegen.pipeline.proving import bound, certify
    from nncodegen.pipeline.shipping import build, generate
    from nncodegen.pipeline.simulating import simulate
    from nncodegen.pipeline.starter import init
    from nncodegen.pipeline.status import status
    from nncodegen.pipeline.training import Trained, train
    from nncodegen.trusted.check import Checked, check
    from nncodegen.trusted.formats.certificate import Certificate
    from nncodegen.verify.query import Bracket
    from nncodegen.verify.search import computing

__version__ = "0.1.0"

__all__ = [
    "Bracket",
    "Certificate",
    "Checked",
    "InputError",
    "LinkError",
    "Output",
    "ToolError",
    "Trained",
    "bound",
    "build",
    "certify",
    "check",
    "computing",
    "generate",
    "init",
    "simulate",
    "status",
    "train",
]

_HOMES = {
    "Bracket": "verify.query",
    "Certificate": "trusted.formats.certificate",
    "Checked": "trusted.check",
    "InputError": "model",
    "LinkError": "hil",
    "Output": "pipeline.output",
    "ToolError": "harness",
    "Trained": "pipeline.training",
    "bound": "pipeline.proving",
    "build": "pipeline.shipping",
    "certify": "pipeline.proving",
    "check": "trusted.check",
    "computing": "verify.search",
    "generate": "pipeline.shipping",
    "init": "pipeline.starter",
    "simulate": "pipeline.simulating",
    "status": "pipeline.status",
    "train": "pipeline.training",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return with_former_attributes(name, getattr(import_module(f"{__name__}.{_HOMES[name]}"), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


register_former_names()
