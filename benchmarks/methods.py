"""Each way to prove a loop, on the same plants. One that is the best nowhere could be deleted.

Run: python benchmarks/methods.py [starts] [routes]

The first table needs arm-none-eabi-gcc and qemu-system-arm, for the cycles.
"""

import json
import sys
import tempfile
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import Mock, patch

import numpy as np
from scaling import case_files
from starts import EXAMPLES, measured

import nncodegen
from nncodegen.prove.lyapunov import strategy
from nncodegen.prove.lyapunov.direct_route import DirectRoute
from nncodegen.prove.lyapunov.error_route import ErrorRoute
from nncodegen.prove.lyapunov.settings import Sizes
from nncodegen.verify.query import Bracket

SECONDS = 60
FROM_STARTS = {
    "To the region": ("never", {}),
    "To a terminal set": ("never", {"vertices": [{}]}),  # a hull of one vertex is the plant itself
    "With a guard": ("always", {}),
}
WITHOUT_ERROR_ROUTE = patch.object(ErrorRoute, "applies", False)
UNSETTLED = Bracket(0.0, np.inf, np.zeros(0), finished=False)
ROUTES = {
    "Error route": [patch.object(strategy, "_attempt_directly", return_value=[])],
    "Direct, by cells": [
        WITHOUT_ERROR_ROUTE,
        patch.object(Sizes, "MANY_STATES", 1000),  # or a large plant would get fewer cells
        patch.object(DirectRoute, "_by_lifting", return_value=None),
    ],
    "Direct, by the S-procedure": [
        WITHOUT_ERROR_ROUTE,
        patch.object(Sizes, "MANY_STATES", 0),
        patch.object(DirectRoute, "_by_cells", return_value=(Mock(slack=0.0), UNSETTLED)),
    ],
}
"""Each with what keeps the prover from the others."""


def built(case: str, guard: str, plant: dict, folder: Path) -> str:
    tables = tomllib.loads((EXAMPLES / f"{case}.toml").read_text(encoding="utf-8"))
    tables["plant"] |= plant
    (problem := folder / "problem.json").write_text(json.dumps(tables))
    out, options = folder / "out", ["--guard", guard, "--time-limit", SECONDS, "--target", "cortex-m4f"]
    status, seconds, _ = measured("build", problem, "-o", out, *options)
    if status:
        return "not certified"
    harness = json.loads((out / "harness.json").read_text())
    cycles = harness["on_target"]["estimated_cycles"]["maximum"]
    return f"{seconds:.0f} s, {harness['cost_degradation']['mean']:.1%}, {cycles:,.0f} cycles"


def certified(problem: Path, network: Path, patches: list) -> str:
    with ExitStack() as stack:
        for each in patches:
            stack.enter_context(each)
        started = time.perf_counter()
        found = nncodegen.certify(problem, network, time_limit=SECONDS, guard="never")
        seconds = time.perf_counter() - started
    return f"{seconds:.1f} s, level {found.region.level:.3g}" if found.certified else "not certified"


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def starts() -> None:
    show("Case", *FROM_STARTS)
    for case in ("cart", "cart_pole", "quadcopter", "quadcopter_wide"):
        with tempfile.TemporaryDirectory() as scratch:
            show(case, *(built(case, *way, Path(scratch)) for way in FROM_STARTS.values()))


def routes() -> None:
    show("Case", *ROUTES)
    with tempfile.TemporaryDirectory() as scratch:
        cases = {
            case: (EXAMPLES / f"{case}.toml", EXAMPLES / f"{case}.onnx")
            for case in ("oscillator_c", "oscillator_e", "drone_attitude")
        }
        cases["a chain with 12 states"] = case_files(Path(scratch), 12, 40, 5)
        for case, files in cases.items():
            show(case, *(certified(*files, patches) for patches in ROUTES.values()))


if __name__ == "__main__":
    for table in (starts, routes):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table()
