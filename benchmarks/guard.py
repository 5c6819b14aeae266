"""From a problem to checked, guarded code, each command in a process of its own.

Run: python benchmarks/guard.py [--guard always] [--format int16] [--keep DIR] [EXAMPLE ...]
"""

import argparse
import json
import tempfile
from pathlib import Path

from starts import EXAMPLES, measured

CASES = [
    *("hoist", "pushed_hoist", "servo_gain", "smoother", "motor_currents"),
    *("quadcopter_wide", "crazyflie_wide", "afti16"),
]
COLUMNS = [
    *("Case", "Stable", "Neurons", "Rows", "Single steps", "In mid-move", "With LQR", "Guard acts"),
    *("Slowest run", "Proved", "Build, s", "Check, s", "MB"),
]


def row(case: str, options: list[str], out: Path) -> list[str]:
    status, build, megabytes = measured("build", EXAMPLES / f"{case}.toml", "-o", out, *options)
    if status:
        return [case, f"exit status {status}"]
    certificate, training, harness = (
        json.loads((out / f"{name}.json").read_text()) for name in ("certificate", "training", "harness")
    )
    (failed, check, checking_megabytes), chosen = measured("check", out), training["chosen"]
    if (guard := certificate["guard"]) is None:
        return [case, "the bare network ships"]
    costs = [(harness[key] or {}).get("mean") for key in ("cost_degradation", "mid_move_degradation")]
    return [
        case,
        "CHECK FAILED" if failed else "yes" if certificate["verdict"] == "exponentially_stable" else "no",
        str(sum(chosen["hidden"])),
        str(guard["rows"]),
        *("–" if cost is None else f"{cost:.1%}" for cost in (*costs, chosen["lqr_degradation"])),
        f"{harness['guard']['changed_share']:.0%}",
        str(harness["guard"]["slowest_arrival"]),
        f"{guard['arrival_steps']:.1e}",
        *(f"{figure:.0f}" for figure in (build, check, max(megabytes, checking_megabytes))),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--guard", default="auto")
    parser.add_argument("--format", default="float32")
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n" + "|---" * len(COLUMNS) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.cases:
            cells = row(
                name, ["--guard", given.guard, "--format", given.format], (given.keep or Path(scratch)) / name
            )
            print(f"| {' | '.join(cells)} |", flush=True)
