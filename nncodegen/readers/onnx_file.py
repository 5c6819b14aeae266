"""An ONNX file as one self-contained model, with its external data loaded and its functions inlined."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import compress
from math import prod
from pathlib import Path

import onnx
from onnx import helper

from nncodegen.model import InputError
from nncodegen.readers.files import read_bytes
from nncodegen.readers.onnx_tensors import type_name
from nncodegen.readers.sizes import MOST_NEURONS, MOST_STATES, MOST_WEIGHTS, check_size

LARGEST_BATCH, SHAPE_ENTRIES = 4096, 64


@dataclass(frozen=True)
class StateInput:
    """The graph's input. `element` is its ONNX type, and a symbolic axis has length 1."""

    name: str
    element: int
    shape: tuple[int, ...]
    batch: int

    @property
    def size(self) -> int:
        """The entries of one state, without the batch."""
        return prod(self.shape) // self.batch


def _nested(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    """The nodes, and those of their branches."""
    for node in nodes:
        yield node
        for attribute in node.attribute:
            yield from _nested(attribute.g.node)


def _tensors(graph: onnx.GraphProto) -> Iterator[onnx.TensorProto]:
    attributes = [attribute for node in _nested(graph.node) for attribute in node.attribute]
    sparse = [attribute.sparse_tensor for attribute in attributes]
    for scope in (graph, *(attribute.g for attribute in attributes)):
        yield from scope.initializer
        sparse += scope.sparse_initializer
    yield from (attribute.t for attribute in attributes)
    yield from (part for tensor in sparse for part in (tensor.values, tensor.indices))


def _load_external_data(graph: onnx.GraphProto, folder: Path) -> None:
    """External data is read only from the model's own folder."""
    content = cache(read_bytes)
    for tensor in _tensors(graph):
        if tensor.data_location != onnx.TensorProto.EXTERNAL:
            continue
        field, entries = f"tensor {tensor.name!r}", {entry.key: entry.value for entry in tensor.external_data}
        try:
            path = (folder / entries.get("location", "")).resolve()
            if not path.is_relative_to(folder.resolve()):
                raise InputError("", "it is not beside the model")
            data = content(path)[int(entries.get("offset", 0)) :]
            tensor.raw_data = data[: int(entries.get("length", len(data)))]
        except ValueError as error:
            cause = error.cause if isinstance(error, InputError) else "its place in the file is damaged"
            raise InputError(
                field, f"its external data {entries.get('location')!r} cannot be read: {cause}"
            ) from None
        tensor.data_location = onnx.TensorProto.DEFAULT


def _spell_out_defaults(model: onnx.ModelProto) -> None:
    """The inliner drops an attribute that a call leaves to its function's default."""
    defaults = {(each.domain, each.name, each.overload): each.attribute_proto for each in model.functions}
    for nodes, own in [(model.graph.node, []), *((f.node, list(f.attribute_proto)) for f in model.functions)]:
        for node in _nested(nodes):
            given = {attribute.name: attribute.ref_attr_name for attribute in node.attribute}
            for default in defaults.get((node.domain, node.op_type, node.overload), ()):
                if default.name not in given:
                    node.attribute.append(default)
                elif given[default.name] not in ("", *(attribute.name for attribute in own)):
                    cause = f"its default for {default.name!r} may be lost; export it with functions inlined"
                    raise InputError(f"function {node.op_type!r}", cause)


def load_model(path: Path) -> onnx.ModelProto:
    """The model in this file, with its local functions written out."""
    data = read_bytes(path)
    try:
        model: onnx.ModelProto = onnx.ModelProto.FromString(data)
        if model.functions:
            from onnx.inliner import inline_local_functions

            _spell_out_defaults(model)
            model = inline_local_functions(model)
    except InputError:
        raise
    except Exception:  # protobuf and the inliner share no error type
        raise InputError("", "it is not an ONNX model, or it is truncated or damaged") from None
    if not model.graph.output or not model.opset_import:
        raise InputError("", "it is not an ONNX model, or it is truncated: it has no output or no opset")
    check_size("", sum(prod(tensor.dims) for tensor in _tensors(model.graph)), MOST_WEIGHTS, "weights")
    _load_external_data(model.graph, path.parent)
    for named in (*model.opset_import, *_nested(model.graph.node)):
        if named.domain == "ai.onnx":  # the default domain's other name
            named.domain = ""
    return model


def check_neurons(model: onnx.ModelProto, batch: int) -> None:
    """From the shapes alone, since folding a graph takes memory by the square of its neurons."""
    graph, is_small = model.graph, [prod(each.dims) <= SHAPE_ENTRIES for each in model.graph.initializer]
    weights = [
        helper.make_tensor_value_info(each.name, each.data_type, each.dims)
        for each, small in zip(graph.initializer, is_small, strict=True)
        if not small
    ]
    inputs = {each.name: each for each in (*graph.input, *weights)}
    light = helper.make_graph(
        graph.node, "shapes", list(inputs.values()), [], list(compress(graph.initializer, is_small))
    )
    try:
        found = onnx.shape_inference.infer_shapes(helper.make_model(light, opset_imports=model.opset_import))
    except (onnx.shape_inference.InferenceError, onnx.checker.ValidationError, ValueError, RuntimeError):
        return
    units = {
        name for node in graph.node if node.op_type in ("Relu", "LeakyRelu", "PRelu") for name in node.output
    }
    shapes = (value.type.tensor_type.shape.dim for value in found.graph.value_info if value.name in units)
    check_size(
        "network",
        sum(prod(max(axis.dim_value, 1) for axis in shape) for shape in shapes) // batch,
        MOST_NEURONS,
        "neurons",
    )


def state_input(graph: onnx.GraphProto) -> StateInput:
    """An input that has an initialiser is a weight, as old exporters list them."""
    stored = {
        each.name for each in (*graph.initializer, *(sparse.values for sparse in graph.sparse_initializer))
    }
    inputs = [value for value in graph.input if value.name not in stored]
    if len(inputs) != 1 or len(graph.output) != 1:
        raise InputError(
            "graph", f"it has {len(inputs)} inputs and {len(graph.output)} outputs; it needs one of each"
        )
    field, tensor = f"input {inputs[0].name!r}", inputs[0].type.tensor_type
    element = type_name(tensor.elem_type)
    if element not in ("float", "double", "float16", "bfloat16"):
        raise InputError(
            field, f"its type is {element}, but a state is real; export the model with a float32 input"
        )
    shape = [max(dimension.dim_value, 0) for dimension in tensor.shape.dim]
    if not any(shape):
        raise InputError(field, "its number of states is not fixed; export it with a shape such as [1, n]")
    shape = [size or 1 for size in shape]
    state = StateInput(inputs[0].name, tensor.elem_type, tuple(shape), shape[0] if prod(shape[1:]) > 1 else 1)
    check_size(field, state.size, MOST_STATES, "states")
    check_size(field, state.batch, LARGEST_BATCH, "rows in a batch")
    return state
