"""Hands a program to SCIP."""

from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from pyscipopt import SCIP_PARAMSETTING, Model, quicksum

from nncodegen.model import Array
from nncodegen.model.cutoff import stop_if_late
from nncodegen.verify.milp.mixed_integer import MixedIntegerProgram, Rows

FEASIBILITY = 1e-7
"""A tenth of SCIP's own tolerance, since a big-M multiplies it."""


class Solver:
    """Maximises one row after another over the same constraints."""

    def __init__(self, program: MixedIntegerProgram, gap: float) -> None:
        self.model = model = Model()
        self.nodes = 0
        model.hideOutput()
        # Strong branching, cutting planes and most heuristics cost these programs more time than they save.
        model.setSeparating(SCIP_PARAMSETTING.OFF)
        model.setHeuristics(SCIP_PARAMSETTING.FAST)
        model.setParams(
            {
                "limits/gap": gap,
                "numerics/feastol": FEASIBILITY,
                "misc/catchctrlc": False,
                "branching/pscost/priority": 100_000,
                "presolving/maxrestarts": 0,
                "presolving/donotmultaggr": True,
                "constraints/nonlinear/tightenlpfeastol": False,
            }
        )
        self.variables = [
            model.addVar(vtype="B" if binary else "C", lb=_finite(lower), ub=_finite(upper))
            for lower, upper, binary in zip(program.lower, program.upper, program.binary, strict=True)
        ]
        for priority, stage in enumerate(reversed(program.stages), start=1):
            for row in stage.terms:
                model.chgVarBranchPriority(self.variables[int(row[1:].argmax())], priority)
        for rows, equal in program.constraints:
            for row in rows.terms[rows.terms[:, 1:].any(axis=1)]:
                model.addCons(self._sum(row) == 0 if equal else self._sum(row) <= 0)
        for rows, switches, value in program.indicators:
            for row, switch in zip(rows.terms, switches.terms, strict=True):
                if row[1:].any():
                    binary = self.variables[int(switch[1:].argmax())]
                    model.addConsIndicator(self._sum(row) <= 0, binary, activeone=value)
        for rows in program.balls:
            model.addCons(quicksum(self._sum(row) ** 2 for row in rows.terms) <= 1)

    def _sum(self, row: Array) -> Any:
        stop_if_late()
        return quicksum(float(row[1 + j]) * self.variables[j] for j in np.flatnonzero(row[1:])) + float(
            row[0]
        )

    def maximise(self, objective: Rows, enough: float, seconds: float) -> tuple[float, Array | None, bool]:
        """SCIP's dual bound, at least `enough`; its best solution above that; and whether it finished."""
        model = self.model
        model.freeTransform()
        model.setObjective(self._sum(objective.terms[0]), "maximize")
        model.setObjlimit(enough)
        model.setParam("limits/time", min(seconds, 1e20))
        _optimise(model)
        status = model.getStatus()
        self.nodes += model.getNTotalNodes()
        solution = np.array([model.getBestSol()[v] for v in self.variables]) if model.getNSols() else None
        if status == "infeasible":  # nothing exceeds the limit
            return enough, solution, True
        dual, finished = model.getDualbound(), status in ("optimal", "gaplimit")
        known = (finished or status == "timelimit") and not model.isInfinity(abs(dual))
        return max(enough, dual) if known else np.inf, solution, finished


def _optimise(model: Any) -> None:
    """In a thread of its own, since Python heeds a signal only between calls in its main thread."""
    with ThreadPoolExecutor(1) as thread:
        solving = thread.submit(model.optimizeNogil)
        try:
            solving.result()
        finally:
            while not wait([solving], 0.01).done:
                model.interruptSolve()


def _finite(limit: float) -> float | None:
    return limit if np.isfinite(limit) else None
