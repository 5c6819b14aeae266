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
    from nncodegen.pipeline.checking import check
    from nncodegen.pipeline.proving import bound, certify
    from nncodegen.pipeline.rechecking import simulate, status
    from nncodegen.pipeline.shipping import build, generate
    from nncodegen.pipeline.starter import init
    from nncodegen.pipeline.training import train
    from nncodegen.verify.search import computing

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "LinkError",
    "ToolError",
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
    "InputError": "model",
    "LinkError": "hil",
    "ToolError": "harness",
    "bound": "pipeline.proving",
    "build": "pipeline.shipping",
    "computing": "verify.search",
    "generate": "pipeline.shipping",
    "init": "pipeline.starter",
    "simulate": "pipeline.rechecking",
    "status": "pipeline.rechecking",
}

_SHARED_NAMES = {"certify": "pipeline.proving", "check": "pipeline.checking", "train": "pipeline.training"}


class _CallableSubpackage(ModuleType):
    """`certify`, `check` and `train` each name a subpackage and a verb, so the subpackage can be called."""

    @property
    def __wrapped__(self) -> Any:
        name = self.__name__.rpartition(".")[2]
        return getattr(import_module(f"nncodegen.{_SHARED_NAMES[name]}"), name)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__wrapped__(*arguments, **options)


class _Package(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name in _SHARED_NAMES:
            setattr(self, name, import_module(f"nncodegen.{name}"))
            return getattr(self, name)
        if name in _HOMES:
            return getattr(import_module(f"nncodegen.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _SHARED_NAMES and isinstance(value, ModuleType):  # the import system binds the subpackage
            value.__class__ = _CallableSubpackage
        super().__setattr__(name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *__all__})


sys.modules[__name__].__class__ = _Package
