"""One node of an ONNX graph with the values of its inputs, in one form for every opset."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper

from nncodegen.model import Array, InputError
from nncodegen.readers.tracing import Traced, plain

_NOW_INPUTS = {
    "Clip": ("min", "max"),
    "Pad": ("pads", "value"),
    "Reshape": ("shape",),
    "Slice": ("starts", "ends", "axes"),
    "Split": ("split",),
}
"""Attributes that later opsets made inputs. For other operators that can only be `axes`."""
_LEFT_OVER = {"broadcast", "consumed_inputs", "is_test", "spatial"}
"""Attributes that exporters went on writing after an opset had dropped them."""


def parts_of(value: Any) -> list[Any]:
    """The tensors of a sequence, or of an input that may be absent."""
    return value if isinstance(value, list) else [] if value is None else [value]


@dataclass(frozen=True)
class Call:
    """Each input is traced, constant, a list of those, or absent (None)."""

    operator: str
    opset: int
    inputs: list[Any]
    attributes: dict[str, Any]
    outputs: int

    @staticmethod
    def of(node: onnx.NodeProto, inputs: list[Any], opset: int) -> "Call":
        """The node with these values for its inputs, and its attributes as this opset defines them."""
        attributes = {each.name: helper.get_attribute_value(each) for each in node.attribute}
        known = onnx.defs.get_schema(node.op_type, opset, node.domain).attributes
        for name in sorted(attributes.keys() - known.keys() - _LEFT_OVER):
            raise InputError(
                "", f"onnx {onnx.__version__} knows no attribute {name!r} of it in opset {opset}"
            )
        moved = _NOW_INPUTS.get(node.op_type, ("axes",))
        if len(inputs) == 1 and attributes.keys() & moved:
            inputs = inputs + [np.array(attributes[name]) if name in attributes else None for name in moved]
        outputs = max((place for place, name in enumerate(node.output, 1) if name), default=0)
        return Call(
            node.op_type, opset, inputs, attributes, len(node.output) if "Split" in node.op_type else outputs
        )

    @property
    def is_traced(self) -> bool:
        """Whether any input depends on the state."""
        return any(isinstance(part, Traced) for value in self.inputs for part in parts_of(value))

    def given(self, index: int, default: Any = None) -> Any:
        """The input at this place, or the default if the node leaves it out."""
        return default if index >= len(self.inputs) or self.inputs[index] is None else self.inputs[index]

    def constant(self, index: int, default: Any = None) -> Array:
        """The same, for an input that may not depend on the state."""
        if isinstance(value := plain(self.given(index, default)), Traced):
            raise InputError("", f"its input {index} depends on the state, and only a constant is supported")
        return np.asarray(value, dtype=np.float64)

    def integers(self, index: int, default: Any = ()) -> tuple[int, ...]:
        """The same, as a flat tuple of whole numbers."""
        return tuple(int(each) for each in np.ravel(self.given(index, default)))

    def pair(self) -> tuple[Any, Any]:
        """Both inputs, with the broadcasting of opset 6 made explicit."""
        a, b = self.inputs
        axis = self.attributes.get("axis") if self.attributes.get("broadcast") else None
        if self.operator == "PRelu" and self.opset < 7 and len(b.shape) == 1 < len(a.shape):
            axis = 1
        if axis is not None:
            shape = (*b.shape, *[1] * (len(a.shape) - axis % len(a.shape) - len(b.shape)))
            b = b.reshaped(*shape) if isinstance(b, Traced) else b.reshape(shape)
        return a, b
