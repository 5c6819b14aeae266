"""ONNX's reference operators, mended where they depart from the specification. The folding does not use these."""

from collections.abc import Callable
from math import prod
from typing import Any, cast

import numpy as np
import onnx
from onnx import helper, numpy_helper

Operator = Callable[..., list[Any]]


def stored(tensor: onnx.TensorProto | onnx.SparseTensorProto) -> Any:
    """The values of a dense or a sparse tensor."""
    if isinstance(tensor, onnx.TensorProto):
        return numpy_helper.to_array(tensor)
    values, places = stored(tensor.values), stored(tensor.indices)
    dense = np.zeros(tuple(tensor.dims), values.dtype)
    dense[tuple(places.T) if places.ndim == 2 else np.unravel_index(places, dense.shape)] = values
    return dense


def _reference(
    kind: str, opset: int, present: list[bool], outputs: int = 1, domain: str = "", **attributes: Any
) -> Operator:
    """`present` says which inputs are given."""
    from onnx.reference import ReferenceEvaluator  # slow to load

    inputs, results = (
        [(f"x{i}" if given else "") for i, given in enumerate(present)],
        [f"y{i}" for i in range(outputs)],
    )
    node = helper.make_node(kind, inputs, results, domain=domain)
    known = onnx.defs.get_schema(kind, opset, domain).attributes
    node.attribute.extend(
        helper.make_attribute(
            name, value, attr_type=cast(Any, known[name].type).value if value == [] else None
        )
        for name, value in attributes.items()
        if name in known
    )
    given, wanted = (
        [helper.make_empty_tensor_value_info(name) for name in names if name] for names in (inputs, results)
    )
    evaluator = ReferenceEvaluator(helper.make_graph([node], kind, given, wanted), opsets={domain: opset})
    return lambda *values: list(evaluator.run(None, {n: v for n, v in zip(inputs, values, strict=True) if n}))


def _aligned(values: Any, rank: int, axis: int) -> Any:
    """With its first axis at `axis` of a tensor of this rank."""
    return values.reshape(values.shape + (1,) * (rank - axis % rank - values.ndim))


def _gemm(a: Any, b: Any, c: Any = None, **given: Any) -> Any:
    """MATLAB passes rank 4, and the reference ignores beta in opset 6."""
    a, b = (each.reshape(len(each), -1) for each in np.atleast_2d(a, b))
    product = np.dot(a.T if given.get("transA") else a, b.T if given.get("transB") else b)
    if c is not None and c.dtype != product.dtype:
        product, c = product.astype(np.float64), c.astype(np.float64)
    product = product * given.get("alpha", 1.0)
    return (product if c is None else product + c * given.get("beta", 1.0)).astype(
        product.dtype if c is None else c.dtype
    )


def _batch_normalisation(x: Any, *parameters: Any, epsilon: float = 1e-5, **_: Any) -> Any:
    """Before opset 14 the reference always trains."""
    scale, bias, mean, variance = (_aligned(each, x.ndim, 1) if x.ndim > 1 else each for each in parameters)
    return (scale * (x - mean) / np.sqrt(variance + np.float32(epsilon)) + bias).astype(x.dtype)


def _gather_elements(x: Any, places: Any, axis: int = 0) -> Any:
    """The reference fails on long axes, and on indices that do not span the other axes."""
    corner = [slice(size) for size in places.shape]
    corner[axis] = slice(None)
    return np.take_along_axis(x[tuple(corner)], places, axis)


def _scatter_elements(x: Any, places: Any, updates: Any, axis: int = 0, reduction: bytes = b"none") -> Any:
    result = x.copy()
    combine = {b"add": np.add, b"mul": np.multiply, b"max": np.maximum, b"min": np.minimum}.get(reduction)
    for source, place in np.ndenumerate(places):
        target = tuple(place if i == axis % x.ndim else each for i, each in enumerate(source))
        result[target] = combine(result[target], updates[source]) if combine else updates[source]
    return result


def _unit_length(x: Any, axis: int = -1, p: int = 2) -> Any:
    """The reference omits the absolute value."""
    length = (np.abs(x) ** p).sum(axis, keepdims=True) ** (1 / p)
    return x / np.where(length > 0, length, 1)


def _inserted(parts: list[Any], tensor: Any, place: Any = None) -> list[Any]:
    """The reference takes the place after the last for the first."""
    parts = list(parts)
    parts.insert(len(parts) if place is None else place.item(), tensor)
    return parts


def _squeezed(x: Any, places: Any = (), axes: Any = ()) -> Any:
    return np.squeeze(x, tuple(np.ravel(axes or (() if places is None else places))) or None)


_REPLACED: dict[str, Callable[..., Any]] = {
    "BatchNormalization": _batch_normalisation,
    "Dropout": lambda x, *_, **__: x,
    "Flatten": lambda x, axis=1: x.reshape(prod(x.shape[:axis]), -1 if x.size else prod(x.shape[axis:])),
    "Gather": lambda x, places, axis=0: x[(slice(None),) * (axis % x.ndim) + (places,)],
    "GatherElements": _gather_elements,
    "Gemm": _gemm,
    "LpNormalization": _unit_length,
    "Mean": lambda *parts, **_: sum(parts) / len(parts),
    "Scaler": lambda x, offset=0.0, scale=1.0: ((x - np.float32(offset)) * np.float32(scale)).astype(
        x.dtype if x.dtype.kind == "f" else np.float32
    ),
    "Scatter": _scatter_elements,
    "ScatterElements": _scatter_elements,
    "SequenceErase": lambda parts, place=-1: [
        each for i, each in enumerate(parts) if i != place % len(parts)
    ],
    "SequenceInsert": _inserted,
    "Squeeze": _squeezed,
    "Unsqueeze": lambda x, places=None, axes=None: np.expand_dims(x, tuple(np.ravel(axes or places))),
}


def _slice(run: Operator) -> Operator:
    """Backwards from before the first entry, the reference takes nothing."""

    def mended(x: Any, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> list[Any]:
        axes = np.arange(starts.size) if axes is None else axes
        starts = np.maximum(starts, -np.array(x.shape)[axes])
        return run(x, starts, ends, axes, np.ones_like(starts) if steps is None else steps)

    return mended


def _pad(run: Operator, **given: Any) -> Operator:
    """The reference cannot remove entries."""

    def mended(x: Any, pads: Any = None, value: Any = None, axes: Any = None) -> list[Any]:
        pads, axes = np.array(given.get("pads", pads)), np.arange(x.ndim) if axes is None else axes
        for axis, (before, after) in zip(axes, np.minimum(pads, 0).reshape(2, -1).T, strict=True):
            x = np.take(x, np.arange(-before, x.shape[axis] + after), axis)
        return run(
            x, np.maximum(pads, 0), np.array(given.get("value", 0), x.dtype) if value is None else value, axes
        )

    return mended


def _tensors(results: list[Any]) -> list[Any]:
    return [each if isinstance(each, list) else np.asarray(each) for each in results]


def _mended(node: onnx.NodeProto, opset: int) -> Operator:
    kind, present = node.op_type, [bool(name) for name in node.input]
    given = {each.name: helper.get_attribute_value(each) for each in node.attribute}
    if kind == "Constant" and (tensor := given.get("value", given.get("sparse_value"))) is not None:
        return lambda: [stored(tensor)]
    if kind in _REPLACED:
        return lambda *inputs: [_REPLACED[kind](*inputs, **given)]
    if kind == "Slice" and opset >= 10:
        return _slice(_reference(kind, opset, [True] * 5))
    if kind == "Pad":
        return _pad(_reference(kind, max(opset, 18), [True] * 4, **given), **given)
    if kind in ("Hardmax", "LogSoftmax", "Softmax") and opset < 13:  # these flattened their input
        run, axis = _reference(kind, 13, present), given.get("axis", 1)
        return lambda x: [run(x.reshape(*x.shape[:axis], -1))[0].reshape(x.shape)]
    if (given.get("broadcast") and "axis" in given) or (kind == "PRelu" and opset < 7):
        run, axis = _reference(kind, 13, present), given.get("axis", 1)
        return lambda a, b: run(a, _aligned(b, a.ndim, axis) if kind != "PRelu" or b.ndim == 1 else b)
    if kind in ("DequantizeLinear", "QuantizeLinear"):  # the reference lacks their early opsets
        opset = max(opset, 21)
    elif "broadcast" in given:
        opset = max(opset, 7)
    return _reference(kind, opset, present, len(node.output), node.domain, **given)


def operator(node: onnx.NodeProto, opsets: dict[str, int]) -> Operator:
    """A function from the node's inputs to its outputs."""
    run = _mended(node, opsets[node.domain])
    return lambda *inputs: _tensors(run(*inputs))
