"""Simulates the generated Verilog against its model, and synthesises it for iCE40 parts."""

from nncodegen.fpga.runs import run_on_rtl
from nncodegen.fpga.simulator import SIMULATORS, choose_simulator
from nncodegen.fpga.synthesis import PARTS, synthesise

__all__ = ["PARTS", "SIMULATORS", "choose_simulator", "run_on_rtl", "synthesise"]
