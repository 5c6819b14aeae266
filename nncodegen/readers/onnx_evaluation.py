"""The output of a whole ONNX graph by ONNX's reference evaluator. It shares no code with the folding.

Constants are computed once, in their own types. The signal is computed in float64, so that the graph's own
rounding cannot pass for a misreading; that rounding can be imitated, to see how much it matters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper

from nncodegen.model import Array, InputError
from nncodegen.readers.onnx_reference import operator, stored

_ARITHMETIC = ("Add", "Div", "MatMul", "Mul", "Sub")
_LIMITING = ("Clip", "HardSigmoid", "Max", "Min", "ReduceMax", "ReduceMin")


@dataclass(frozen=True, eq=False)
class _Signal:
    """A value that depends on the state: its type in the graph, and its entries at the zero state."""

    dtype: Any
    at_zero: Any


@dataclass(frozen=True)
class _Step:
    kind: str
    run: Callable[..., list[Any]]
    inputs: list[Any]
    outputs: list[_Signal]


def _widened(value: Any, always: bool) -> Any:
    if isinstance(value, list):
        return [_widened(part, always) for part in value]
    is_real = isinstance(value, np.ndarray) and (always or value.dtype.kind in "fV")
    return value.astype(np.float64) if is_real else value


class Evaluation:
    def __init__(self, model: onnx.ModelProto, name: str, element: int, shape: tuple[int, ...]) -> None:
        self._opsets = {"ai.onnx.ml": 1} | {each.domain: each.version for each in model.opset_import}
        self._state = _Signal(helper.tensor_dtype_to_np_dtype(element), np.zeros(shape))
        self._steps: list[_Step] = []
        (self._output,) = self._record(model.graph, {"": None, name: self._state})
        signals = [self._state, *(signal for step in self._steps for signal in step.outputs)]
        self._precision = 2.0**-32 if all(each.dtype == np.float64 for each in signals) else 2.0**-24

    def _record(self, graph: onnx.GraphProto, outer: dict[str, Any]) -> list[Any]:
        """Computes the constants, and lists the steps that the signal takes."""
        values = outer | {tensor.name: stored(tensor) for tensor in graph.initializer}
        values |= {tensor.values.name: stored(tensor) for tensor in graph.sparse_initializer}
        for index, node in enumerate(graph.node):
            try:
                results = self._record_node(node, values)
            except InputError:
                raise
            except Exception as error:  # the evaluator has no error type of its own
                cause = f"its reading cannot be checked, as ONNX's evaluator rejects it ({str(error)!r:.100})"
                raise InputError(f"node {node.name or index!r} ({node.op_type})", cause) from None
            values |= {name: result for name, result in zip(node.output, results, strict=False) if name}
        return [values[output.name] for output in graph.output]

    def _record_node(self, node: onnx.NodeProto, values: dict[str, Any]) -> list[Any]:
        kind, inputs = node.op_type, [values[name] for name in node.input]
        if kind == "If":
            branch = helper.get_node_attr_value(node, "then_branch" if inputs[0].item() else "else_branch")
            return self._record(branch, values)
        if kind in ("CastLike", "EyeLike", "SequenceLength", "Shape", "Size") and isinstance(
            last := inputs[-1], _Signal
        ):
            inputs[-1] = (
                last.at_zero if kind == "SequenceLength" else np.zeros(last.at_zero.shape, last.dtype)
            )
        run, signals = operator(node, self._opsets), [each for each in inputs if isinstance(each, _Signal)]
        if not signals:
            return run(*inputs)
        if kind in ("Cast", "CastLike"):
            (empty,) = run(np.zeros(0, np.float32), *inputs[1:])
            dtype, rounds = empty.dtype, empty.dtype not in (np.float32, np.float64, self._state.dtype)
            run, inputs = lambda x: [x.astype(dtype).astype(np.float64) if rounds else x], inputs[:1]
        else:
            dtype = np.dtype(np.float32) if kind == "Scaler" else signals[0].dtype
        if kind != "Gemm":  # which may multiply two constants, in their own type
            inputs = [_widened(each, kind in _ARITHMETIC) for each in inputs]
        results = run(*(each.at_zero if isinstance(each, _Signal) else each for each in inputs))
        self._steps.append(_Step(kind, run, inputs, [_Signal(dtype, result) for result in results]))
        return list(self._steps[-1].outputs)

    def output(self, state: Array, rounding: np.random.Generator | None = None) -> Array:
        """With `rounding`, each node's result is disturbed as much as rounding in the graph's precision could."""

        def rounded(value: Any, least: float = 0.0) -> Any:
            if rounding is None or isinstance(value, list):
                return value
            return np.asarray(
                value + self._precision * (abs(value) + least) * rounding.uniform(-1, 1, value.shape)
            )

        values = {self._state: rounded(state)}
        for step in self._steps:
            inputs = [values[each] if isinstance(each, _Signal) else each for each in step.inputs]
            least = 0.0
            if step.kind in _LIMITING:  # ReLUs reach a limit by a difference, which float64 rounds
                largest = max(
                    np.abs(values[each]).max(initial=0) for each in step.inputs if isinstance(each, _Signal)
                )
                least = 2.0**-40 / self._precision * largest
            for signal, result in zip(step.outputs, step.run(*inputs), strict=True):
                values[signal] = rounded(result, least)
        return np.asarray(
            values[self._output] if isinstance(self._output, _Signal) else self._output, np.float64
        )
