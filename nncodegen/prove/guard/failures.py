"""Why a problem gets no guard, and what to try."""

from dataclasses import replace

from nncodegen.completion.limits import ranges_in_words
from nncodegen.model import Problem
from nncodegen.model.words import listed
from nncodegen.prove.failures import UnprovedError
from nncodegen.prove.guard.futures import NoRestError
from nncodegen.prove.outcome import covered_part
from nncodegen.trusted.guarding.claim import UNMET


def with_part(fault: UnprovedError, problem: Problem, scale: float) -> UnprovedError:
    """With the part of the starts that the plans do cover."""
    if not scale or problem.internal_states:
        return fault
    box = covered_part(problem, scale)
    ranges = ranges_in_words(problem.state_names, box, box[0] <= box[1])
    return replace(
        fault, scale=scale, advice=[f"The guard covers {scale:.0%} of the box: {ranges}.", *fault.advice]
    )


def uncovered(problem: Problem, scale: float) -> UnprovedError:
    """For starts that no plan covers, although none is shown to be lost."""
    reason = (
        "no first plan of the guard is safe from every start. No start was found that is lost to every controller, so "
        "the limit may be this guard's alone"
    )
    smaller = "range of references" if problem.internal_states else "box of starts"
    advice = [f"Make the {smaller} smaller, or state smaller disturbances."]
    return with_part(UnprovedError("starts", reason, advice, cause="margin"), problem, scale)


def no_rest(problem: Problem, format: str, fault: NoRestError) -> UnprovedError:
    """For a loop whose equilibria are not safe even under the plain plan."""
    tracking = problem.extension.tracking
    causes = {
        "the disturbances": problem.is_disturbed or tracking.noise.any() or tracking.offset.any(),
        "the offsets": tracking.sensor_offset.any(),
        "the measured disturbances": tracking.measured,
        "the vertices": problem.vertices is not None,
        "the references": tracking.references,
        f"the rounding of {format}": True,
    }
    reason = f"at rest under the guard's law, {listed(causes)} may take {fault.usage:.0%} of a limit "
    reason += "or of a word's range"
    advice = [
        "State smaller disturbances or a smaller range of references, widen the limits, or use a longer word."
    ]
    if tracking.measured:
        advice.insert(
            0, "A measured disturbance takes less if its max_change is smaller, or mpc.Rdu is larger."
        )
    return UnprovedError("final box", reason, advice)


def unconfirmed(format: str, cause: str) -> UnprovedError:
    """For a guard that was built, and whose claim does not hold in this format."""
    advice = ["Use a longer word, or keep the references further from the limits."]
    if cause.startswith(UNMET):
        reason = f"at rest, the disturbances and the rounding of {format} may still break a soft limit"
        return UnprovedError(
            "final box", reason, ["Widen the soft limits, or state smaller disturbances.", *advice]
        )
    return UnprovedError("guard", f"its {format} code is not confirmed ({cause})", advice)
