"""Operators on constants alone, in the constants' own precision and the model's own opset."""

from collections.abc import Callable
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import onnx
from onnx import helper

from nncodegen.model import InputError
from nncodegen.readers.onnx_call import Call
from nncodegen.readers.onnx_tensors import array_of, dtype_of


def _by_onnx(node: onnx.NodeProto, inputs: list[Any], opset: int) -> list[Any]:
    from onnx.reference import ReferenceEvaluator  # slow to load

    feeds = {name: value for name, value in zip(node.input, inputs, strict=True) if name}
    given, wanted = (
        [helper.make_empty_tensor_value_info(name) for name in names if name]
        for names in (feeds, node.output)
    )
    # Given a bare node, the evaluator would take the newest opset.
    evaluator = ReferenceEvaluator(
        helper.make_graph([node], "node", given, wanted), opsets={node.domain: opset}
    )
    results = iter(evaluator.run(None, feeds))
    return [next(results) if name else None for name in node.output]


def _constant(call: Call) -> Any:
    ((form, value),) = call.attributes.items()
    if form in ("value", "sparse_value"):
        return array_of(value)
    return np.array(value, np.float32 if "float" in form else np.int64 if "int" in form else object)


def _divide(call: Call) -> Any:
    a, b = call.pair()
    if a.dtype.kind not in "iu":
        return a / b
    if not b.all():
        raise InputError("", "it divides by zero")
    return (a - np.fmod(a, b)) // b  # towards zero


def _batch_normalisation(call: Call) -> Any:
    x, epsilon = call.inputs[0], np.float32(call.attributes.get("epsilon", 1e-5))
    scale, bias, mean, variance = (
        each.reshape(*each.shape, *[1] * (x.ndim - 1 - each.ndim)) for each in call.inputs[1:]
    )
    return (scale * (x - mean) / np.sqrt(variance + epsilon) + bias).astype(x.dtype)


def _for_each_entry(call: Call, index: int) -> Any:
    """A scale or a zero point, given for the tensor, for each place along an axis, or for each block."""
    x, values = call.inputs[0], np.asarray(call.given(index, 0))
    if values.size == 1:
        return values.reshape(())
    axis = range(x.ndim)[call.attributes.get("axis", 1)]
    if block := call.attributes.get("block_size"):
        return np.take(values, np.arange(x.shape[axis]) // block, axis)
    return values.reshape(x.shape[axis], *[1] * (x.ndim - 1 - axis))


def _type(call: Call, attribute: str, default: Any) -> Any:
    element = call.attributes.get(attribute)
    return dtype_of(element) if element else np.dtype(default)


def _dequantise(call: Call) -> Any:
    steps = call.inputs[0].astype(np.float64) - _for_each_entry(call, 2).astype(np.float64)
    scale = _for_each_entry(call, 1)
    return (steps.astype(np.float32) * scale.astype(np.float32)).astype(
        _type(call, "output_dtype", scale.dtype)
    )


def _quantise(call: Call) -> Any:
    dtype = _type(call, "output_dtype", call.given(2, np.uint8(0)).dtype)
    sign, is_integer, bits = dtype.name.partition("int")
    if not is_integer:
        return None
    scale, lowest = _for_each_entry(call, 1), 0 if sign else -(2 ** (int(bits) - 1))
    precision = _type(call, "precision", scale.dtype)
    steps = np.rint((call.inputs[0].astype(precision) / scale.astype(precision)).astype(np.float64))
    steps += _for_each_entry(call, 2).astype(np.float64)
    return np.clip(steps, lowest, lowest + 2 ** int(bits) - 1).astype(np.int64).astype(dtype)


def _check_cast(call: Call) -> None:
    """ONNX leaves open what becomes of a number that the type cannot hold."""
    x = call.inputs[0]
    dtype = call.inputs[1].dtype if call.operator == "CastLike" else _type(call, "to", object)
    if dtype.kind in "iu" and x.dtype.kind == "f":
        whole, limits = np.trunc(x.astype(np.float64)), np.iinfo(dtype)
        if not ((whole >= limits.min) & (whole < limits.max + 1)).all():
            raise InputError("", f"it casts a number to {dtype}, which cannot hold it")


def _scaled(call: Call) -> Any:
    offset, scale = (np.float32(call.attributes.get(*each)) for each in (("offset", 0), ("scale", 1)))
    return ((call.inputs[0] - offset) * scale).astype(np.float32)


def _unit_length(call: Call) -> Any:
    x = call.inputs[0]
    length = np.linalg.norm(x, call.attributes.get("p", 2), call.attributes.get("axis", -1), keepdims=True)
    return np.where(length == 0, 0, x / length).astype(x.dtype)


def _gemm(call: Call) -> Any:
    if call.opset >= 7 and "broadcast" not in call.attributes:
        return None
    a, b = (
        each.T if call.attributes.get(flag) else each
        for each, flag in zip(call.inputs, ("transA", "transB"), strict=False)
    )
    return a @ b * call.attributes.get("alpha", 1.0) + call.given(2, 0) * call.attributes.get("beta", 1.0)


_OWN_RULES: dict[str, Callable[[Call], Any]] = {
    "BatchNormalization": _batch_normalisation,
    "Constant": _constant,
    "DequantizeLinear": _dequantise,
    "Div": _divide,
    "Gemm": _gemm,
    "LpNormalization": _unit_length,
    "Mean": lambda call: reduce(np.add, call.inputs) / len(call.inputs),
    "QuantizeLinear": _quantise,
    "Scaler": _scaled,
}
"""Where ONNX's evaluator is wrong or lacks an opset. A rule that gives None leaves the node to it."""


def _of_constants(node: onnx.NodeProto, call: Call) -> list[Any]:
    if call.operator in _OWN_RULES and (result := _OWN_RULES[call.operator](call)) is not None:
        return [result]
    inputs = call.inputs[: len(node.input)]
    # These flattened their input.
    if call.opset < 13 and call.operator in (
        "Hardmax",
        "LogSoftmax",
        "Softmax",
    ):
        x, rows = inputs[0], helper.make_node(call.operator, ["x"], ["y"], axis=1)
        flat = x.reshape(prod(x.shape[: call.attributes.get("axis", 1)]), -1)
        return [_by_onnx(rows, [flat], 13)[0].reshape(x.shape)]
    if call.operator == "PRelu" or (call.opset < 7 and len(inputs) == 2 and "broadcast" in call.attributes):
        return _by_onnx(helper.make_node(call.operator, ["a", "b"], ["y"]), list(call.pair()), 13)
    return _by_onnx(node, inputs, call.opset)


def evaluated(node: onnx.NodeProto, call: Call) -> list[Any]:
    """The outputs of a node whose inputs are all constants."""
    if call.operator in ("Cast", "CastLike"):
        _check_cast(call)
    return [each if isinstance(each, list | None) else np.asarray(each) for each in _of_constants(node, call)]
