"""What each ONNX operator that computes does to a traced tensor."""

from collections.abc import Callable
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from nncodegen.model import Array, InputError
from nncodegen.readers.clamps import Clamps
from nncodegen.readers.onnx_call import Call
from nncodegen.readers.tracing import Traced, plain


def _factors(*values: Any) -> list[Any]:
    """The factors of a product, of which exactly one is traced."""
    traced = [i for i, value in enumerate(values) if isinstance(value, Traced)]
    varying = [i for i in traced if isinstance(plain(values[i]), Traced)] if len(traced) > 1 else traced
    if len(varying) > 1:
        raise InputError("", "it multiplies two values that depend on the state")
    return [value if i == (varying or traced)[0] else plain(value) for i, value in enumerate(values)]


def _matmul(a: Any, b: Any) -> Traced:
    a, b = _factors(a, b)
    traced = a if isinstance(a, Traced) else b
    slices = np.moveaxis(traced.terms, -1, 0)
    if traced is a and b.ndim <= 2 and a.shape:
        flat = np.ascontiguousarray(slices).reshape(prod(slices.shape[:-1]), slices.shape[-1]) @ b.astype(
            np.float64
        )
        return Traced(np.moveaxis(flat.reshape(slices.shape[:-1] + b.shape[1:]), 0, -1))
    return Traced(np.stack([part @ b if traced is a else a @ part for part in slices], axis=-1))


def _einsum(call: Call) -> Traced:
    factors, equation = _factors(*call.inputs), call.attributes["equation"].decode().replace(" ", "")
    (traced,) = (each for each in factors if isinstance(each, Traced))
    factors = [each if each is traced else each.astype(np.float64) for each in factors]
    parts = [
        np.einsum(equation, *(part if each is traced else each for each in factors))
        for part in np.moveaxis(traced.terms, -1, 0)
    ]
    return Traced(np.stack(parts, axis=-1))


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
    a, b = _factors(*call.pair())
    return Traced.of(a * b if isinstance(a, Traced) else b * a)


def _divide(call: Call) -> Traced:
    a, b = call.pair()
    if isinstance(b := plain(b), Traced):
        raise InputError("", "it divides by a value that depends on the state")
    if not b.all():
        raise InputError("", "it divides by zero")
    return Traced(Traced.of(a).terms / b.astype(np.float64)[..., None])


def _power(call: Call) -> Traced:
    if (call.constant(1) != 1).any():
        raise InputError("", "it raises the state to a power other than 1")
    return _multiply(call)


def _batch_normalisation(call: Call) -> Traced:
    x = Traced.of(call.inputs[0])
    scale, bias, mean, variance = (
        each if each.ndim == len(x.shape) - 1 else each.reshape(-1, *[1] * (len(x.shape) - 2))
        for each in map(call.constant, range(1, 5))
    )
    return Traced.of((x - mean) * (scale / np.sqrt(variance + call.attributes.get("epsilon", 1e-5))) + bias)


def _total(call: Call) -> Traced:
    return reduce(Traced.__add__, map(Traced.of, call.inputs))


def _running_sum(call: Call) -> Traced:
    x = call.inputs[0]
    axis = range(len(x.shape))[call.integers(1)[0]]
    summed = np.tri(x.shape[axis], k=-call.attributes.get("exclusive", 0))
    sums = np.tensordot(summed.T if call.attributes.get("reverse") else summed, x.terms, (1, axis))
    return Traced(np.moveaxis(sums, 0, axis))


def _reduced(call: Call, x: Traced, combine: Callable[[Array], Array]) -> Traced:
    """`combine` removes the first axis, which holds the entries that become one."""
    every = range(len(x.shape))
    named = call.integers(1) or (() if call.attributes.get("noop_with_empty_axes") else every)
    axes = sorted({every[axis] for axis in named})
    terms = np.moveaxis(x.terms, axes, range(len(axes)))
    terms = combine(terms.reshape(prod(terms.shape[: len(axes)]), *terms.shape[len(axes) :]))
    return Traced(np.expand_dims(terms, tuple(axes)) if call.attributes.get("keepdims", 1) else terms)


def _extreme(call: Call, clamps: Clamps, sign: float) -> Traced:
    def knockout(terms: Array) -> Array:  # in pairs, since each round is a layer
        entries = [Traced(each) for each in terms]
        while len(entries) > 1:
            entries = [*entries[2:], clamps.larger(entries[0], entries[1], sign)]
        return entries[0].terms

    return _reduced(call, call.inputs[0], knockout)


def _clip(call: Call, clamps: Clamps) -> Traced:
    low, high = (
        limit if isinstance(limit, Traced) else np.asarray(limit, np.float64)
        for limit in (call.given(1, -np.inf), call.given(2, np.inf))
    )
    return clamps.clip(Traced.of(call.inputs[0]), low, high)


def _hard_sigmoid(call: Call, clamps: Clamps) -> Traced:
    slope, offset = call.attributes.get("alpha", np.float32(0.2)), call.attributes.get("beta", 0.5)
    return clamps.clip(call.inputs[0] * slope + offset, np.zeros(()), np.ones(()))


def _leaky(call: Call, clamps: Clamps, slope: Array | float) -> Traced:
    x = Traced.of(call.inputs[0])
    return clamps.trace.relu(x) - clamps.trace.relu(x * -1.0) * slope


def _prelu(call: Call, clamps: Clamps) -> Traced:
    result = _leaky(call, clamps, call.constant(1).reshape(call.pair()[1].shape))
    if prod(result.shape) != prod(call.inputs[0].shape):
        raise ValueError("the slopes do not fit")
    return result


AFFINE: dict[str, Callable[[Call], Traced]] = {
    "Add": lambda call: Traced.of(call.pair()[0]) + call.pair()[1],
    "BatchNormalization": _batch_normalisation,
    "Conv": _conv,
    "CumSum": _running_sum,
    "Div": _divide,
    "Einsum": _einsum,
    "Gemm": _gemm,
    "MatMul": lambda call: _matmul(*call.inputs),
    "Mean": lambda call: Traced(_total(call).terms / len(call.inputs)),
    "Mul": _multiply,
    "Neg": lambda call: call.inputs[0] * -1.0,
    "Pow": _power,
    "ReduceMean": lambda call: _reduced(call, call.inputs[0], lambda terms: terms.mean(axis=0)),
    "ReduceSum": lambda call: _reduced(call, call.inputs[0], lambda terms: terms.sum(axis=0)),
    "Scaler": lambda call: (
        (call.inputs[0] - call.attributes.get("offset", 0.0)) * call.attributes.get("scale", 1.0)
    ),
    "Sub": lambda call: Traced.of(call.pair()[0]) - call.pair()[1],
    "Sum": _total,
}

PIECEWISE: dict[str, Callable[[Call, Clamps], Traced]] = {
    "Abs": lambda call, clamps: _leaky(call, clamps, -1.0),
    "Clip": _clip,
    "HardSigmoid": _hard_sigmoid,
    "LeakyRelu": lambda call, clamps: _leaky(call, clamps, call.attributes.get("alpha", np.float32(0.01))),
    "Max": lambda call, clamps: reduce(lambda a, b: clamps.larger(a, b, 1.0), call.inputs),
    "Min": lambda call, clamps: reduce(lambda a, b: clamps.larger(a, b, -1.0), call.inputs),
    "PRelu": _prelu,
    "ReduceL1": lambda call, clamps: _reduced(
        call, _leaky(call, clamps, -1.0), lambda terms: terms.sum(axis=0)
    ),
    "ReduceMax": lambda call, clamps: _extreme(call, clamps, 1.0),
    "ReduceMin": lambda call, clamps: _extreme(call, clamps, -1.0),
    "Relu": lambda call, clamps: clamps.trace.relu(call.inputs[0]),
}
