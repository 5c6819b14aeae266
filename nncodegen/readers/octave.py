"""The text format in which Octave saves variables unless told otherwise."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from nncodegen.model import Array, InputError
from nncodegen.readers.sizes import MOST_BYTES, check_size

MOST_WORDS = 1_000_000
_REAL = re.compile(r"(float |u?int\d+ )?(scalar|matrix|diagonal matrix)|sparse matrix")


@dataclass(frozen=True)
class Opaque:
    """A variable of a type that is not read."""

    kind: str


def _real(kind: str, head: dict[str, str], words: list[str]) -> Array:
    numbers = np.array([float("nan" if word == "NA" else word) for word in words])
    if kind.endswith("scalar"):
        return numbers.reshape(1, 1)
    if "ndims" in head:
        rank = int(head["ndims"])
        return numbers[rank:].reshape(numbers[:rank].astype(int), order="F")
    shape = int(head["rows"]), int(head["columns"])
    check_size("", 8 * prod(shape), MOST_BYTES, "bytes")
    matrix = np.zeros(shape)
    if "diagonal" in kind:
        np.fill_diagonal(matrix, numbers.reshape(min(shape)))
    elif "sparse" in kind:
        rows, columns, values = numbers.reshape(int(head["nnz"]), 3).T
        matrix[rows.astype(int) - 1, columns.astype(int) - 1] = values
    else:
        matrix[:] = numbers.reshape(shape)
    return matrix


def _variable(block: str, following: Iterator[str]) -> tuple[str, Any]:
    """The variable that this block starts. A struct's or a cell array's parts are the blocks that follow."""
    name, _, rest = block.partition("\n")
    head = dict(re.findall(r"^[#%] (\w+): *(.*?) *$", rest, re.MULTILINE))
    words = re.sub(r"^[#%].*", "", rest, flags=re.MULTILINE).split()
    kind = head["type"].removeprefix("global ")
    if _REAL.fullmatch(kind):
        return name.strip(), _real(kind, head, words)
    if kind == "cell":
        shape = [int(size) for size in words or (head["rows"], head["columns"])]
        parts = [_variable(next(following), following)[1] for _ in range(prod(shape))]
        return name.strip(), np.fromiter(parts, object, len(parts)).reshape(shape, order="F")
    count = 0 if "string" in kind else int(head.get("length", 0))
    fields = dict([_variable(next(following), following) for _ in range(count)])
    return name.strip(), fields if kind == "scalar struct" else Opaque(kind)


def octave_variables(text: str) -> dict[str, Any]:
    """Real matrices as arrays, cell arrays as arrays of objects, and structs as dictionaries."""
    if text.count(" ") + text.count("\n") > MOST_WORDS:
        raise InputError(
            "", f"it has over {MOST_WORDS:,} numbers, which is too many for text: save it with -v7"
        )
    blocks = iter(re.split(r"^[#%] name:", text, flags=re.MULTILINE)[1:])
    try:
        if not text.endswith("\n"):
            raise ValueError("its last number may be cut short")
        return dict([_variable(block, blocks) for block in blocks])
    except InputError:
        raise
    except (ValueError, LookupError, StopIteration):
        raise InputError("", "it is in Octave's text format, but truncated or damaged") from None
