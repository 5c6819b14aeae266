"""Files out. Emitters make no numerical choice."""

from nncodegen.emit.c_source import emit_c
from nncodegen.emit.onnx_model import emit_onnx, network_to_onnx

__all__ = ["emit_c", "emit_onnx", "network_to_onnx"]
