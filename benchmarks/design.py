"""The paper's results table, from the problems alone, and the same design loop on other plants.

Run: python benchmarks/design.py [smallest] [half] [paper] [small] [plants]   (all five by default)
"""

import sys
import time
import tomllib
from pathlib import Path

import nncodegen

ROOT = Path(__file__).parent.parent
# Hidden layers, neurons with the outputs counted, worst-case error, and the order of the mean cost degradation.
PAPER = {
    "a": ((20, 20), 41, 0.002, "1e-6"),
    "b": ((20, 20), 42, 0.007, "1e-7"),
    "c": ((35, 35), 73, 0.283, "1e-5"),
    "d": ((30, 30), 62, 0.009, "1e-7"),
    "e": ((30, 30), 62, 0.007, "1e-4"),
    "f": ((20, 20, 20), 63, 0.031, "1e-5"),
}
OURS = [
    "Hidden",
    "Neurons",
    "Verdict",
    "Level",
    "Of the largest",
    "Proved error",
    "Degradation",
    "CPU seconds",
]


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def heading(title, *columns):
    print(f"\n{title}\n")
    row("Case", *OURS, *columns)
    print("|---" * (1 + len(OURS) + len(columns)) + "|")


def designed(problem, **goals):
    started = time.process_time()
    result = nncodegen.train(problem, **goals)
    chosen, region = result.training.chosen, result.certificate.region
    return result, [
        ", ".join(map(str, chosen.hidden)),
        chosen.neurons + result.network.outputs,
        chosen.verdict + "".join(f", missed {goal}" for goal in result.training.missed),
        f"{region.level:.4g}",
        f"{region.level / region.largest_level:.0%}",
        "–" if chosen.proved_error is None else f"{chosen.proved_error:.2g}",
        "–" if chosen.degradation is None else f"{chosen.degradation:.1e}",
        f"{time.process_time() - started:.0f}",
    ]


def oscillators(title, goals_for):
    heading(title, "Paper: neurons", "Paper: error", "Paper: degradation")
    for case, (hidden, neurons, error, degradation) in PAPER.items():
        goals = goals_for(hidden, neurons // 2 - (neurons - sum(hidden)), error)
        row(
            case,
            *designed(ROOT / f"examples/oscillator_{case}.toml", **goals)[1],
            neurons,
            error,
            degradation,
        )


def small_examples():
    heading("The paper's seven examples, with the LQR terminal weight", "The MPC's own level")
    for path in sorted(ROOT.glob("tests/cases/paper_gains/example_*.toml")):
        tables = tomllib.loads(path.read_text(encoding="utf-8"))
        tables["mpc"]["terminal_cost"] = "lqr"
        result, cells = designed(tables)
        row(path.stem.removeprefix("example_"), *cells, f"{result.training.target_level:.4g}")


def plants():
    heading("Other plants")
    for name in ("boost_converter", "servo_motor", "drone_attitude"):
        row(name, *designed(ROOT / f"examples/{name}.toml")[1])


TABLES = {
    "smallest": lambda: oscillators("The default goals", lambda hidden, half, error: {}),
    "half": lambda: oscillators("Half the paper's neurons", lambda hidden, half, error: {"hidden": half}),
    "paper": lambda: oscillators(
        "The paper's shapes", lambda hidden, half, error: {"hidden": hidden, "max_error": error}
    ),
    "small": small_examples,
    "plants": plants,
}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
