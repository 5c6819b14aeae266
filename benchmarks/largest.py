"""The time and memory of problems at the limits on size: the most states, and the longest horizon.

Run: python benchmarks/largest.py [--format int16] [CASE ...]
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
from starts import measured

from nncodegen.readers.sizes import LONGEST_HORIZON, MOST_STATES

COLUMNS = ["Case", "Rows", "Extra cost", "Build, s", "Check, s", "MB"]


def pipeline() -> dict:
    """One lag behind a dead time, whose periods take all the other states."""
    channel = {"output": "y", "input": "u", "num": [2], "den": [20, 1], "dead_time": MOST_STATES - 1.5}
    return {
        "plant": {
            "time": "continuous",
            "dt": 1,
            "input_names": ["u"],
            "output_names": ["y"],
            "transfer": [channel],
        },
        "constraints": {"u_min": -1, "u_max": 1, "du_min": -0.1, "du_max": 0.1, "y_min": -1.3, "y_max": 1.3},
        "mpc": {"horizon": LONGEST_HORIZON, "Qy": 1, "Rdu": 1},
        "reference": {"outputs": ["y"], "min": -1, "max": 1},
    }


def rod() -> dict:
    """A rod with four heaters, which cools into air of a measured temperature. Each slice is measured and limited."""
    n = MOST_STATES - 1
    A = np.eye(n, k=1) + np.eye(n, k=-1)
    A -= np.diag(A.sum(axis=1) + 0.02)
    heated = np.eye(n)[[8, 24, 40, 56]]
    return {
        "plant": {
            "time": "continuous",
            "dt": 1,
            "A": A.tolist(),
            "B": heated.T.tolist(),
            "C": heated.tolist(),
        },
        "constraints": {"u_min": -1, "u_max": 1, "x_min": -2.2, "x_max": 2.2},
        "mpc": {"horizon": LONGEST_HORIZON, "Q": 1, "R": 0.1},
        "start": {"x_min": -0.5, "x_max": 0.5},
        "reference": {"outputs": [0, 1, 2, 3], "min": -1.5, "max": 1.5},
        "disturbance": {"measured": {"B": [0.02] * n, "min": [-0.5], "max": [0.5]}},
    }


CASES = {each.__name__: each for each in (pipeline, rod)}


def row(case: str, format: str, folder: Path) -> list[str]:
    problem, out = folder / f"{case}.json", folder / case
    problem.write_text(json.dumps({"name": case} | CASES[case]()))
    status, build, megabytes = measured("build", problem, "-o", out, "--format", format, "--guard", "auto")
    if status:
        return [case, f"exit status {status} after {build:.0f} s and {megabytes:.0f} MB"]
    certificate, harness = (
        json.loads((out / f"{name}.json").read_text()) for name in ("certificate", "harness")
    )
    failed, check, checking_megabytes = measured("check", out, "--problem", problem)
    return [
        case,
        "CHECK FAILED" if failed else str(certificate["guard"]["rows"]),
        f"{harness['cost_degradation']['mean']:.1%}",
        *(f"{figure:.0f}" for figure in (build, check, max(megabytes, checking_megabytes))),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--format", default="float32")
    given = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n" + "|---" * len(COLUMNS) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.cases:
            print(f"| {' | '.join(row(name, given.format, Path(scratch)))} |", flush=True)
