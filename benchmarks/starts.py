"""From a problem with a box of starts to checked code, each command in a process of its own.

Run: python benchmarks/starts.py [--format int16] [--widen 0.05] [--time-limit 600] [EXAMPLE ...]

`--widen` gives each state that the example fixes this half-width, in the state's own unit.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

EXAMPLES = Path(__file__).parent.parent / "examples"
CASES = ["cart", "cessna", "cart_pole", "ball_and_plate", "quadcopter", "crazyflie"]
COLUMNS = [
    "Case",
    "Verdict",
    "Neurons",
    "Extra cost",
    "Steps",
    "Cells",
    "Build, s",
    "Proof, s",
    "Check, s",
    "Proof, kB",
    "MB",
]


def measured(*arguments: object) -> tuple[int, float, float]:
    """A command's exit status, its seconds, and the peak megabytes of all its processes together."""
    started, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "nncodegen", *map(str, arguments)]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(
                peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)])
            )
        time.sleep(0.1)
    return process.returncode, time.perf_counter() - started, peak / 2**20


def widened(case: str, half_width: float, folder: Path) -> Path:
    tables = tomllib.loads((EXAMPLES / f"{case}.toml").read_text(encoding="utf-8"))
    lower, upper = (np.array(tables["start"][key], float) for key in ("x_min", "x_max"))
    extra = half_width * (lower == upper)
    tables["start"] = {"x_min": (lower - extra).tolist(), "x_max": (upper + extra).tolist()}
    (path := folder / f"{case}.json").write_text(json.dumps(tables))
    return path


def row(case: str, half_width: float, options: list[object]) -> list[str]:
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        status, build, megabytes = measured(
            "build", widened(case, half_width, Path(scratch)), "-o", out, *options
        )
        certificate, training = (
            json.loads((out / f"{name}.json").read_text()) for name in ("certificate", "training")
        )
        start = certificate["start"]
        if status:
            return [
                case,
                f"{certificate['summary']} Scale covered: {start['shortfall'] and start['shortfall']['scale']}",
            ]
        failed, check, _ = measured("check", out)
        return [
            case,
            "CHECK FAILED" if failed else certificate["verdict"],
            str(sum(training["chosen"]["hidden"])),
            f"{json.loads((out / 'harness.json').read_text())['cost_degradation']['mean']:.1%}",
            str(start["steps"]),
            f"{start['cells']:,}",
            *(f"{seconds:.0f}" for seconds in (build, certificate["seconds"], check)),
            f"{(out / 'proof.zip').stat().st_size / 1e3:.0f}",
            f"{megabytes:.0f}",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--format", default="float32")
    parser.add_argument("--widen", type=float, default=0.0)
    parser.add_argument("--time-limit")
    given = parser.parse_args()
    options = ["--format", given.format, *(["--time-limit", given.time_limit] if given.time_limit else [])]
    print(f"| {' | '.join(COLUMNS)} |\n" + "|---" * len(COLUMNS) + "|")
    for name in given.cases:
        print(f"| {' | '.join(row(name, given.widen, options))} |", flush=True)
