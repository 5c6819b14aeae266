"""From a problem with vertices or equations to checked code, each command in a process of its own.

Run: python benchmarks/uncertain.py [--format int16] [EXAMPLE ...]
"""

import argparse
import json
import tempfile
from pathlib import Path

from starts import EXAMPLES, measured

CASES = ["loaded_cart", "pendulum_equations", "cart_pole_equations"]
COLUMNS = [
    "Case",
    "Verdict",
    "Neurons",
    "Extra cost",
    "Final box",
    "Cells",
    "Build, s",
    "Check, s",
    "MB",
    "Gain margin",
    "With it, s",
]


def row(case: str, format: str) -> list[str]:
    with tempfile.TemporaryDirectory() as out:
        command = "build", EXAMPLES / f"{case}.toml", "-o", out, "--format", format, "--guard", "never"
        status, build, megabytes = measured(*command)
        if status:
            return [case, f"exit status {status}"]
        failed, check, checking_megabytes = measured("check", out)
        with_margin = measured(*command, "--gain-margin")[1]
        certificate, training, harness = (
            json.loads(Path(out, f"{name}.json").read_text())
            for name in ("certificate", "training", "harness")
        )
        return [
            case,
            "CHECK FAILED" if failed or measured("check", out)[0] else certificate["verdict"],
            str(sum(training["chosen"]["hidden"])),
            f"{round(harness['cost_degradation']['mean'], 3) + 0.0:.1%}",
            f"{max(certificate['implementation']['ultimate_box']):.1e}",
            f"{certificate['uncertain']['cells']:,}",
            *(f"{figure:.0f}" for figure in (build, check, max(megabytes, checking_megabytes))),
            f"{certificate['gain_margin']['share']:.0%}",
            f"{with_margin:.0f}",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--format", default="float32")
    given = parser.parse_args()
    print(f"| {' | '.join(COLUMNS)} |\n" + "|---" * len(COLUMNS) + "|")
    for name in given.cases:
        print(f"| {' | '.join(row(name, given.format))} |", flush=True)
