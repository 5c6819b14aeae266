"""The ONNX operators that only rearrange entries."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from nncodegen.model import InputError
from nncodegen.readers.onnx_call import Call, parts_of
from nncodegen.readers.tracing import Traced


def _axis(call: Call, default: int = 0) -> int:
    return int(call.attributes.get("axis", default))


def _flatten(call: Call) -> Any:
    x, axis = call.inputs[0], _axis(call, 1)
    return x.reshape(prod(x.shape[:axis]), prod(x.shape[axis:]))


def _reshape(call: Call) -> Any:
    x, literal = call.inputs[0], call.attributes.get("allowzero")
    return x.reshape([size if size or literal else x.shape[i] for i, size in enumerate(call.integers(1))])


def _slice(call: Call) -> Any:
    x, starts = call.inputs[0], call.integers(1)
    axes, steps = call.integers(3) or range(len(starts)), call.integers(4) or [1] * len(starts)
    for start, end, axis, step in zip(starts, call.integers(2), axes, steps, strict=True):
        if step < 0 and end in (2**31 - 1, 2**63 - 1):
            raise InputError("", "runtimes differ on a backward slice that ends at the largest integer")
        size = x.shape[axis]
        # Backwards from before the first entry, Python takes none and ONNX that one.
        start = max(start, -size)
        x = np.take(x, np.arange(size)[start:end:step], axis)
    return x


def _split(call: Call, sizes: tuple[int, ...], longest: int) -> list[Any]:
    x, axis = call.inputs[0], _axis(call)
    if sizes and sum(sizes) != x.shape[axis]:
        raise ValueError("the parts do not add up")
    return np.split(x, np.cumsum(sizes)[:-1] if sizes else np.arange(longest, x.shape[axis], longest), axis)


def _split_to_outputs(call: Call) -> tuple[Any, ...]:
    return tuple(_split(call, call.integers(1), -(-call.inputs[0].shape[_axis(call)] // call.outputs)))


def _split_to_sequence(call: Call) -> list[Any]:
    if (sizes := call.given(1)) is not None:
        return _split(call, call.integers(1), 0) if sizes.ndim else _split(call, (), int(sizes))
    parts = _split(call, (), 1)
    return parts if call.attributes.get("keepdims", 1) else [part.squeeze(_axis(call)) for part in parts]


def _inserted(call: Call) -> list[Any]:
    parts = call.inputs[0]
    (place,) = call.integers(2, len(parts))
    return [*parts[:place], call.inputs[1], *parts[place:]]


def _erased(call: Call) -> list[Any]:
    parts = list(call.inputs[0])
    del parts[call.integers(1, -1)[0]]
    return parts


def _along_axis(call: Call) -> tuple[Any, ...]:
    """The index of GatherElements and ScatterElements."""
    places = list(np.indices(call.inputs[1].shape))
    places[_axis(call)] = call.inputs[1]
    return tuple(places)


def _gather_nd(call: Call) -> Any:
    x, places = call.inputs
    batch = np.indices(places.shape[:-1])[: call.attributes.get("batch_dims", 0)]
    return x[(*batch, *np.moveaxis(places, -1, 0))]


def _scatter(call: Call, index: tuple[Any, ...]) -> Any:
    result, updates = call.inputs[0].copy(), call.inputs[2]
    targets = np.arange(result.size).reshape(result.shape)[index]
    if np.unique(targets).size < targets.size:
        raise InputError("", "it writes one entry twice, and ONNX leaves open which value stays")
    result[index] = updates
    return result


def _pad(call: Call) -> Any:
    x, pads, mode = call.inputs[0], call.integers(1), call.attributes.get("mode", b"constant").decode()
    fill = {"constant_values": np.ravel(call.given(2, 0))[0]} if mode == "constant" else {}
    kept, widths = [slice(None)] * x.ndim, [(0, 0)] * x.ndim
    for axis, before, after in zip(
        call.integers(3) or range(x.ndim), *np.reshape(pads, (2, -1)), strict=True
    ):
        kept[axis] = slice(max(-before, 0), x.shape[axis] - max(-after, 0))
        widths[axis] = (max(before, 0), max(after, 0))
    return np.pad(x[tuple(kept)], widths, mode, **fill)


def _tile(call: Call) -> Any:
    if len(call.integers(1)) != call.inputs[0].ndim:
        raise ValueError("it needs one count for each axis")
    return np.tile(call.inputs[0], call.integers(1))


MOVES: dict[str, Callable[[Call], Any]] = {
    "ArrayFeatureExtractor": lambda call: np.atleast_2d(call.inputs[0])[..., list(call.integers(1))],
    "Compress": lambda call: np.compress(call.inputs[1], call.inputs[0], call.attributes.get("axis")),
    "Concat": lambda call: np.concatenate(call.inputs, _axis(call, 1)),
    "ConcatFromSequence": lambda call: (np.stack if call.attributes.get("new_axis") else np.concatenate)(
        call.inputs[0], _axis(call)
    ),
    "Expand": lambda call: np.broadcast_to(
        call.inputs[0], np.broadcast_shapes(call.inputs[0].shape, call.integers(1))
    ),
    "Flatten": _flatten,
    "Gather": lambda call: np.take(call.inputs[0], call.inputs[1], _axis(call)),
    "GatherElements": lambda call: call.inputs[0][_along_axis(call)],
    "GatherND": _gather_nd,
    "Pad": _pad,
    "Reshape": _reshape,
    "Scatter": lambda call: _scatter(call, _along_axis(call)),
    "ScatterElements": lambda call: _scatter(call, _along_axis(call)),
    "ScatterND": lambda call: _scatter(call, tuple(np.moveaxis(call.inputs[1], -1, 0))),
    "SequenceAt": lambda call: call.inputs[0][call.integers(1)[0]],
    "SequenceConstruct": lambda call: call.inputs,
    "SequenceErase": _erased,
    "SequenceInsert": _inserted,
    "Slice": _slice,
    "Split": _split_to_outputs,
    "SplitToSequence": _split_to_sequence,
    "Squeeze": lambda call: call.inputs[0].squeeze(call.integers(1) or None),
    "Tile": _tile,
    "Transpose": lambda call: call.inputs[0].transpose(call.attributes.get("perm")),
    "Trilu": lambda call: (np.triu if call.attributes.get("upper", 1) else np.tril)(
        call.inputs[0], call.integers(1, 0)[0]
    ),
    "Unsqueeze": lambda call: np.expand_dims(call.inputs[0], call.integers(1)),
    "Where": lambda call: np.where(*call.inputs),
}
"""Each gives a tensor, a list for a sequence, or a tuple for several outputs."""

_DATA_INPUTS = {
    "Pad": (0, 2),
    "Scatter": (0, 2),
    "ScatterElements": (0, 2),
    "ScatterND": (0, 2),
    "SequenceInsert": (0, 1),
    "Where": (1, 2),
}


def _each(change: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(_each(change, part) for part in value)
    return None if value is None else change(value)


def _traced(call: Call) -> Any:
    """Runs the operator on the entries' numbers, to see where each goes. Number 0 is the zero that pads."""
    data: tuple[int, ...] = _DATA_INPUTS.get(call.operator, (0,))
    if call.operator in ("Concat", "SequenceConstruct"):
        data = tuple(range(len(call.inputs)))
    if any(isinstance(value, Traced) for i, value in enumerate(call.inputs) if i not in data):
        raise InputError("", "its shape or its indices depend on the state")
    parts = [part for value in call.inputs for part in parts_of(value) if isinstance(part, Traced)]
    width = max(part.width for part in parts)
    entries = [np.zeros((1, width))]

    def numbered(part: Any) -> Any:
        start = sum(map(len, entries))
        entries.append(Traced.of(part).padded(width).reshape(-1, width))
        return np.arange(start, start + len(entries[-1])).reshape(part.shape)

    inputs = [_each(numbered, value) if i in data else value for i, value in enumerate(call.inputs)]
    terms = np.vstack(entries)
    return _each(lambda places: Traced(terms[places]), MOVES[call.operator](replace(call, inputs=inputs)))


def moved(call: Call) -> list[Any]:
    """The outputs of an operator in `MOVES`."""
    if call.operator in ("Squeeze", "Unsqueeze") and isinstance(x := call.inputs[0], Traced):
        # A copy would change the order of later sums, and so the last bits of a network's hash.
        return [
            x.reshaped(*MOVES[call.operator](replace(call, inputs=[x.terms[..., 0], *call.inputs[1:]])).shape)
        ]
    result = _traced(call) if call.is_traced else _each(np.asarray, MOVES[call.operator](call))
    return list(result) if isinstance(result, tuple) else [result]
