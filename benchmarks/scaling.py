"""Time and memory of the certificate against states, neurons, horizon and cores.

Run: python benchmarks/scaling.py [states] [neurons] [horizon] [cores] [--time-limit SECONDS] [--networks DIR]

The plants are chains of lightly damped masses between two walls, with a force on every other mass. Each network is
fitted to its MPC in one short round; --networks keeps them for the next run.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from nncodegen.emit import network_to_onnx
from nncodegen.readers import read_problem
from nncodegen.training.lyapunov.student import Student
from nncodegen.training.lyapunov.teacher import Teacher
from nncodegen.verify.query import Budget

EXAMPLES = Path(__file__).parent.parent / "examples"
SWEEPS = {
    "states": [(states, 40, 5) for states in (4, 6, 8, 12, 16)],
    "neurons": [(states, neurons, 5) for states in (4, 8) for neurons in (100, 200, 400)],
    "horizon": [(4, 40, horizon) for horizon in (10, 20, 30)] + [(8, 40, 30)],
}


def chain(states: int, horizon: int) -> dict:
    masses = states // 2
    springs = -2 * np.eye(masses) + np.eye(masses, k=1) + np.eye(masses, k=-1)
    A = np.block([[0 * springs, np.eye(masses)], [springs, 0.1 * springs]])
    B = np.vstack([0 * springs, np.eye(masses)])[:, ::2]
    x_max, u_max = np.full(states, 4.0), np.ones(B.shape[1])
    limits = {"x_min": -x_max, "x_max": x_max, "u_min": -u_max, "u_max": u_max}
    return {
        "name": "chain",
        "plant": {"time": "continuous", "dt": 0.2, "A": A.tolist(), "B": B.tolist()},
        "constraints": {key: limit.tolist() for key, limit in limits.items()},
        "mpc": {"horizon": horizon, "Q": 1.0, "R": 1.0},
    }


def case_files(folder: Path, states: int, neurons: int, horizon: int) -> tuple[Path, Path]:
    problem, network = (
        folder / f"chain_{states}_{neurons}_{horizon}{suffix}" for suffix in (".json", ".onnx")
    )
    problem.write_text(json.dumps(chain(states, horizon)))
    if not network.exists():
        with threadpool_limits(1):
            student = Student(Teacher(read_problem(problem), np.random.default_rng(0)), "inf", Budget(0.0))
            weights = student.grown(
                student.start((neurons,)), (neurons,)
            )  # with no time, it only places units
            student.budget = Budget()
            network.write_bytes(network_to_onnx(student.network(student.round(weights, steps=8).weights)))
    return problem, network


def certify(problem: Path, network: Path, *options: object) -> tuple[dict, float, float]:
    """The certificate, the command's seconds, and the peak megabytes of all its processes together."""
    command = [
        sys.executable,
        "-m",
        "nncodegen",
        "certify",
        problem,
        "--network",
        network,
        "--json",
        "-q",
        *options,
    ]
    with tempfile.TemporaryFile() as output:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(list(map(str, command)), stdout=output, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            try:
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
            except psutil.Error:
                continue
            time.sleep(0.1)
        output.seek(0)
        return json.load(output), time.perf_counter() - started, peak / 2**20


def sweep(folder: Path, cases: list[tuple[int, int, int]], time_limit: float) -> None:
    print("| States | Neurons | Horizon | Verdict | Route | Share of the largest level | Seconds | MB |")
    print("|---" * 8 + "|")
    for case in cases:
        found, seconds, megabytes = certify(*case_files(folder, *case), "--time-limit", time_limit)
        region = found["region"]
        share = f"{region['level'] / region['largest_level']:.0%}"
        if region["horizon"] != case[2]:
            share += f", at horizon {region['horizon']}"
        cells = [*case, found["verdict"], found["route"] or "", share, f"{seconds:.1f}", f"{megabytes:.0f}"]
        print(f"| {' | '.join(map(str, cells))} |", flush=True)


def cores(folder: Path) -> None:
    print("| Case | One core, seconds | Two cores, seconds | Ratio | Two Dask workers, seconds |")
    print("|---" * 5 + "|")
    cases = {
        name: (EXAMPLES / f"{name}.toml", EXAMPLES / f"{name}.onnx")
        for name in ("oscillator_f", "oscillator_c")
    }
    cases |= {"4 states, 40 neurons, horizon 30": case_files(folder, 4, 40, 30)}
    for name, files in cases.items():
        runs = [
            certify(*files, *options)[0]
            for options in (["--jobs", 1], ["--jobs", 2], ["--jobs", 2, "--dask", "local"])
        ]
        one, two, dask = (run.pop("seconds") for run in runs)
        assert runs[0] == runs[1] == runs[2], "the certificates differ"
        print(f"| {name} | {one:.1f} | {two:.1f} | {one / two:.2f} | {dask:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*SWEEPS, "cores"])
    parser.add_argument("--time-limit", type=float, default=120.0)
    parser.add_argument("--networks", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = arguments.networks or Path(scratch)
        kept.mkdir(exist_ok=True)
        if chosen := [case for part in arguments.parts if part != "cores" for case in SWEEPS[part]]:
            sweep(kept, chosen, arguments.time_limit)
        if "cores" in arguments.parts:
            cores(kept)
