"""Certified ReLU controllers for linear MPC problems.

The verbs are those of the command line. Each is imported when it is first used.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nncodegen.harness import ToolError
    from nncodegen.hil import LinkError
    from nncodegen.model import InputError
    from nncodegen.pipeline.proving import bound, certify
    from nncodegen.pipeline.rechecking import simulate, status
    from nncodegen.pipeline.shipping import build, generate
    from nncodegen.pipeline.starter import init

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "LinkError",
    "ToolError",
    "bound",
    "build",
    "certify",
    "generate",
    "init",
    "simulate",
    "status",
]

_HOMES = {
    "InputError": "model",
    "LinkError": "hil",
    "ToolError": "harness",
    "bound": "pipeline.proving",
    "build": "pipeline.shipping",
    "generate": "pipeline.shipping",
    "init": "pipeline.starter",
    "simulate": "pipeline.rechecking",
    "status": "pipeline.rechecking",
}


class _CallableCertify(ModuleType):
    """`nncodegen.certify` names a subpackage and a verb, so the subpackage can be called."""

    @property
    def __wrapped__(self) -> Any:
        return import_module("nncodegen.pipeline.proving").certify

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name == "certify":
            self.certify = import_module("nncodegen.certify")
            return self.certify
        if name in _HOMES:
            return getattr(import_module(f"nncodegen.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "certify" and isinstance(value, ModuleType):  # the import system is binding the subpackage
            value.__class__ = _CallableCertify
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
