"""The keys of the certificate of guarded code."""

from typing import Any

from nncodegen.model import Norm
from nncodegen.prove.guard.claim import Confirmed
from nncodegen.prove.reachability.memory_statement import summary
from nncodegen.prove.reachability.to_region import stated_start
from nncodegen.trusted.formats.certificate import GuardFigures, Implementation, Tracked
from nncodegen.trusted.program.control import Control
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.search.recording import padded

STEP_MARGIN = 1.001
"""A replay on another machine may count a few more windows."""


def guarded_keys(proved: Confirmed, norm: Norm, reason: str) -> dict[str, Any]:
    program, found, control = proved.program, proved.shown, Control(proved.program)
    problem, guard, tracking = program.controller.problem, control.guard, control.extension.tracking
    assert problem.start is not None
    box, errors = padded(found.errors[: problem.states]), padded(found.errors[problem.states :])
    arrival, final = int(STEP_MARGIN * found.arrival) + proved.claim.window, found.settling - found.arrival
    tracked = Tracked(
        reference_min=tracking.range[0].tolist(),
        reference_max=tracking.range[1].tolist(),
        reference_scale=control.reference_scale.tolist(),
        error=errors.tolist(),
        settling_steps=arrival + final,
        most_wait=0,
        estimate_error=None,
        contraction=proved.claim.stable.rate if proved.claim.stable else None,
        cells=0,
        warm_up=1,
    )
    return {
        "verdict": "exponentially_stable" if proved.claim.stable else "ultimately_bounded",
        "summary": summary(program, tracked, box),
        "start": stated_start(problem.start),
        "tracking": tracked,
        "tolerance": proved.tolerance,
        "guard": GuardFigures(
            rows=len(guard.alarm),
            terms=guard.terms,
            equilibria=guard.rests,
            patience=guard.patience,
            band=(guard.band * control.reference_scale).tolist(),
            arrival_steps=arrival,
            final_steps=final,
            reason=reason,
        ),
        "implementation": Implementation(
            format=program.format,
            rounding_error=float(
                padded(Ball(found.rounding).sum().upper if norm == "1" else found.rounding.max())
            ),
            ultimate_box=box.tolist(),
            state_scale=control.memory.measured_scale.tolist(),
            input_scale=program.input_scale.tolist(),
        ),
    }
