"""What each ONNX operator that computes does to a traced tensor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from onnx import TensorProto

from nncodegen.model import Array, InputError
from nncodegen.readers.tracing import Trace, Traced

UNLIMITED = 1e30
"""Exporters write the largest float where a Clip has no limit."""


@dataclass(frozen=True)
class Call:
    """A node's inputs, each traced, constant or absent (None), and its attributes."""

    trace: Trace
    inputs: list[Any]
    attributes: dict[str, Any]

    def given(self, index: int, default: Any = None) -> Any:
        return default if index >= len(self.inputs) or self.inputs[index] is None else self.inputs[index]

    def constant(self, index: int, default: Any = None) -> Array:
        if isinstance(value := self.given(index, default), Traced):
            raise InputError(
                "", f"its input {index} depends on the state, so the result is not piecewise affine"
            )
        return np.asarray(value, dtype=np.float64)

    def pair(self) -> tuple[Any, Any]:
        """Both inputs, with the broadcasting of opset 6 made explicit."""
        a, b = self.inputs
        if self.attributes.get("broadcast") and "axis" in self.attributes:
            shape = (*b.shape, *[1] * (len(a.shape) - self.attributes["axis"] - len(b.shape)))
            b = b.reshaped(*shape) if isinstance(b, Traced) else b.reshape(shape)
        return a, b


def _matmul(a: Any, b: Any) -> Traced:
    if isinstance(a, Traced) and isinstance(b, Traced):
        raise InputError("", "it multiplies two values that depend on the state")
    traced = a if isinstance(a, Traced) else b
    slices = np.moveaxis(traced.terms, -1, 0)
    if traced is a and b.ndim <= 2:
        return Traced(np.moveaxis(slices @ b.astype(np.float64), 0, -1))
    return Traced(np.stack([part @ b if traced is a else a @ part for part in slices], axis=-1))


def _gemm(call: Call) -> Traced:
    def matrix(index: int, flag: str) -> Any:
        value, flip = call.inputs[index], call.attributes.get(flag, 0)
        if not isinstance(value, Traced):
            return value.T if flip else value
        value = value.reshaped(value.shape[0] if len(value.shape) > 1 else 1, -1)  # MATLAB passes rank 4
        return Traced(value.terms.swapaxes(0, 1)) if flip else value

    a, b = matrix(0, "transA"), matrix(1, "transB")
    product = _matmul(a, b) if isinstance(a, Traced) or isinstance(b, Traced) else Traced.of(a @ b)
    result: Traced = product * call.attributes.get("alpha", 1.0) + Traced.of(
        call.given(2, 0.0)
    ) * call.attributes.get("beta", 1.0)
    if result.shape != product.shape:
        raise ValueError(f"a bias does not fit a product of shape {product.shape}")
    return result


def _conv(call: Call) -> Traced:
    x, kernel, attributes = Traced.of(call.inputs[0]), call.constant(1), call.attributes
    padded = any(attributes.get("pads", [])) or attributes.get("auto_pad", b"NOTSET").startswith(b"SAME")
    padded &= any(attributes.get("pads", [])) or max(kernel.shape[2:]) > 1
    spread = any(
        step > 1 and size > 1
        for step, size in zip(attributes.get("dilations", []), kernel.shape[2:], strict=False)
    )
    if kernel.shape[1:] != x.shape[1:] or padded or spread or attributes.get("group", 1) != 1:
        raise InputError(
            "", "a true convolution is not supported, only one whose kernel covers its whole input"
        )
    dense: Traced = _matmul(x.reshaped(x.shape[0], -1), kernel.reshape(len(kernel), -1).T) + call.constant(
        2, 0.0
    )
    return dense.reshaped(*dense.shape, *[1] * (kernel.ndim - 2))


def _multiply(call: Call) -> Traced:
    a, b = call.pair()
    if isinstance(a, Traced) and isinstance(b, Traced):
        raise InputError("", "it multiplies two values that depend on the state")
    return Traced.of(a * b if isinstance(a, Traced) else b * a)


def _divide(call: Call) -> Traced:
    if not call.constant(1).all():
        raise InputError("", "it divides by zero")
    a, b = call.pair()
    return Traced(a.terms / b.astype(np.float64)[..., None])


def _batch_normalisation(call: Call) -> Traced:
    if call.attributes.get("training_mode"):
        raise InputError("", "it is in training mode; export the model in evaluation mode")
    x = Traced.of(call.inputs[0])
    scale, bias, mean, variance = (
        call.constant(i).reshape(-1, *[1] * (len(x.shape) - 2)) for i in range(1, 5)
    )
    return Traced.of((x - mean) * (scale / np.sqrt(variance + call.attributes.get("epsilon", 1e-5))) + bias)


def _larger(trace: Trace, a: Any, b: Any, sign: float) -> Any:
    """max(a, b), or with a negative sign min(a, b)."""
    if not isinstance(a, Traced):
        a, b = b, a
    if not isinstance(a, Traced):
        return sign * np.maximum(sign * a, sign * b)
    free = np.array(False) if isinstance(b, Traced) else sign * np.asarray(b, dtype=np.float64) < -UNLIMITED
    b = np.where(free, 0.0, b) if free.any() else b
    limited = trace.relu((a - b) * sign) * sign + b
    return limited * ~free + a * free


def _clip(call: Call) -> Traced:
    x, relu = Traced.of(call.inputs[0]), call.trace.relu
    low = call.constant(1, call.attributes.get("min", -np.inf))
    high = call.constant(2, call.attributes.get("max", np.inf))
    if (low > -UNLIMITED).all() and (high < UNLIMITED).all() and (low <= high).all():
        return relu(x - low) - relu(x - high) + low
    return Traced.of(_larger(call.trace, _larger(call.trace, x, low, 1.0), high, -1.0))


def _leaky(call: Call, slope: Array | float) -> Traced:
    x = Traced.of(call.inputs[0])
    return call.trace.relu(x) - call.trace.relu(x * -1.0) * slope


def _cast(call: Call) -> Traced:
    if call.attributes["to"] not in (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16):
        raise InputError("", "it casts the signal to a type that is not floating point")
    return Traced.of(call.inputs[0])


def _cast_like(call: Call) -> Any:
    if not isinstance(call.inputs[1], Traced) and call.inputs[1].dtype.kind != "f":
        raise InputError("", "it casts the signal to a type that is not floating point")
    return call.inputs[0]


def _dropout(call: Call) -> Traced:
    if call.constant(2, 0.0).any():
        raise InputError("", "it is in training mode; export the model in evaluation mode")
    return Traced.of(call.inputs[0])


def _squeeze(call: Call) -> Traced:
    x, axes = call.inputs[0], call.given(1, call.attributes.get("axes"))
    return Traced.of(x).reshaped(*np.zeros(x.shape).squeeze(None if axes is None else tuple(axes)).shape)


def _unsqueeze(call: Call) -> Traced:
    x, axes = call.inputs[0], call.given(1, call.attributes.get("axes"))
    return Traced.of(x).reshaped(*np.expand_dims(np.zeros(x.shape), tuple(np.ravel(axes))).shape)


OPERATORS: dict[str, Callable[[Call], Any]] = {
    "Abs": lambda call: _leaky(call, -1.0),
    "Add": lambda call: Traced.of(call.pair()[0]) + call.pair()[1],
    "BatchNormalization": _batch_normalisation,
    "Cast": _cast,
    "CastLike": _cast_like,
    "Clip": _clip,
    "Conv": _conv,
    "Div": _divide,
    "Dropout": _dropout,
    "Gemm": _gemm,
    "Identity": lambda call: call.inputs[0],
    "LeakyRelu": lambda call: _leaky(call, call.attributes.get("alpha", float(np.float32(0.01)))),
    "MatMul": lambda call: _matmul(*call.inputs),
    "Max": lambda call: reduce(lambda a, b: _larger(call.trace, a, b, 1.0), call.inputs),
    "Min": lambda call: reduce(lambda a, b: _larger(call.trace, a, b, -1.0), call.inputs),
    "Mul": _multiply,
    "Neg": lambda call: call.inputs[0] * -1.0,
    "PRelu": lambda call: _leaky(call, call.constant(1)),
    "Relu": lambda call: call.trace.relu(call.inputs[0]),
    "Scaler": lambda call: (
        (call.inputs[0] - call.attributes.get("offset", 0.0)) * call.attributes.get("scale", 1.0)
    ),
    "Squeeze": _squeeze,
    "Unsqueeze": _unsqueeze,
    "Sub": lambda call: Traced.of(call.pair()[0]) - call.pair()[1],
    "Sum": lambda call: reduce(Traced.__add__, map(Traced.of, call.inputs)),
}
