"""The time of `check` beside that of `build`, and the size of the proof, each command in a process of its own.

Run: python benchmarks/checking.py [--formats float32,int16] [PROBLEM.toml ...]

Each problem needs its network beside it, as PROBLEM.onnx. With none given, every example is taken.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"


def seconds_of(*arguments: object) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "nncodegen", *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - started


def row(problem: Path, formats: list[str]) -> str:
    routes, runs = set(), []
    for format in formats:
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch)
            network = problem.with_suffix(".onnx")
            build = seconds_of("build", problem, "--network", network, "--format", format, "-o", out)
            runs.append((build, seconds_of("check", out), (out / "proof.zip").stat().st_size / 1e6))
            routes.add(json.loads((out / "certificate.json").read_text())["route"])
    build, check, megabytes = runs[0]
    worst = max(check / build for build, check, _ in runs)
    cells = [
        problem.stem,
        ", ".join(sorted(routes)),
        f"{build:.1f}",
        f"{check:.1f}",
        f"{megabytes:.2f}",
        f"{worst:.2f}",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", type=Path)
    parser.add_argument("--formats", default="float32,float64,int16,int32")
    arguments = parser.parse_args()
    print("| Case | Route | Build, seconds | Check, seconds | Proof, MB | Largest ratio of the times |")
    print("|---" * 6 + "|")
    for path in arguments.problems or sorted(
        network.with_suffix(".toml") for network in EXAMPLES.glob("*.onnx")
    ):
        print(row(path, arguments.formats.split(",")), flush=True)
