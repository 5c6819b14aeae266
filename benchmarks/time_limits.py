"""How well whole commands keep a time limit. Each may take 10% or 3 s more, whichever is longer.

Run: python benchmarks/time_limits.py [SECONDS ...]   (1, 5 and 20 by default)
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT / "tests"))

from chains import chain_tables  # noqa: E402


def given(case):
    stem = ROOT / "examples" / f"oscillator_{case}"
    return [f"{stem}.toml", "--network", f"{stem}.onnx"]


def commands(folder):
    def chain(masses, horizon):
        path = folder / f"chain_{masses}.json"
        path.write_text(
            json.dumps(chain_tables(masses, horizon, x_max=4.0), default=lambda array: array.tolist())
        )
        return path

    large, rng = folder / "large.npz", np.random.default_rng(0)
    shapes = {"1": (2000, 2), "2": (2000, 2000), "3": (1, 2000)}
    weights = {f"W{k}": rng.normal(size=shape) / np.sqrt(shape[1]) for k, shape in shapes.items()}
    np.savez(large, **weights, **{f"b{k}": rng.normal(size=shape[0]) / 10 for k, shape in shapes.items()})
    out = ["-o", folder / "out"]
    boards = ["--format", "int16", "--verilog", "pipelined", "--target", "cortex-m0"]
    return {
        "A long proof": ["build", *given("c"), *out],
        "Two layers of 2,000": ["build", ROOT / "examples" / "cart.toml", "--network", large, *out],
        "A board and Verilog": ["build", *given("a"), *boards, *out],
        "The shortest word": ["generate", *given("e"), "--format", "shortest", "--final-box", "0.05", *out],
        "A cross-check": ["certify", *given("c"), "--cross-check"],
        "A gain": ["bound", "error-gain", *given("f")],
        "A design for 12 states": ["build", chain(6, 10), *out],
        "A design for 300 planned inputs": ["build", chain(10, 60), *out],
        "Samples for those": ["train", chain(10, 60), "--samples", folder / "samples.npz"],
    }


if __name__ == "__main__":
    limits = [float(word) for word in sys.argv[1:]] or [1.0, 5.0, 20.0]
    print("| Command | " + " | ".join(f"Seconds for a limit of {limit:g}" for limit in limits) + " |")
    print("|---" * (1 + len(limits)) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name, words in commands(Path(scratch)).items():
            cells = []
            for limit in limits:
                started = time.monotonic()
                command = [sys.executable, "-m", "nncodegen", *words, "--time-limit", str(limit)]
                done = subprocess.run(command, capture_output=True, text=True)
                seconds = time.monotonic() - started
                late = seconds > max(1.1 * limit, limit + 3)
                cells.append(
                    f"{seconds:.1f}" + ", LATE" * late + ", CRASHED" * (done.returncode not in (0, 1))
                )
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
