"""The certificate in plain words."""

from decimal import ROUND_FLOOR, Context

from nncodegen.certify.certificate import CrossCheck, Failure, Region, Verdict
from nncodegen.certify.loop import Setback
from nncodegen.model import Problem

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


def failure_of(setback: Setback, out_of_time: bool) -> Failure:
    name = setback.condition.name
    reason, advice = _REASONS[name], _ADVICE[name]
    if not setback.refuted:
        cause = "the time limit ran out" if out_of_time else "the search reached its limit of effort"
        reason = f"{cause} before the {name} condition was proved or refuted"
        advice = ["Use a smaller network or a shorter horizon."]
        if out_of_time or name == "worst-case error":  # every other step has a fixed limit of effort
            advice.insert(0, "Allow more time with --time-limit.")
        else:
            advice.append(
                "If the network was trained elsewhere, let `build` design one, which is easier to prove."
            )
    held = setback.condition
    return Failure(
        condition=name,
        reason=reason,
        level=setback.level,
        margin=held.margin,
        witness=held.witness,
        advice=advice,
    )


def _rounded_down(level: float) -> str:
    """Four digits that never overstate the level."""
    return f"{float(Context(prec=4, rounding=ROUND_FLOOR).create_decimal(level)):.4g}"


def summary(verdict: Verdict, region: Region, format: str, problem: Problem, failure: Failure | None) -> str:
    if verdict == "not_certified":
        return f"Not certified: {failure.reason}." if failure else "Not certified."
    level = _rounded_down(region.level)
    start = f"From every state with V(x) ≤ {level}, the loop stays within the state and input limits"
    code = f"the {format} code{', with the stated disturbances,' if problem.is_disturbed else ''}"
    if verdict == "exponentially_stable":
        text = f"{start} and converges to the set point exponentially; {code} settles in the final box."
    else:
        text = f"{start}, and {code} settles in the final box. Convergence to the set point is not proved"
        text += f": {failure.reason}." if failure else "."
    if verdict == "exponentially_stable" and failure:
        text += f" The state limits allow a level of {region.largest_level:.4g}, but there {failure.reason}."
    if problem.nonlinear:
        text += " The proof covers the linear model alone, not the nonlinear plant that it approximates."
    return text


def assumptions(problem: Problem) -> list[str]:
    plant = "The plant is exactly x⁺ − x_eq = A (x − x_eq) + B (u − u_eq)"
    if problem.process_disturbance.any():
        plant += " plus the stated process disturbance"
    if problem.nonlinear:
        plant += " (the nonlinear model's linearisation at the set point)"
    noise = "to within the stated noise" if problem.measurement_noise.any() else "exactly"
    return [
        f"{plant}, with the discrete-time matrices as double-precision numbers.",
        f"The whole state is measured {noise} at every step, and the input acts in that same step.",
        "The state starts in the certified region.",
        "The verdict is about the controller in real arithmetic. The final box is about the generated code.",
        "The target's compiler and arithmetic follow the C standard, and IEEE 754 with rounding to nearest for "
        "floating point. The generated self-test checks known answers at boot.",
        "The verifier is correct, or else the small checker that `nncodegen check` runs on the stored proof. Both "
        "bound their own rounding in IEEE 754 doubles.",
    ]


def _without_witness(name: str, reason: str, level: float, advice: list[str]) -> Failure:
    return Failure(condition=name, reason=reason, level=level, margin=None, witness=None, advice=advice)


def too_coarse(level: float, format: str, refusal: str | None, working: str | None) -> Failure:
    reason = (
        f"{format} cannot hold this controller ({refusal})"
        if refusal
        else f"{format} is too coarse for this loop"
    )
    advice = (
        f"Use --format {working}, which is certified." if working else "Train a network with smaller weights."
    )
    return _without_witness(
        "rounding", reason + (f"; {working} is certified" if working else ""), level, [advice]
    )


def too_disturbed(level: float) -> Failure:
    advice = "Certify with no [disturbance] table: the certificate then gives the process disturbance it tolerates."
    return _without_witness(
        "disturbance",
        "the undisturbed loop is certified, but the disturbances are too large",
        level,
        [advice],
    )


def disagreement(level: float, check: CrossCheck) -> Failure:
    reason = f"SCIP's bracket on the worst-case error, from {check.bracket.lower:.6g}, does not overlap the search's"
    return _without_witness(
        "cross-check", reason, level, ["Report this as a bug, with the problem and the network."]
    )
