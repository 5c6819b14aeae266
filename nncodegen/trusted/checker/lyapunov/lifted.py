"""The direct route by one matrix inequality. `rigorous.lifting` has the argument."""

from nncodegen.trusted.checker.facts import Fact, Facts
from nncodegen.trusted.checker.lyapunov.direct_route import conclusion, loop_of
from nncodegen.trusted.checker.lyapunov.function import Lyapunov
from nncodegen.trusted.formats.claims import DecreaseByLifting
from nncodegen.trusted.rejection import require
from nncodegen.trusted.rigorous.lifting import LiftedLoop, Multipliers, decrease_holds


def replay_decrease_by_lifting(claim: DecreaseByLifting, facts: Facts) -> Fact:
    """The claim's multipliers must make one matrix definite, so no cell is needed."""
    cost, step = facts[Lyapunov].cost, loop_of(claim, facts)
    loop = LiftedLoop(facts.controller, step.transition, step.generators, cost.W, cost.horizon)
    multipliers = Multipliers(claim.products, claim.now, claim.then, claim.young)
    holds = decrease_holds(loop, claim.level, claim.rate, claim.slack, multipliers)
    require(holds, "the multipliers do not prove the lifted inequality")
    return conclusion(claim)
