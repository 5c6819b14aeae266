"""Files out. Emitters make no numerical choice."""

from nncodegen.emit.binding import emit_binding
from nncodegen.emit.c_source import emit_c
from nncodegen.emit.onnx_model import emit_onnx, network_to_onnx
from nncodegen.emit.verilog_source import emit_verilog

__all__ = ["emit_binding", "emit_c", "emit_onnx", "emit_verilog", "network_to_onnx"]
