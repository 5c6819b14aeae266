"""Keeps `from nncodegen.certify import Certificate` and its like working.

Released versions had some verbs, and the classes of their results, in these modules. A module that is in
`sys.modules` already is not bound in its parent on import, so `nncodegen.certify` stays the verb.
"""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_MOVED = {
    "certify": ["prove", "trusted.formats.certificate"],
    "certify.certificate": ["trusted.formats.certificate"],
    "pipeline.checking": ["trusted.check"],
    "pipeline.rechecking": ["pipeline.simulating", "pipeline.status"],
    "train": [],
    "train.record": ["training.record"],
}
_LEFT = {"readers": ["completion.problem"]}
"""Packages that still exist, and the homes of the functions that have left them."""
_UNDER_VERBS = {"certify": ["certificate", "Certificate"], "train": ["record"]}
"""What was also reached by a dotted name, such as `nncodegen.certify.Certificate`."""


def find_former(former: str, name: str) -> Any:
    """What a released module had under this name, from where it is now."""
    if f"{former}.{name}" in _MOVED:
        return sys.modules[f"nncodegen.{former}.{name}"]
    # Tools that scan `sys.modules` ask for `__file__` and the like, which must load nothing.
    for home in [] if name.startswith("_") else (_MOVED | _LEFT)[former]:
        if hasattr(module := import_module(f"nncodegen.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module 'nncodegen.{former}' has no attribute {name!r}")


def register_former_names() -> None:
    """Makes the modules that no longer exist importable."""
    for former in _MOVED:
        module = sys.modules[f"nncodegen.{former}"] = ModuleType(f"nncodegen.{former}")
        vars(module)["__getattr__"] = partial(find_former, former)


def with_former_attributes(name: str, value: Any) -> Any:
    """A verb, with what was reached through its name when that was a package."""
    for attribute in _UNDER_VERBS.get(name, ()):
        setattr(value, attribute, find_former(name, attribute))
    return value
