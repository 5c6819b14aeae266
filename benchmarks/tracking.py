"""From a problem with a reference to checked code, each command in a process of its own.

Run: python benchmarks/tracking.py [--format int16] [EXAMPLE ...]
"""

import argparse
import json
import tempfile
from pathlib import Path

from starts import EXAMPLES, measured

CASES = ["point_mass", "delayed_cart", "cessna_tracking", "dc_servo", "four_tanks", "afti16"]
COLUMNS = [
    "Case",
    "Verdict",
    "Neurons",
    "Single steps",
    "In mid-move",
    "Taken",
    "Wait",
    "Error",
    "Cells",
    "Build, s",
    "Check, s",
    "MB",
]


def row(case: str, format: str) -> list[str]:
    with tempfile.TemporaryDirectory() as out:
        status, build, megabytes = measured(
            "build", EXAMPLES / f"{case}.toml", "-o", out, "--format", format, "--guard", "never"
        )
        if status:
            return [case, f"exit status {status}"]
        certificate, training, harness = (
            json.loads(Path(out, f"{name}.json").read_text())
            for name in ("certificate", "training", "harness")
        )
        (failed, check, checking_megabytes), proved = measured("check", out), certificate["tracking"]
        return [
            case,
            "CHECK FAILED" if failed else certificate["verdict"],
            str(sum(training["chosen"]["hidden"])),
            *(f"{harness[key]['mean']:.1%}" for key in ("cost_degradation", "mid_move_degradation")),
            f"{proved['taken_share']:.0%}",
            f"{proved['most_wait']:,}",
            f"{max(proved['error']):.1e}",
            f"{proved['cells']:,}",
            *(f"{figure:.0f}" for figure in (build, check, max(megabytes, checking_megabytes))),
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--format", default="float32")
    given = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n" + "|---" * len(COLUMNS) + "|")
    for name in given.cases:
        print(f"| {' | '.join(row(name, given.format))} |", flush=True)
