"""Time and the main process's peak memory for each oscillator's certificate, each in a process of its own.

Run: python benchmarks/certification.py [FORMAT]
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"
PAPER_SECONDS = {"a": 22, "b": 225, "c": 1457, "d": 868, "e": 1119, "f": 3497}


def measure(case: str, format: str) -> str:
    from nncodegen.model import Controller
    from nncodegen.prove import certify
    from nncodegen.readers import read_network, read_problem

    stem = EXAMPLES / f"oscillator_{case}"
    controller = Controller(read_problem(stem.with_suffix(".toml")), read_network(stem.with_suffix(".onnx")))
    started = time.perf_counter()
    found = certify(controller, format).certificate
    seconds = time.perf_counter() - started
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    if not found.certified:
        return f"| {case} | {found.summary} |"
    error = found.worst_case_error
    cells = [
        case,
        found.verdict,
        f"{found.region.level:.1f}",
        f"{found.decrease_rate:.3f}",
        f"{error.lower:.4f} to {error.upper:.4f}",
        f"{found.tolerated_error or float('nan'):.2f}",
        f"{max(found.implementation.ultimate_box):.1e}",
        f"{seconds:.1f}",
        f"{megabytes:.0f}",
        f"{PAPER_SECONDS[case]:,}",
    ]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    print(
        "| Case | Verdict | Level | γ | Worst-case error | Tolerated | Final box | Seconds | MB | Paper, seconds |"
    )
    print("|---" * 10 + "|")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for case in PAPER_SECONDS:
            print(pool.submit(measure, case, sys.argv[1] if sys.argv[1:] else "float32").result(), flush=True)
