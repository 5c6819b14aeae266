"""The fields of the certificate that follow from what was proved."""

from functools import partial
from typing import Any

import numpy as np

from nncodegen.certify.certificate import (
    Disturbance,
    Function,
    Implementation,
    Region,
)
from nncodegen.certify.decrease import state_steepness
from nncodegen.certify.error_route import same_as_mpc
from nncodegen.certify.final_box import final_box
from nncodegen.certify.levels import Levels, ellipsoid_level, limit_rows
from nncodegen.certify.loop import Descent, condition
from nncodegen.certify.region import inner_ellipsoid
from nncodegen.certify.shipped import Lowering
from nncodegen.certify.strategy import Attempts
from nncodegen.model import Problem
from nncodegen.mpc.lqr import solve_lqr
from nncodegen.numerics.ball import Ball
from nncodegen.verify.query import Budget
from nncodegen.verify.search import Evidence
from nncodegen.verify.search.fixed_point import FixedPoint
from nncodegen.verify.search.plans import optimal_plan


def _region(levels: Levels, level: float, function: Function, evidence: Evidence | None = None) -> Region:
    cost, problem = levels.cost, levels.cost.problem
    inner = inner_ellipsoid(cost, level, evidence) if level else None
    return Region(
        level=level,
        function=function,
        horizon=cost.horizon,
        P=cost.P.tolist(),
        largest_level=levels.largest,
        ellipsoid_level=ellipsoid_level(problem, cost.P, limit_rows(problem)),
        inner_ellipsoid=None if inner is None else inner.tolist(),
    )


def refusal(problem: Problem, format: str, levels: Levels, attempts: Attempts) -> dict[str, Any]:
    first = {s.condition.name: s.condition for s in reversed(attempts.setbacks)}
    tolerated = first.get("worst-case error")
    return {
        "route": None,
        "region": _region(levels, 0.0, "input_limited_cost"),
        "tolerated_error": tolerated and tolerated.limit,
        "conditions": list(reversed(first.values())),
        "implementation": Implementation(
            format=format, rounding_error=None, ultimate_box=None, state_scale=[], input_scale=[]
        ),
    }


def guarantees(lowering: Lowering, descent: Descent, budget: Budget, evidence: Evidence) -> dict[str, Any]:
    """`evidence` receives the whole proof."""
    levels, shipped = descent.levels, lowering[descent.levels]
    problem, near = levels.cost.problem, descent.contraction
    evidence.update(_evidence(descent), code=shipped.evidence)
    function: Function = "mpc_cost"
    if not np.array_equal(levels.cost.P, solve_lqr(problem).P):
        function = "quadratic"
    elif descent.route == "direct":
        usage = same_as_mpc(levels, descent.level, budget.share(0.2), evidence["usage"])
        function = "mpc_cost" if usage is not None and usage.upper <= 1 else "input_limited_cost"
    if function != "mpc_cost":
        evidence.pop("usage", None)
    box = final_box(
        shipped.loop, descent, partial(lowering.local_error, levels), budget, evidence["final box"]
    )
    inside = "The region lies inside the state limits: its level is at most the largest that fits."
    conditions = [condition("state limits", inside, descent.level, levels.largest), *descent.conditions]
    rounding = (
        Ball(shipped.rounding_error).sum().upper if lowering.norm == "1" else shipped.rounding_error.max()
    )
    return {
        "route": descent.route,
        "region": _region(levels, descent.level, function, evidence["inner ellipsoid"]),
        "tolerated_error": descent.ladder[0].tolerated_error if descent.ladder else None,
        "decrease_rate": descent.rate,
        "ladder": descent.ladder,
        "origin": near and near.record,
        "conditions": conditions + ([near.condition] if near else []),
        "disturbance": _disturbance(descent, budget.named("tolerated disturbance"), evidence["disturbance"]),
        "implementation": Implementation(
            format=lowering.format,
            rounding_error=float(rounding),
            ultimate_box=box.tolist(),
            state_scale=shipped.program.state_scale.tolist(),
            input_scale=shipped.program.input_scale.tolist(),
        ),
    }


def _evidence(descent: Descent) -> dict[str, Any]:
    levels, near, ideal = descent.levels, descent.contraction, descent.ideal
    cost, route = levels.cost, dict(descent.evidence, floor=descent.floor)
    return {
        "level": descent.level,
        "residual": cost.residual if cost.horizon else 0.0,
        "fixed point": isinstance(optimal_plan(cost), FixedPoint),
        "limits": levels.domain(levels.largest).evidence(limit_rows(cost.problem)),
        "usage": route.pop("usage", Evidence()),
        "descent": route,
        "ideal": ideal and dict(ideal.evidence, floor=ideal.floor, rate=ideal.rate),
        "origin": near and near.evidence,
    }


def _disturbance(descent: Descent, budget: Budget, evidence: Evidence) -> Disturbance:
    """Successors stay `spare` below the level, so a further push that raises V by less keeps them inside."""
    problem, domain = descent.levels.cost.problem, descent.levels.domain(descent.level)
    process = problem.process_disturbance
    shape = process if process.any() else (domain.upper - domain.lower) / 2
    steepness = state_steepness(descent.levels.cost, domain, shape, budget, evidence)
    extra = Ball(shape) * (0.999 * descent.spare / steepness)
    return Disturbance(
        process=process.tolist(),
        measurement=problem.measurement_noise.tolist(),
        tolerated_process=np.fmax(process, (extra + process).lower).tolist(),
    )
