"""For each fixed-point format: the verdict, the final box, and the proved rounding bound beside the error seen.

Run: python benchmarks/number_formats.py [PROBLEM ...], each with its .onnx beside it; by default the oscillators.
"""

import sys
from pathlib import Path

import numpy as np

from nncodegen import readers
from nncodegen.model import Controller
from nncodegen.prove import certify, sample_region

SAMPLES = 100_000


def row(path: Path, format: str) -> str:
    problem = readers.read_problem(path)
    controller = Controller(problem, readers.read_network(path.with_suffix(".onnx")))
    proof = certify(controller, format)
    certificate, program = proof.certificate, proof.program
    start = f"| {problem.name} | {format} | {certificate.verdict} |"
    if program is None:
        return start + " | | | |"
    states = sample_region(problem, certificate, SAMPLES, np.random.default_rng(0))
    seen = np.abs(program.decode(program.evaluate(program.encode(states))[0]) - controller(states)).max()
    lower, upper = problem.state_set.axis_limits()
    box = (2 * np.array(certificate.implementation.ultimate_box) / (upper - lower)).max()
    bound = certificate.implementation.rounding_error
    return f"{start} {100 * box:.2g}% | {bound:.1e} | {seen:.1e} | {bound / seen:.1f} |"


def main() -> None:
    paths = list(map(Path, sys.argv[1:])) or sorted(
        Path(__file__).parents[1].glob("examples/oscillator_*.toml")
    )
    print("| Case | Format | Verdict | Final box / range | Proved bound | Largest error seen | Ratio |")
    print("|---|---|---|---:|---:|---:|---:|")
    for path in paths:
        for format in ("int16", "int32"):
            print(row(path, format), flush=True)


if __name__ == "__main__":
    main()
