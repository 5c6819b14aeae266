"""The user's MPC as a parametric least-distance problem, and the runs on which every rival is measured."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nncodegen.model import Problem
from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.reference import ReferenceMpc
from nncodegen.mpc.start_runs import sample_box
from nncodegen.mpc.switching import Scenario, mpc_law

RUNS, STEPS, STEPS_TO_A_CHANGE = 40, 100, 20
AGREEMENT = 0.01
"""Of an input's span. A rival's step that is further from the MPC's input counts as failed."""


@dataclass(frozen=True)
class Parametric:
    """The shortest w with normals · w ≤ offsets · (θ, 1), which gives u = first · (θ, w). All are deviations.

    `runs` has θ by run and step, in the MPC's own closed loop from the starts.
    """

    mpc: ReferenceMpc
    normals: np.ndarray
    offsets: np.ndarray
    first: np.ndarray
    runs: np.ndarray

    @staticmethod
    def of(problem: Problem) -> "Parametric":
        rng = np.random.default_rng(0)
        if problem.tracking:
            loop = IdealLoop(problem)
            mpc = ReferenceMpc(loop.mpc.design())
            scenario = Scenario.single_steps(loop, RUNS, rng).with_changes(STEPS_TO_A_CHANGE, rng)
            runs = (
                scenario.run(mpc_law(loop, mpc), STEPS)[..., : loop.parts.size]
                @ (loop.mpc.ahead @ loop.reads).T
            )
        else:
            design = problem.design
            mpc, states = ReferenceMpc(design), [sample_box(problem.start, RUNS, rng) - design.x_eq]
            for _ in range(STEPS - 1):
                states.append(
                    states[-1] @ design.A.T + (mpc(states[-1] + design.x_eq) - design.u_eq) @ design.B.T
                )
            runs = np.array(states)
        n, m = mpc.design.states, mpc.design.inputs
        offsets = np.column_stack([-mpc._state_rows, np.ones(len(mpc._length))]) / mpc._length[:, None]
        first = np.hstack([mpc._plan[:m, :n], mpc._plan[:m, n:] * mpc._unit])
        runs = runs.swapaxes(0, 1)
        return Parametric(mpc, mpc._normals, offsets, first, runs[np.isfinite(runs).all(axis=(1, 2))])

    def agrees(self, theta: np.ndarray, u: np.ndarray) -> np.ndarray:
        design = self.mpc.design
        span = np.ptp(design.input_set.bounds, axis=0)
        return (np.abs(self.mpc(theta + design.x_eq) - design.u_eq - u) <= AGREEMENT * span).all(axis=-1)


def write_tables(folder: Path, sizes: dict[str, int], tables: dict[str, np.ndarray]) -> None:
    lines = [f"#define {name} {size}" for name, size in sizes.items()]
    for name, values in tables.items():
        c_type = "short" if values.dtype.kind == "i" else "float"
        lines.append(
            f"static const {c_type} {name}[] = {{{', '.join(map(str, values.ravel().tolist() or [0]))}}};"
        )
    (folder / "tables.h").write_text("\n".join(lines) + "\n")


@dataclass(frozen=True)
class Cost:
    """The most cycles of a step, and bytes. RAM includes the stack."""

    cycles: int
    flash: int
    ram: int
    failed: int = 0
