"""The verdict and the failures of the Lyapunov argument, in plain words."""

import numpy as np

from nncodegen.model import Problem
from nncodegen.prove.lyapunov.route import FailedCondition
from nncodegen.prove.wording import MORE_TIME, ranges
from nncodegen.trusted.formats.certificate import CrossCheck, Failure, Region, Verdict
from nncodegen.trusted.rigorous.digits import downward

_REASONS = {
    "state limits inactive": "the MPC's plan meets a state limit or its terminal set",
    "decrease": "the MPC's own cost is not shown to fall",
    "worst-case error": "the network is farther from the MPC than the MPC's decrease tolerates",
    "direct decrease": "the cost does not fall along the network's loop",
    "contraction": "the loop does not contract near the set point",
}
_ADVICE = {
    "state limits inactive": ["Lengthen the horizon or widen the state limits."],
    "decrease": ["Lengthen the horizon.", "Weigh every state in Q."],
    "worst-case error": ["Train again with samples around the witness state.", "Use a larger network."],
    "direct decrease": [
        "Train again with samples around the witness state.",
        "Compare the network with the MPC there: `nncodegen bound error` gives the worst state.",
        "Check that the network's inputs and outputs have the order, sign and units of the problem file.",
    ],
    "contraction": [
        "Train again with more samples near the set point, so that the network's slope there is the LQR gain.",
        "Check that the network's inputs and outputs have the order, sign and units of the problem file.",
    ],
}


_DESIGN_AGAIN = "Design again with another --seed, or with a --max-error that asks for a closer fit."
_IN_DEVIATIONS = "Give setpoint.x alone, or write the problem in deviations from the set point."


def _advice(name: str, designed: bool) -> list[str]:
    """A network that was designed here has the right order, signs and units, and has seen the witness."""
    about_network = name in ("worst-case error", "direct decrease", "contraction")
    return [_DESIGN_AGAIN] if designed and about_network else _ADVICE[name]


def failure_of(failed: FailedCondition, designed: bool) -> Failure:
    """For a proof that had all the time that it wanted."""
    held, name = failed.condition, failed.condition.name
    reason, advice = _REASONS[name], _advice(name, designed)
    if not failed.refuted:
        reason = f"the search reached its limit of effort before the {name} condition was proved or refuted"
        advice = ["Use a smaller network or a shorter horizon."]
        if name == "worst-case error":  # every other step has a fixed limit of effort
            advice.insert(0, MORE_TIME)
        elif not designed:
            advice.append("Leave out --network: `build` then designs one, which is easier to prove.")
    elif name == "direct decrease" and held.value is not None and held.value < 1:
        reason = "the cost falls too slowly along the network's loop for a proof"
    return Failure(
        condition=name,
        reason=reason,
        level=failed.level,
        margin=held.margin,
        witness=held.witness,
        advice=advice,
    )


def out_of_time(level: float, unsettled: FailedCondition | None) -> Failure:
    """What was refuted on the way says nothing of the levels and the routes that were never tried."""
    name = unsettled.condition.name if unsettled else "time limit"
    return _without_witness(name, "the time limit ran out before the proof was finished", level, [MORE_TIME])


def summary(verdict: Verdict, region: Region, format: str, problem: Problem, failure: Failure | None) -> str:
    """What is proved, from where, and why no more is."""
    if verdict == "not_certified":
        return f"Not certified: {failure.reason}." if failure else "Not certified."
    code = f"the {format} code{', with the stated disturbances,' if problem.loop.is_disturbed else ''}"
    region_text = f"V(x) ≤ {downward(region.level, 4)}"
    if problem.loop.start is not None:
        text = f"From every start with {ranges(problem, problem.loop.start)}, {code} keeps every limit and "
        text += f"settles in the final box. It reaches the region {region_text}"
        converges = ", where the loop converges to the set point exponentially."
    else:
        alone = ranges(problem, np.array(region.axis_ranges))
        text = f"Certified for {alone}{', each with the others at the set point' if problem.states > 1 else ''}. "
        text += f"From every state with {region_text}, the loop stays within the state and input limits"
        converges = f" and converges to the set point exponentially; {code} settles in the final box."
        text += f", and {code} settles in the final box" if verdict != "exponentially_stable" else ""
    if verdict == "exponentially_stable":
        text += converges
    else:
        text += ". Convergence to the set point is not proved" + (f": {failure.reason}." if failure else ".")
    if verdict == "exponentially_stable" and failure:
        text += f" The state limits allow a level of {downward(region.largest_level, 4)}, but there {failure.reason}."
    if names := " and ".join(problem.user_states.names):
        text += f" With no weight and no limit, {names} may drift, and the certificate's figures are of the others."
    if problem.nonlinear:
        text += " The proof covers the linear model alone, not the nonlinear plant that it approximates."
        text += " Each parameter is taken at the middle of its range." if problem.nonlinear.ranges else ""
    return text


def _without_witness(name: str, reason: str, level: float, advice: list[str]) -> Failure:
    return Failure(condition=name, reason=reason, level=level, margin=None, witness=None, advice=advice)


def too_coarse(
    level: float, format: str, refusal: str | None, working: str | None, designed: bool
) -> Failure:
    """For a format that fails. `working` is one that is certified, if any was found."""
    reason = (
        f"{format} cannot hold this controller ({refusal})"
        if refusal
        else f"{format} is too coarse for this loop"
    )
    otherwise = "Write the problem in deviations from the set point, and in units of like size."
    if not designed:
        otherwise = "Train a network with smaller weights."
    advice = f"Use --format {working}, which is certified." if working else otherwise
    return _without_witness(
        "rounding", reason + (f"; {working} is certified" if working else ""), level, [advice]
    )


def joint_limit_unproved(level: float) -> Failure:
    """For a region on which V falls, and an output may break its limit."""
    reason = "with its rounding and any noise, the code is not shown to keep the limit of an output with a feedthrough"
    return _without_witness(
        "output limits", reason, level, ["Use a longer word or floating point, or widen that limit."]
    )


def no_target(level: float) -> Failure:
    """For a region in which no ellipsoid is proved."""
    reason = "the region is too flat for an ellipsoid to be proved inside it, which the starts must reach"
    return _without_witness("starts", reason, level, ["Write the problem in units of like size."])


def too_disturbed(level: float) -> Failure:
    """For a loop that is certified only without its disturbances."""
    advice = "Certify with no [disturbance] table: the certificate then gives the process disturbance it tolerates."
    return _without_witness(
        "disturbance",
        "the undisturbed loop is certified, but the disturbances are too large",
        level,
        [advice],
    )


def not_at_rest(level: float) -> Failure:
    """For a loop that the set point's residual alone keeps from a region."""
    reason = "the set point is not quite an equilibrium, and this loop is too slow to hold what is left"
    return _without_witness("set point", reason, level, [_IN_DEVIATIONS])


def off_the_set_point(level: float) -> Failure:
    """For a loop that contracts, and that this residual keeps from the set point."""
    reason = "the set point is not quite an equilibrium, so the loop may rest beside it"
    return _without_witness("set point", reason, level, [_IN_DEVIATIONS])


def disagreement(level: float, check: CrossCheck) -> Failure:
    """For two engines whose brackets do not overlap."""
    reason = f"SCIP's bracket on the worst-case error, from {check.bracket.lower:.6g}, does not overlap the search's"
    return _without_witness(
        "cross-check", reason, level, ["Report this as a bug, with the problem and the network."]
    )
