"""What a gate costs where the reference changes in mid-move."""

import numpy as np

from nncodegen.mpc.ideal_loop import IdealLoop
from nncodegen.mpc.switching import against_mpc
from nncodegen.prove.methods import GOOD_MID_MOVE
from nncodegen.prove.reachability.memory_prover import opening_of
from nncodegen.prove.reachability.settings import MidMove
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.digits import percent
from nncodegen.verify.query import Budget


def too_dear(cost: float | None) -> str | None:
    """The reason for a guard, if this mean extra cost in mid-move is one."""
    if cost is None or cost <= GOOD_MID_MOVE:
        return None
    return f"the bare network costs {percent(cost)} more than the MPC where the reference changes in mid-move"


@np.errstate(all="ignore")
def slow_gate(program: Program | None, budget: Budget) -> str | None:
    """The same for a certified program."""
    if not (program and program.memory and program.memory.gate):
        return None
    loop, rng = IdealLoop(program.controller.problem), np.random.default_rng(0)
    _, changing = against_mpc(loop, MidMove.RUNS, rng, budget.proceed)
    if not (changing and changing.is_complete and changing.kept.any()):
        return None
    runs = changing.scenario.run(loop.law_of(program.controller), changing.steps, opening_of(program))
    return too_dear(float(changing.extra(runs).mean()))
