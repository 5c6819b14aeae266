"""Runs an ONNX graph on a traced input, which folds it into a plain chain of layers."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import onnx
from onnx import helper

from nncodegen.model import InputError, Network
from nncodegen.readers.clamps import Clamps
from nncodegen.readers.onnx_call import Call, parts_of
from nncodegen.readers.onnx_constants import evaluated
from nncodegen.readers.onnx_file import StateInput
from nncodegen.readers.onnx_moves import MOVES, moved
from nncodegen.readers.onnx_operators import AFFINE, PIECEWISE
from nncodegen.readers.onnx_refusals import check_call, check_cast, check_operator, unsupported
from nncodegen.readers.onnx_tensors import dtype_of, initialisers
from nncodegen.readers.sizes import MOST_INPUTS, check_size
from nncodegen.readers.tracing import Trace, Traced

_BLIND_TO = {"CastLike": 1, "EyeLike": 0, "SequenceLength": 0, "Shape": 0, "Size": 0}
"""The input of which an operator sees only the shape or the type."""
_SMOOTH = ("Elu", "Erf", "Gelu", "Sigmoid", "Tanh")


def _smooth_kind(call: Call) -> str:
    if call.attributes.get("alpha", 1.0) != 1:
        raise InputError("alpha", "an ELU is supported with an alpha of 1 only")
    return "gelu_tanh" if call.attributes.get("approximate") == b"tanh" else call.operator.lower()


class _Folding:
    def __init__(self, model: onnx.ModelProto, state: StateInput, wide: float) -> None:
        self.opsets = {each.domain: each.version for each in model.opset_import}
        self.state = state
        self.clamps = Clamps(Trace(state.size), wide)
        self.types: dict[str, int | None] = {state.name: state.element}
        """The ONNX types of the traced values, which a CastLike may ask for."""

    def run(self, graph: onnx.GraphProto, outer: dict[str, Any]) -> list[Any]:
        values = outer | initialisers(graph)
        for index, node in enumerate(graph.node):
            field = f"node {node.name or index!r} ({node.op_type})"
            for name in node.input:
                if name not in values:
                    raise InputError(field, f"nothing before it defines its input {name!r}")
            try:
                results = self._node(node, values)
            except InputError as error:
                raise InputError(f"{field}, {error.field}" if error.field else field, error.cause) from None
            except NotImplementedError:
                raise InputError(field, f"onnx {onnx.__version__} cannot evaluate it in this opset") from None
            except Exception as error:  # NumPy and ONNX's evaluator reject bad shapes in many ways
                shapes = " and ".join(
                    str(list(part.shape)) for name in node.input for part in parts_of(values[name])
                )
                cause = f"its inputs of shapes {shapes} or its attributes do not fit ({type(error).__name__})"
                raise InputError(field, cause) from None
            values.update((name, result) for name, result in zip(node.output, results, strict=False) if name)
        for output in graph.output:
            if output.name not in values:
                raise InputError(f"output {output.name!r}", "no node defines it")
        return [values[output.name] for output in graph.output]

    def _node(self, node: onnx.NodeProto, values: dict[str, Any]) -> list[Any]:
        opset = self.opsets.get(node.domain, 1)
        check_operator(node, opset)
        call = self._without_unseen(node, Call.of(node, [values[name] for name in node.input], opset))
        check_call(call)
        if call.operator == "If":
            branch = call.attributes["then_branch" if call.constant(0).item() else "else_branch"]
            results = self.run(branch, values)
            self.types.update(
                zip(node.output, (self.types.get(each.name) for each in branch.output), strict=True)
            )
            return results
        self.types.update(dict.fromkeys(node.output, self._type(node, call) if call.is_traced else None))
        if call.operator in ("Dropout", "Identity") or (
            call.is_traced and call.operator in ("Cast", "CastLike")
        ):
            return call.inputs[:1]
        if call.operator in MOVES and call.attributes.get("reduction", b"none") == b"none":
            return moved(call)
        return [self._computed(call)] if call.is_traced else evaluated(node, call)

    def _without_unseen(self, node: onnx.NodeProto, call: Call) -> Call:
        """With zeros for a traced input whose entries the operator does not look at."""
        index, inputs = _BLIND_TO.get(call.operator), list(call.inputs)
        if index is not None and (element := self.types.get(node.input[index])) is not None:
            zeros = [np.zeros(part.shape, dtype_of(element)) for part in parts_of(inputs[index])]
            inputs[index] = zeros if isinstance(inputs[index], list) else zeros[0]
        return replace(call, inputs=inputs)

    def _type(self, node: onnx.NodeProto, call: Call) -> int:
        if call.operator in ("Cast", "CastLike"):
            target: int = call.attributes.get("to") or helper.np_dtype_to_tensor_dtype(call.inputs[1].dtype)
            check_cast(target, self.state.element)
            return target
        if call.operator == "Scaler":
            return int(onnx.TensorProto.FLOAT)
        return next(element for name in node.input if (element := self.types.get(name)) is not None)

    def _computed(self, call: Call) -> Traced:
        trace, a, b = self.clamps.trace, call.inputs[0], call.inputs[-1]
        is_product = call.operator == "Mul" and isinstance(a, Traced) and isinstance(b, Traced)
        if is_product and (gelu := trace.gelu(a, b) or trace.gelu(b, a)):
            result = gelu
        elif call.operator in _SMOOTH:
            result = trace.units(_smooth_kind(call), a)
        elif call.operator in AFFINE:
            result = AFFINE[call.operator](call)
        elif call.operator in PIECEWISE:
            result = PIECEWISE[call.operator](call, self.clamps)
        else:
            raise unsupported(call)
        if not np.isfinite(result.terms).all():
            raise InputError("", "a weight is NaN or infinite")
        return result


def fold(model: onnx.ModelProto, state: StateInput, wide: float) -> Network:
    """The graph's network. Every row of a fixed batch is the same state. For `wide`, see `Clamps`."""
    folding, field = _Folding(model, state, wide), f"output {model.graph.output[0].name!r}"
    traced = Traced(np.tile(np.eye(state.size, 1 + state.size, 1), (state.batch, 1))).reshaped(*state.shape)
    (output,) = folding.run(model.graph, {"": None, state.name: traced})
    if isinstance(output, list):
        raise InputError(field, "it is a sequence; it must be one tensor")
    if not isinstance(output, Traced):
        raise InputError(field, "it does not depend on the input")
    if not prod(output.shape):
        raise InputError(field, "it is empty")
    if not all(np.isfinite(terms).all() for terms in (output.terms, *folding.clamps.trace.rows)):
        raise InputError(field, "a weight is NaN or infinite")
    rows = output.terms.reshape(-1, output.width)
    first = rows[: len(rows) // state.batch]
    if not np.array_equal(np.tile(first, (state.batch, 1)), rows):
        raise InputError(
            f"input {state.name!r}", "expected one state, or a batch of them along the first axis"
        )
    check_size(field, len(first), MOST_INPUTS, "entries")
    return folding.clamps.trace.network(Traced(first))
