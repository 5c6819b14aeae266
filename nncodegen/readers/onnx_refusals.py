"""Why a node of an ONNX graph cannot be read."""

import onnx

from nncodegen.model import InputError
from nncodegen.readers.onnx_call import Call
from nncodegen.readers.onnx_tensors import type_name

_CURVED = """Acos Acosh Asin Asinh Atan Atanh Celu Cos Cosh Exp GroupNormalization HardSwish
InstanceNormalization LayerNormalization Log LogSoftmax LpNormalization MeanVarianceNormalization Mish
Normalizer RMSNormalization Reciprocal ReduceL2 ReduceLogSum ReduceLogSumExp ReduceSumSquare Selu Sin Sinh
Softmax Softplus Softsign Sqrt Swish Tan"""
_DECIDING = (
    "ArgMax ArgMin Equal Greater GreaterOrEqual Hardmax IsInf IsNaN Less LessOrEqual Sign ThresholdedRelu"
)
_ROUNDING = "Ceil DynamicQuantizeLinear Floor QuantizeLinear Round"
_RANDOM = "Bernoulli Multinomial RandomNormal RandomNormalLike RandomUniform RandomUniformLike"
_UNRELIABLE = """AveragePool GRU GridSample LRN LSTM LpPool MaxPool MaxUnpool QLinearConv QLinearMatMul RNN Resize
RoiAlign Upsample"""
"""ONNX's evaluator departs from the runtimes on some of their attributes, so they are not read even on constants."""


def check_operator(node: onnx.NodeProto, opset: int) -> None:
    """Refuses a node whose domain or operator is not supported in this opset."""
    if node.domain not in ("", "ai.onnx.ml"):
        raise InputError(
            "", f"operators of the domain {node.domain!r} are not supported; export standard ONNX"
        )
    try:
        onnx.defs.get_schema(node.op_type, opset, node.domain)
    except onnx.defs.SchemaError:
        raise InputError("", f"onnx {onnx.__version__} knows no such operator in opset {opset}") from None


def _is_training(call: Call) -> bool:
    by_default = call.opset < 7 and not call.attributes.get("is_test")
    if call.operator == "BatchNormalization":  # before opset 14, only its further outputs tell
        return by_default or call.outputs > 1 or bool(call.attributes.get("training_mode"))
    return call.operator == "Dropout" and (
        (by_default and call.attributes.get("ratio") != 0) or bool(call.constant(2, 0.0).any())
    )


def check_call(call: Call) -> None:
    """Refuses what cannot be read even on constants."""
    if _is_training(call):
        raise InputError("", "it is in training mode; export the model in evaluation mode")
    if call.operator in _RANDOM.split():
        raise InputError("", "it draws random numbers; export the deterministic policy")
    if call.operator in ("Loop", "Scan", "SequenceMap"):
        raise InputError("", "loops are not supported; export the model with the loop unrolled")
    if call.operator in _UNRELIABLE.split():
        raise InputError("", f"{call.operator} is not supported; export a network of dense layers")


def check_cast(target: int, state: int) -> None:
    """The folded network has no rounding, so a cast may round no more than float32 or the graph's input does."""
    if target not in (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, state):
        cause = f"it casts the signal to {type_name(target)}, which rounds it; export the model in float32"
        raise InputError("", cause)


def unsupported(call: Call) -> InputError:
    """For an operator that is read on constants only."""
    operator = call.operator
    if operator in _CURVED.split():
        advice = "train with ReLU, Tanh, Sigmoid, ELU or GELU units, and limit outputs with Clip"
        return InputError("", f"{operator} is not supported; {advice}")
    if operator in _DECIDING.split():
        cause = "it decides on the state, so the output may jump; write it with Relu, Clip, Max or Min"
    elif operator in _ROUNDING.split():
        cause = "it rounds the signal, so the output jumps; export it unquantised, or with only its weights quantised"
    elif operator.startswith("Scatter"):
        cause = f"{operator} of the state is supported only without a reduction"
    else:
        cause = f"{operator} is supported on constants only, and here it takes the state"
    return InputError("", cause)
