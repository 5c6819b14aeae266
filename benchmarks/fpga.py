"""The Verilog of certified controllers: its agreement with the model and the C, and its size and speed.

Run: python benchmarks/fpga.py [agreement] [size]
"""

import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from nncodegen.emit import emit_c, emit_verilog
from nncodegen.emit.verilog import Rtl
from nncodegen.fpga import choose_simulator, run_on_rtl, synthesise
from nncodegen.harness import HostDevice
from nncodegen.harness.compiler import write_sources
from nncodegen.model import Controller, Layer, Network
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.prove import Proof, certify
from nncodegen.readers import problem_from_dict, read_network, read_problem
from nncodegen.verify.query import Budget

EXAMPLES = Path(__file__).parent.parent / "examples"
CASES = [*(f"oscillator_{letter}" for letter in "abcdef"), "double_integrator"]
EVALUATIONS, TARGET_MHZ = 5_000, 25

# The part, the word length, and the multipliers (None for the pipelined form, and 0 for that with --dsp).
DESIGNS = [
    *(("up5k", 16, multipliers) for multipliers in (1, 2, 4, 8)),
    *(("up5k", bits, 4) for bits in (8, 12)),
    *(("hx8k", bits, 4) for bits in (8, 12, 16)),
    ("hx8k", 8, 20),
    ("hx8k", 8, None),
    ("hx8k", 8, 0),
    ("up5k", 8, 0),
]


def double_integrator() -> Controller:
    """The saturated LQR law, as two opposite ReLUs."""
    problem = problem_from_dict(
        {
            "name": "double_integrator",
            "plant": {"A": [[1, 1], [0, 1]], "B": [[0.5], [1]]},
            "constraints": {"x_min": [-5, -5], "x_max": [5, 5], "u_min": [-1], "u_max": [1]},
            "mpc": {"horizon": 6, "Q": 1, "R": 1},
        }
    )
    K = solve_lqr(problem.design).K
    return Controller(problem, Network((Layer(np.vstack([K, -K]), [0, 0]), Layer([[1, -1]], [0]))))


@cache
def proved(case: str, bits: int) -> Proof:
    if case == "double_integrator":
        controller = double_integrator()
    else:
        controller = Controller(
            read_problem(EXAMPLES / f"{case}.toml"), read_network(EXAMPLES / f"{case}.onnx")
        )
    proof = certify(controller, f"int{bits}")
    if not proof.certificate.certified:
        sys.exit(f"{case} in int{bits}: {proof.certificate.summary}")
    return proof


def row(*cells: object) -> None:
    texts = ("–" if cell is None else f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def heading(titles: str) -> None:
    print(f"\n| {titles} |\n{'|---' * (titles.count('|') + 1)}|")


def lints_clean(rtl: Rtl) -> bool:
    with tempfile.TemporaryDirectory() as folder:
        write_sources(rtl.files, Path(folder))
        command = ["verilator", "--lint-only", "-Wall", rtl.design.source]
        return subprocess.run(command, cwd=folder).returncode == 0


def agreement() -> bool:
    heading(
        "Case | Form | Multipliers | Latency | Closed-loop steps | Extreme states | Mismatches | All checks | Lint"
    )
    good, simulator = True, choose_simulator()
    for case in CASES:
        program, certificate = (proof := proved(case, 16)).program, proof.certificate
        c = HostDevice(program, emit_c(program, certificate))
        for multipliers in (None, 4):
            rtl = emit_verilog(program, certificate, multipliers)
            run = run_on_rtl(simulator, rtl, c, program, certificate, EVALUATIONS, 0, Budget())
            clean = lints_clean(rtl)
            counts = run.multipliers, run.latency, run.evaluations, run.extreme_evaluations, run.mismatches
            row(case, run.form, *counts, "pass" if run.passed else "FAIL", "clean" if clean else "WARNS")
            good &= run.passed and clean
    return good


def size() -> bool:
    heading(
        "Part | Bits | Final box | Form | Multipliers | Latency, clocks | LUTs | Flip-flops | RAM | DSP"
        " | MHz | Latency, µs | Netlist"
    )
    good, fastest = True, 0.0
    for part, bits, multipliers in DESIGNS:
        program, certificate = (proof := proved("oscillator_a", bits)).program, proof.certificate
        rtl = emit_verilog(program, certificate, multipliers or None, dsp=multipliers == 0)
        design, chip = rtl.design, synthesise(rtl, program, part, Budget())
        rate, netlist = chip.clock_mhz, chip.netlist
        row(
            *(part, bits, f"{max(certificate.implementation.ultimate_box):.2g}"),
            *(design.form, design.multipliers, design.latency),
            *(chip.luts, chip.flip_flops, chip.ram_blocks, chip.dsp_blocks),
            *((f"{rate:.1f}", f"{design.latency / rate:.2f}") if rate else (None, None)),
            netlist and {True: "same bits", False: "DIFFERS", None: "undecided"}[netlist.holds],
        )
        for note in chip.notes:
            print(note, file=sys.stderr)
        good, fastest = good and (netlist is None or bool(netlist.holds)), max(fastest, rate or 0.0)
    return good and fastest >= TARGET_MHZ


if __name__ == "__main__":
    tables = {"agreement": agreement, "size": size}
    if not set(sys.argv[1:]) <= set(tables):
        sys.exit(__doc__)
    outcomes = [tables[name]() for name in sys.argv[1:] or tables]
    sys.exit(0 if all(outcomes) else 1)
