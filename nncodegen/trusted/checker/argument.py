"""Replays each claim in turn."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from nncodegen.trusted.checker.control_code import replay_control_code
from nncodegen.trusted.checker.facts import Fact, Facts
from nncodegen.trusted.checker.guard.code import replay_guard
from nncodegen.trusted.checker.lyapunov.code_error import replay_code_error
from nncodegen.trusted.checker.lyapunov.contraction import (
    replay_contraction_by_lipschitz,
    replay_contraction_by_slopes,
    replay_contraction_by_steps,
    replay_convergence,
)
from nncodegen.trusted.checker.lyapunov.descent import replay_tolerated_disturbance
from nncodegen.trusted.checker.lyapunov.direct_route import (
    replay_decrease_by_cells,
    replay_decrease_by_lifting,
)
from nncodegen.trusted.checker.lyapunov.error_route import replay_error_ladder, replay_mpc_decrease
from nncodegen.trusted.checker.lyapunov.final_box import replay_final_box
from nncodegen.trusted.checker.lyapunov.function import replay_lyapunov_function
from nncodegen.trusted.checker.lyapunov.joint_limits import replay_joint_limits
from nncodegen.trusted.checker.lyapunov.membership import replay_in_region
from nncodegen.trusted.checker.lyapunov.mpc_cost import replay_mpc_cost
from nncodegen.trusted.checker.lyapunov.region import replay_inner_ellipsoid, replay_within_limits
from nncodegen.trusted.checker.reachability.gain_margin import replay_gain_from_starts, replay_gain_on_region
from nncodegen.trusted.checker.reachability.settling import replay_equilibria_stable, replay_settling
from nncodegen.trusted.checker.reachability.step_code import replay_set_point_stable, replay_step_code
from nncodegen.trusted.checker.reachability.to_region import replay_starts_arrive
from nncodegen.trusted.checker.reachability.to_terminal_set import (
    replay_ball_invariant,
    replay_basin,
    replay_estimate_bounded,
    replay_starts_reach,
    replay_switches_reach,
    replay_terminal_set,
)
from nncodegen.trusted.checker.verdict import method_of
from nncodegen.trusted.formats.claims import (
    Claim,
    CodeError,
    ContractionByLipschitz,
    ContractionBySlopes,
    ContractionBySteps,
    Convergence,
    DecreaseByCells,
    DecreaseByLifting,
    ErrorLadder,
    FinalBox,
    GainFromStarts,
    GainOnRegion,
    InnerEllipsoid,
    InRegion,
    JointLimits,
    LyapunovFunction,
    MpcCost,
    MpcDecrease,
    StartsArrive,
    ToleratedDisturbance,
    WithinLimits,
)
from nncodegen.trusted.formats.guard_claim import GuardHolds
from nncodegen.trusted.formats.reach_claims import (
    BallInvariant,
    BasinReaches,
    ControlCode,
    EquilibriaStable,
    EstimateBounded,
    SetPointStable,
    Settling,
    StartsReach,
    StepCode,
    SwitchesReach,
    TerminalSetReturns,
)
from nncodegen.trusted.rejection import at, require

REPLAYS: dict[type, tuple[str, Callable[[Any, Facts], Fact]]] = {
    LyapunovFunction: ("region", replay_lyapunov_function),
    WithinLimits: ("state limits", replay_within_limits),
    InnerEllipsoid: ("inner ellipsoid", replay_inner_ellipsoid),
    CodeError: ("the {format} code", replay_code_error),
    InRegion: ("{name}_in_region", replay_in_region),
    MpcCost: ("cost of the MPC", replay_mpc_cost),
    MpcDecrease: ("error route: decrease of the MPC's cost", replay_mpc_decrease),
    ErrorLadder: ("error route", replay_error_ladder),
    DecreaseByCells: ("direct route", replay_decrease_by_cells),
    DecreaseByLifting: ("direct route", replay_decrease_by_lifting),
    ContractionBySteps: ("near the set point", replay_contraction_by_steps),
    ContractionBySlopes: ("near the set point", replay_contraction_by_slopes),
    ContractionByLipschitz: ("near the set point", replay_contraction_by_lipschitz),
    Convergence: ("near the set point", replay_convergence),
    FinalBox: ("final box", replay_final_box),
    ToleratedDisturbance: ("tolerated disturbance", replay_tolerated_disturbance),
    JointLimits: ("output limits", replay_joint_limits),
    StartsArrive: ("starts", replay_starts_arrive),
    ControlCode: ("the {format} code", replay_control_code),
    StepCode: ("the {format} code", replay_step_code),
    EstimateBounded: ("observer", replay_estimate_bounded),
    TerminalSetReturns: ("terminal set", replay_terminal_set),
    BallInvariant: ("terminal set", replay_ball_invariant),
    BasinReaches: ("basin", replay_basin),
    StartsReach: ("starts", replay_starts_reach),
    SwitchesReach: ("changes of the reference", replay_switches_reach),
    Settling: ("final box", replay_settling),
    EquilibriaStable: ("at the equilibria", replay_equilibria_stable),
    SetPointStable: ("near the set point", replay_set_point_stable),
    GuardHolds: ("the guard of the {format} code", replay_guard),
    GainFromStarts: ("gain margin", lambda claim, facts: replay_gain_from_starts(claim, facts, _replay_each)),
    GainOnRegion: ("gain margin", lambda claim, facts: replay_gain_on_region(claim, facts, _replay_each)),
}
"""For each kind of claim: the place that a failure names, and the replay."""


def _replay_each(claims: Sequence[Claim], facts: Facts) -> Iterator[str]:
    for claim in claims:
        place, replay_claim = REPLAYS[type(claim)]
        with at(place.format(format=facts.program.format, name=facts.controller.problem.name)):
            facts.add(fact := replay_claim(claim, facts))
        yield fact.sentence


def replay(claims: list[Claim], facts: Facts) -> Iterator[str]:
    """Yields each claim in words once it is proved. Raises `Rejected` at the first that is not.

    The claims about a region hold for A and B alone, so no other problem may use them.
    Premise: the program has passed `require_shapes`.
    """
    for claim in claims:
        require(
            isinstance(claim, method_of(facts.program).claims),
            f"{claim.kind}: it is for another kind of controller or plant",
        )
    yield from _replay_each(claims, facts)
