"""The time and the memory in which oversized inputs are refused, as ratios to those of a missing file.

Run: python benchmarks/oversized.py
"""

import os
import subprocess
import sys
import tempfile
import time
from multiprocessing import Process
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parent.parent / "tests" / each) for each in ("", "readers")]

PROBLEM = 'name = "p"\n[plant]\nA = "{}"\nB = 1\n[mpc]\nhorizon = 3\nQ = 1\nR = 1\n'


def refusal(folder, name):
    """Seconds and megabytes."""
    (folder / "p.toml").write_text(PROBLEM.format(name))
    started, command = (
        time.monotonic(),
        [sys.executable, "-m", "nncodegen", "bound", "mpc-gain", folder / "p.toml"],
    )
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    assert os.waitstatus_to_exitcode(status) == 2
    return time.monotonic() - started, usage.ru_maxrss / 1024


def write_files(folder):
    from test_oversized import FILES

    for name, content in FILES.items():
        (folder / name).write_bytes(content())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        writer = Process(
            target=write_files, args=[Path(scratch)]
        )  # a command would inherit this process's memory
        writer.start()
        writer.join()
        names, least = (
            sorted(path.name for path in Path(scratch).iterdir()),
            refusal(Path(scratch), "missing.csv"),
        )
        print(
            f"A missing file takes {least[0]:.1f} s and {least[1]:.0f} MB.\n\n| File | Time | Memory |\n|---|---|---|"
        )
        for name in names:
            seconds, megabytes = refusal(Path(scratch), name)
            print(f"| {name} | {seconds / least[0]:.2f} | {megabytes / least[1]:.2f} |")
