"""The tensors that an ONNX graph stores, as arrays."""

from math import prod
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from nncodegen.model import InputError
from nncodegen.readers.sizes import MOST_BYTES, check_size


def type_name(element: int) -> str:
    """ONNX's name for an element type, for a message."""
    names = {number: name.lower() for name, number in onnx.TensorProto.DataType.items()}
    return str(names.get(element, "unknown"))


def dtype_of(element: int) -> np.dtype[Any]:
    """Before 1.19, onnx stands in other types for bfloat16 and narrower ones, and gives their bits as integers."""
    dtype: np.dtype[Any] = helper.tensor_dtype_to_np_dtype(element)
    if dtype.names or helper.np_dtype_to_tensor_dtype(dtype) != element:
        raise InputError(
            "", f"reading {type_name(element)} needs onnx 1.19 or newer, and this is {onnx.__version__}"
        )
    return dtype


def _dense(tensor: onnx.TensorProto) -> Any:
    dtype = dtype_of(tensor.data_type)
    values = numpy_helper.to_array(tensor).astype(dtype, copy=False)
    if (values != values).any():
        raise InputError("", "it holds a NaN")
    return values


def _sparse(tensor: onnx.SparseTensorProto) -> Any:
    values, places, shape = _dense(tensor.values), _dense(tensor.indices), tuple(tensor.dims)
    check_size("", prod(shape) * values.itemsize, MOST_BYTES, "bytes")
    if places.ndim == 2:
        places = np.ravel_multi_index(tuple(places.T), shape)
    if values.shape != np.unique(places).shape or ((places < 0) | (places >= prod(shape))).any():
        raise ValueError("its values do not each have a place of their own")
    dense = np.zeros(prod(shape), values.dtype)
    dense[places] = values
    return dense.reshape(shape)


def array_of(tensor: onnx.TensorProto | onnx.SparseTensorProto) -> Any:
    """A tensor's values, or an `InputError` if it is damaged."""
    try:
        return _dense(tensor) if isinstance(tensor, onnx.TensorProto) else _sparse(tensor)
    except InputError:
        raise
    except (ValueError, TypeError, LookupError) as error:
        raise InputError("", f"it is truncated or damaged ({error})") from None


def initialisers(graph: onnx.GraphProto) -> dict[str, Any]:
    """The graph's constants, by name."""
    arrays = {}
    for tensor in (*graph.initializer, *graph.sparse_initializer):
        name = tensor.name if isinstance(tensor, onnx.TensorProto) else tensor.values.name
        try:
            if name in arrays:
                raise InputError("", "it is stored twice")
            arrays[name] = array_of(tensor)
        except InputError as error:
            raise InputError(f"tensor {name!r}", error.cause) from None
    return arrays
