"""Runs output folders on the host and on each emulated board, with each compiler and optimisation level.

    python hil/matrix.py DIR [DIR ...]

It prints a table, and exits with 1 unless every run passes every check.
"""

import argparse
import sys
from itertools import product

import nncodegen
from nncodegen.hil import boards

LEVELS = ["", "-O0", "-O1", "-O2", "-O3", "-Os"]


def cell(folder: str, place: str, compiler: str, level: str, evaluations: int) -> tuple[bool, str]:
    """Whether the run passed, and its mismatches with its cost for one evaluation."""
    host = {"cc": compiler, "cflags": level}
    options = host if place == "host" else {"target": place, "target_cc": compiler, "target_cflags": level}
    try:
        record = nncodegen.simulate(folder, evaluations=evaluations, **options)
    except (nncodegen.ToolError, nncodegen.LinkError) as error:
        sys.stderr.write(f"{place}, {compiler} {level}: {error}\n")
        return False, "ERROR"
    cost = f"{record.ns_per_evaluation:.0f} ns" if place == "host" else f"{record.instructions.median:.0f}"
    return record.passed, f"{record.mismatches}{'' if record.passed else ' FAILED'} ({cost})"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", nargs="+", metavar="DIR")
    parser.add_argument("--places", nargs="+", default=["host", *boards()])
    parser.add_argument("--compilers", nargs="+", default=["gcc", "clang"], help="gcc, clang or zig")
    parser.add_argument("--evaluations", type=int, default=1000)
    arguments = parser.parse_args()

    def row(*cells: str) -> None:
        sys.stdout.write(f"| {' | '.join(cells)} |\n")
        sys.stdout.flush()

    row("Mismatches (instructions)", "Where", "Compiler", *(level or "no flags" for level in LEVELS))
    row(*["---"] * (3 + len(LEVELS)))
    passed = True
    for run in product(arguments.folders, arguments.places, arguments.compilers):
        results = [cell(*run, level, arguments.evaluations) for level in LEVELS]
        passed &= all(ok for ok, _ in results)
        row(*run, *(text for _, text in results))
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
