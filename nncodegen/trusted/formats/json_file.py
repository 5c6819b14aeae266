"""Reads the JSON files of a folder so that no part of their text goes unread."""

import json
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from nncodegen.model import InputError

Parsed = TypeVar("Parsed", bound=BaseModel)
UNKNOWN_KEY = "this nncodegen knows no such key"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Two readers could each take another of two equal keys."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"the key {key!r:.60} is given twice")
        found[key] = value
    return found


def parse_json(text: bytes) -> Any:
    """As `json.loads`, but a key that is given twice is an error."""
    return json.loads(text, object_pairs_hook=_without_repeats)


def read_json(path: Path) -> Any:
    """The values in this file, or an `InputError` that names it."""
    try:
        return parse_json(path.read_bytes())
    except OSError as error:
        raise InputError("", f"{error.strerror}; run `nncodegen build` to write it", str(path)) from None
    except (ValueError, RecursionError) as error:
        raise InputError("", f"it is not JSON ({error})", str(path)) from None


def validated(schema: type[Parsed], stored: Any, path: Path, damaged: str = "it is damaged") -> Parsed:
    """Those values as a document of this schema, or an `InputError` that names the file."""
    try:
        return schema.model_validate(stored)
    except ValidationError as failure:
        for error in failure.errors():
            if error["type"] == "extra_forbidden":
                raise InputError(".".join(map(str, error["loc"])), UNKNOWN_KEY, str(path)) from None
        raise InputError("", damaged, str(path)) from None
