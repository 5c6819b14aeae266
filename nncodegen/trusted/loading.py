"""Loads parts of the trusted base only when a folder needs them, and counts the lines that a check has used."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

PACKAGE = "nncodegen.trusted"
_IMPORT = re.compile(rf"^from ({re.escape(PACKAGE)}[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
"""Only at the top of a module. Any other import of the trusted base goes through `counted`."""

_used: ContextVar[set[str] | None] = ContextVar("used", default=None)

Loaded = TypeVar("Loaded", bound=Callable[..., Any])


def counted(value: Loaded) -> Loaded:
    """A function or a class that was imported late. Its module counts towards the check that is running."""
    if (used := _used.get()) is not None:
        used.add(value.__module__)
    return value


def loaded(path: str) -> Callable[..., Any]:
    """The function at this dotted path in the trusted base."""
    module, _, name = path.rpartition(".")
    function: Callable[..., Any] = getattr(import_module(f"{PACKAGE}.{module}"), name)
    return counted(function)


@contextmanager
def recording(first: str) -> Iterator[set[str]]:
    """Gives a set that has this module, and then gains those which are imported late."""
    token = _used.set(used := {first})
    try:
        yield used
    finally:
        _used.reset(token)


@cache
def _source(module: str) -> tuple[int, list[str]]:
    """Its lines, and the modules that it brings with it. Compiled files alone have no lines to count."""
    path = Path(import_module(module).__file__ or "")
    text = path.read_text(encoding="utf-8") if path.suffix == ".py" else ""
    named = [module.rpartition(".")[0]] if module != PACKAGE else []
    for source, names in _IMPORT.findall(text):  # a name that is imported may be a module too
        named += [source, *(f"{source}.{name}" for name in re.findall(r"\w+", names))]
    return text.count("\n"), [each for each in named if each in sys.modules]


def lines_of(modules: set[str]) -> int:
    """Of these and all that they import of the trusted base, whatever else this process has loaded."""
    found, waiting = set[str](), list(modules)
    while waiting:
        if (module := waiting.pop()) not in found:
            found.add(module)
            waiting += _source(module)[1]
    return sum(_source(module)[0] for module in found)
