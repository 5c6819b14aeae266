"""From a descent to the whole list of claims, and to the parts of the certificate that state them."""

from dataclasses import dataclass, field, replace

import numpy as np

from nncodegen.model import ClosedLoop, Norm
from nncodegen.prove.lyapunov.final_box import final_box
from nncodegen.prove.lyapunov.levels import Levels, ellipsoid_level, limit_rows
from nncodegen.prove.lyapunov.mpc_decrease import has_mpc_design, same_as_mpc, state_steepness
from nncodegen.prove.lyapunov.region import axis_ranges, inner_ellipsoid
from nncodegen.prove.lyapunov.route import Descent, condition
from nncodegen.prove.lyapunov.settings import TimeShare, Tolerated
from nncodegen.prove.lyapunov.strategy import Attempts
from nncodegen.prove.outcome import shipped, stated_start, unshipped
from nncodegen.prove.reachability.to_region import Approach
from nncodegen.prove.tolerance import tolerance_of
from nncodegen.trusted.formats.certificate import (
    Condition,
    Disturbance,
    Function,
    Implementation,
    Origin,
    Region,
    Start,
    Tolerance,
    Verdict,
)
from nncodegen.trusted.formats.claims import (
    Claim,
    Convergence,
    InnerEllipsoid,
    InRegion,
    MpcCost,
    ToleratedDisturbance,
)
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.program.region_constants import with_region_test
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.tolerance import region_widths, standing_error
from nncodegen.verify.query import Budget
from nncodegen.verify.search.subdivision import Subdivision

INSIDE = "The region lies inside the state limits: its level is at most the largest that fits."


@dataclass(frozen=True)
class Statement:
    """The parts of the certificate that follow from the verdict. A refusal has no claims and no program."""

    region: Region
    implementation: Implementation
    conditions: list[Condition]
    tolerated_error: float | None
    descent: Descent | None = None
    disturbance: Disturbance | None = None
    program: Program | None = None
    claims: list[Claim] = field(default_factory=list)
    start: Start | None = None
    origin: Origin | None = None
    tolerance: Tolerance | None = None

    @property
    def verdict(self) -> Verdict:
        """A descent bounds the loop, and a contraction near the set point makes it converge."""
        if self.descent is None:
            return "not_certified"
        return "exponentially_stable" if self.origin else "ultimately_bounded"


def _region(
    levels: Levels, loop: ClosedLoop, level: float, function: Function, inner: InnerEllipsoid | None
) -> Region:
    return Region(
        level=level,
        function=function,
        horizon=levels.cost.horizon,
        P=levels.cost.P.tolist(),
        largest_level=levels.largest,
        ellipsoid_level=ellipsoid_level(levels.cost.P, limit_rows(loop)),
        inner_ellipsoid=inner.S.tolist() if inner else None,
        axis_ranges=axis_ranges(levels.cost, level, loop.x_eq).tolist() if level else None,
    )


def refusal(loop: ClosedLoop, format: str, levels: Levels, attempts: Attempts) -> Statement:
    """With the first failure of each condition."""
    first = {each.condition.name: each.condition for each in reversed(attempts.failed)}
    tolerated = first.get("worst-case error")
    return Statement(
        region=_region(levels, loop, 0.0, "input_limited_cost", None),
        implementation=unshipped(format),
        conditions=list(reversed(first.values())),
        tolerated_error=tolerated.limit if tolerated else None,
        start=None if loop.start is None else stated_start(loop.start),
    )


def _convergence(descent: Descent) -> tuple[Origin | None, Tolerance | None]:
    """A loop that contracts converges to the set point, unless that is too far from an equilibrium."""
    near, problem, P = descent.contraction, descent.step.controller.problem, descent.levels.cost.P
    if near is None or not problem.set_point_residual.any():
        return near.origin if near else None, None
    end = standing_error(problem, P, near.claim.factor)
    tolerance = tolerance_of(problem, end, region_widths(P, descent.level))
    return near.origin if tolerance else None, tolerance


def guarantees(descent: Descent, norm: Norm, budget: Budget) -> Statement:
    """Premise: the descent is of the shipped code's loop."""
    levels, loop, code, near = descent.levels, descent.step.loop, descent.step.code, descent.contraction
    assert code is not None
    function, naming = _function(descent, budget.share(TimeShare.SAME_MPC))
    box, inner = final_box(descent, code.program, budget), inner_ellipsoid(levels.cost, descent.level)
    tolerated, error = _tolerated(descent, budget.named("tolerated disturbance")), code.claim(norm)
    program = with_region_test(code.program, inner.S if inner else None)
    claims: list[Claim | None] = [*levels.claims(loop), inner, error, InRegion(), naming, *descent.claims]
    origin, tolerance = _convergence(descent)
    claims += [near.claim if near else None, Convergence() if origin else None]
    inside = condition("state limits", INSIDE, descent.level, levels.largest)
    return Statement(
        region=_region(levels, loop, descent.level, function, inner),
        implementation=shipped(program, error.rounding, box.box),
        conditions=[inside, *descent.conditions, *([near.condition] if near else [])],
        tolerated_error=descent.ladder[0].tolerated_error if descent.ladder else None,
        descent=descent,
        disturbance=Disturbance(
            process=loop.process_disturbance.tolist(),
            measurement=loop.measurement_noise.tolist(),
            tolerated_process=tolerated.half_widths.tolist(),
        ),
        program=program,
        claims=[*filter(None, claims), box, tolerated],
        origin=origin,
        tolerance=tolerance,
    )


def covering(statement: Statement, approach: Approach, cells: Subdivision) -> Statement:
    """With the starts, which the region test then accepts too. Premise: the subdivision is complete."""
    test = replace(approach.program.required_region_test(), box=approach.stored_box)
    claims = [claim for claim in statement.claims if not isinstance(claim, InRegion)]
    return replace(
        statement,
        program=replace(approach.program, region_test=test),
        claims=[*claims, approach.claim(cells), InRegion()],
        start=approach.record(cells),
    )


def _function(descent: Descent, budget: Budget) -> tuple[Function, MpcCost | None]:
    """What V may be called, and the claim that the name needs unless the route has made it."""
    if any(isinstance(claim, MpcCost) for claim in descent.claims):
        return "mpc_cost", None
    if not descent.levels.has_lqr_weight or descent.levels.cost.design.has_feedthrough:
        return "quadratic", None
    same = same_as_mpc(descent.levels, descent.level, budget)[0] if has_mpc_design(descent.levels) else None
    return "mpc_cost" if same else "input_limited_cost", same


def _tolerated(descent: Descent, budget: Budget) -> ToleratedDisturbance:
    """Successors stay `margin` below the level, so a further disturbance that raises V by less keeps them inside."""
    process, domain = descent.step.loop.process_disturbance, descent.levels.domain(descent.level)
    shape = process if process.any() else (domain.upper - domain.lower) / 2
    steepness, gradient = state_steepness(descent.levels.cost, domain, shape, budget)
    extra = Ball(shape) * (Tolerated.USED_MARGIN * descent.margin / steepness)
    return ToleratedDisturbance(half_widths=np.fmax(process, (extra + process).lower), gradient=gradient)
