"""Files out. The parts that `check` compares come from `trusted.sources`."""

from nncodegen.emit.verilog import emit_verilog
from nncodegen.trusted.sources.binding import emit_binding
from nncodegen.trusted.sources.c_source import emit_c
from nncodegen.trusted.sources.onnx_model import emit_onnx, network_to_onnx

__all__ = ["emit_binding", "emit_c", "emit_onnx", "emit_verilog", "network_to_onnx"]
