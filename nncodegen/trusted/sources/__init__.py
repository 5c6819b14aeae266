"""The text of the C, the Verilog and the ONNX graph of a Program. It makes no numerical choice."""
