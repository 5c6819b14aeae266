"""The search against SCIP on the same queries, in one run.

Run: python benchmarks/engines.py [--evanqp STEM] [--only oscillators|gains|evanqp] [--cases abcdef]
STEM is EVANQP's double integrator as STEM.toml and STEM.onnx, which this project does not distribute.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

from nncodegen.prove import state_set
from nncodegen.readers import read_network, read_problem
from nncodegen.verify import milp, search
from nncodegen.verify.query import Bracket, Budget, Query, StateSet

ROOT = Path(__file__).parent.parent
PATIENCE = 110
"""SCIP is stopped after this many times the search's seconds."""


def timed(engine, query: Query, limit: float | None = None) -> tuple[Bracket, float]:
    started = time.perf_counter()
    return engine.bound(replace(query, budget=Budget.of(limit))), time.perf_counter() - started


def compare(label: str, queries: list[Query], least_patience: float = 0.0) -> None:
    ours = [timed(search, query) for query in queries]
    theirs = [
        timed(milp, q, max(least_patience, PATIENCE * t)) for q, (_, t) in zip(queries, ours, strict=True)
    ]
    for (a, _), (b, _) in zip(ours, theirs, strict=True):
        if not a.finished or max(a.lower, b.lower) > min(a.upper, b.upper) * (1 + 1e-5):
            raise SystemExit(f"{label}: the engines disagree: {a} against {b}")
    fast, slow = (sum(seconds for _, seconds in results) for results in (ours, theirs))
    stopped = [bracket for bracket, _ in theirs if not bracket.finished]
    ratio = f"{'at least ' if stopped else ''}{slow / fast:.0f}"
    state = f"stopped at {stopped[0].lower:.3g} to {stopped[0].upper:.3g}" if stopped else "finished"
    print(f"| {label} | {fast:.2f} | {slow:.1f} | {state} | {ratio} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--evanqp")
    parser.add_argument("--only", choices=["oscillators", "gains", "evanqp"])
    parser.add_argument("--cases", default="abcdef")
    options = parser.parse_args()
    feasible = StateSet(feasible=True)
    paper = [read_problem(path) for path in sorted((ROOT / "tests/cases/paper_gains").glob("*.toml"))]
    for engine in (search, milp):  # the first call loads libraries
        engine.bound(Query("mpc-gain", paper[0], None, feasible))

    print("| Query | Search, seconds | SCIP, seconds | SCIP | Ratio |\n|---|---|---|---|---|")
    if options.only in (None, "gains"):
        compare(
            "The 14 gains",
            [Query("mpc-gain", p, None, feasible, n) for p in paper for n in ("1", "inf")],
            120,
        )
    if options.evanqp and options.only in (None, "evanqp"):
        problem, network = read_problem(f"{options.evanqp}.toml"), read_network(f"{options.evanqp}.onnx")
        compare("EVANQP's raw error", [Query("error", problem, network, feasible, raw=True)], 120)
    for case in options.cases if options.only in (None, "oscillators") else "":
        stem = ROOT / "examples" / f"oscillator_{case}"
        problem, network = read_problem(f"{stem}.toml"), read_network(f"{stem}.onnx")
        query = Query("error", problem, network, state_set(problem, "level"), gap=0.01)
        compare(f"Oscillator {case}, error to 1%", [query])


if __name__ == "__main__":
    main()
