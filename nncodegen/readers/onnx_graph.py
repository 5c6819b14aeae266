"""Runs an ONNX graph on a traced input, which folds it into a plain ReLU network."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from nncodegen.model import InputError, Network
from nncodegen.readers.files import read_bytes
from nncodegen.readers.onnx_operators import OPERATORS, Call
from nncodegen.readers.sizes import MOST_INPUTS, MOST_STATES, check_size
from nncodegen.readers.tracing import Trace, Traced

MOVES = {"Concat", "Expand", "Flatten", "Gather", "Reshape", "Slice", "Split", "Transpose"}
"""Operators that only rearrange entries."""
ON_CONSTANTS = {"Constant", "ConstantOfShape", "Pow", "Reciprocal", "ReduceProd", "Shape", "Size", "Sqrt"}
ADVICE = "only piecewise-affine networks can be certified: train with ReLU, and limit outputs with Clip"
LARGEST_BATCH = 4096


def _tensor(tensor: onnx.TensorProto, folder: Path) -> Any:
    """A stored tensor. External data is read only from the model's own folder."""
    if tensor.data_location == onnx.TensorProto.EXTERNAL:
        entries = {entry.key: entry.value for entry in tensor.external_data}
        path = (folder / entries.get("location", "")).resolve()
        if not path.is_relative_to(folder.resolve()):
            raise InputError("", f"its external data {entries['location']!r} is not beside the model")
        try:
            data = read_bytes(path)[int(entries.get("offset", 0)) :]
        except InputError as error:
            raise InputError("", f"its external data {path.name!r} cannot be read: {error.cause}") from None
        tensor.raw_data = data[: int(entries.get("length", len(data)))]
        tensor.data_location = onnx.TensorProto.DEFAULT
    values = numpy_helper.to_array(tensor)
    values = values if values.dtype.kind in "iubfOSU" else values.astype(np.float32)  # such as bfloat16
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise InputError("", "it holds a NaN")
    return values


def _evaluated(node: onnx.NodeProto, inputs: list[Any], opsets: dict[str, int]) -> list[Any]:
    from onnx.reference import ReferenceEvaluator  # slow to load

    feeds = {name: value for name, value in zip(node.input, inputs, strict=True) if name}
    return [np.asarray(value) for value in ReferenceEvaluator(node, opsets=opsets).run(None, feeds)]


def _moved(node: onnx.NodeProto, inputs: list[Any], opsets: dict[str, int]) -> list[Any]:
    """Runs the operator on the entries' numbers, to see where each goes."""
    count = len(inputs) if node.op_type == "Concat" else 1
    if any(isinstance(value, Traced) for value in inputs[count:]):
        raise InputError("", "its shape or its indices depend on the state")
    parts = [Traced.of(value) for value in inputs[:count]]
    width = max(part.width for part in parts)
    entries, numbers, start = [part.padded(width).reshape(-1, width) for part in parts], [], 0
    for part, rows in zip(parts, entries, strict=True):
        numbers.append(np.arange(start, start + len(rows)).reshape(part.shape))
        start += len(rows)
    renamed = onnx.NodeProto.FromString(node.SerializeToString())
    renamed.input[:] = [name and f"input{i}" for i, name in enumerate(node.input)]
    return [
        Traced(np.vstack(entries)[places]) for places in _evaluated(renamed, numbers + inputs[count:], opsets)
    ]


def _run(
    node: onnx.NodeProto, inputs: list[Any], trace: Trace, opsets: dict[str, int], folder: Path
) -> list[Any]:
    operator, attributes = (
        node.op_type,
        {each.name: helper.get_attribute_value(each) for each in node.attribute},
    )
    known = operator in OPERATORS or operator in MOVES or operator in ON_CONSTANTS
    if not known or node.domain not in ("", "ai.onnx", "ai.onnx.ml"):
        raise InputError("", f"{operator} is not supported; {ADVICE}")
    if operator == "Constant" and "value" in attributes:
        return [_tensor(attributes["value"], folder)]
    if operator in ("Shape", "Size") and isinstance(inputs[0], Traced):
        inputs = [np.zeros(inputs[0].shape)]
    if not any(isinstance(value, Traced) for value in inputs):
        return _evaluated(node, inputs, opsets)
    if operator in MOVES:
        return _moved(node, inputs, opsets)
    if operator not in OPERATORS:
        raise InputError("", f"{operator} of the state is not supported; {ADVICE}")
    result = OPERATORS[operator](Call(trace, inputs, attributes))
    if isinstance(result, Traced) and not np.isfinite(result.terms).all():
        raise InputError("", "a weight is NaN or infinite")
    return [result]


def _state(value: onnx.ValueInfoProto) -> tuple[Traced, int]:
    """The traced input, and the size of its batch. Every row of a fixed batch is the same state."""
    field = f"input {value.name!r}"
    shape = [max(dimension.dim_value, 0) for dimension in value.type.tensor_type.shape.dim]
    if not any(shape):
        raise InputError(field, "its number of states is not fixed; export it with a shape such as [1, n]")
    shape = [size or 1 for size in shape]
    batch = shape[0] if np.prod(shape[1:], dtype=object) > 1 else 1
    states = int(np.prod(shape, dtype=object) // batch)
    check_size(field, states, MOST_STATES, "states")
    check_size(field, batch, LARGEST_BATCH, "rows in a batch")
    return Traced(np.tile(np.eye(states, 1 + states, 1), (batch, 1))).reshaped(*shape), batch


def _load(path: Path) -> onnx.ModelProto:
    data = read_bytes(path)
    try:
        model: onnx.ModelProto = onnx.ModelProto.FromString(data)
        if model.functions:
            from onnx.inliner import inline_local_functions

            model = inline_local_functions(model)
    except Exception:  # protobuf and the inliner share no error type
        raise InputError("", "it is not an ONNX model, or it is truncated or damaged") from None
    if not model.graph.output or not model.opset_import:
        raise InputError("", "it is not an ONNX model, or it is truncated: it has no output or no opset")
    return model


def read_onnx(path: Path) -> Network:
    model, values = _load(path), dict[str, Any]({"": None})
    graph = model.graph
    opsets = {"" if each.domain == "ai.onnx" else each.domain: each.version for each in model.opset_import}
    for tensor in graph.initializer:
        try:
            values[tensor.name] = _tensor(tensor, path.parent)
        except (ValueError, TypeError, KeyError) as error:
            cause = error.cause if isinstance(error, InputError) else f"it is truncated or damaged ({error})"
            raise InputError(f"tensor {tensor.name!r}", cause) from None
    inputs = [value for value in graph.input if value.name not in values]
    if len(inputs) != 1 or len(graph.output) != 1:
        raise InputError(
            "graph", f"it has {len(inputs)} inputs and {len(graph.output)} outputs; it needs one of each"
        )
    state, batch = _state(inputs[0])
    values[inputs[0].name], trace = state, Trace(state.width - 1)
    for index, node in enumerate(graph.node):
        field = f"node {node.name or index!r} ({node.op_type})"
        for name in node.input:
            if name not in values:
                raise InputError(field, f"nothing before it defines its input {name!r}")
        try:
            with np.errstate(all="ignore"):
                results = _run(node, [values[name] for name in node.input], trace, opsets, path.parent)
        except InputError as error:
            raise InputError(field, error.cause) from None
        except Exception as error:  # NumPy and ONNX's evaluator reject bad shapes in many ways
            shapes = " and ".join(str(list(values[name].shape)) for name in node.input if name)
            cause = f"its inputs of shapes {shapes} or its attributes do not fit ({type(error).__name__})"
            raise InputError(field, cause) from None
        values.update((name, result) for name, result in zip(node.output, results, strict=False) if name)
    output = values.get(graph.output[0].name)
    if not isinstance(output, Traced):
        raise InputError(f"output {graph.output[0].name!r}", "it does not depend on the input")
    rows = output.terms.reshape(-1, output.width)
    first = rows[: len(rows) // batch]
    if not np.array_equal(np.tile(first, (batch, 1)), rows):
        raise InputError(
            f"input {inputs[0].name!r}", "expected one state, or a batch of them along the first axis"
        )
    check_size(f"output {graph.output[0].name!r}", len(first), MOST_INPUTS, "entries")
    return trace.network(Traced(first))
