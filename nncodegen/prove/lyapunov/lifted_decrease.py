"""The direct route's claim by one matrix inequality, on the largest level at which multipliers are found."""

from dataclasses import replace

import numpy as np

from nncodegen.model import Array
from nncodegen.mpc.cost import InputLimitedCost
from nncodegen.numerics.threads import one_thread
from nncodegen.prove.lyapunov.settings import LiftedProof
from nncodegen.prove.lyapunov.step import LoopStep
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.trusted.rigorous.lifting import Multipliers
from nncodegen.verify.query import Budget
from nncodegen.verify.search.lifted_inequality import LiftedInequality, easiest_rate
from nncodegen.verify.search.multipliers import Splitting

Proved = tuple[LiftedInequality, Multipliers]


def _attempt(
    claim: LiftedInequality, start: Array | None, budget: Budget
) -> tuple[Proved | None, Array | None]:
    """The proof, if one is found, and where the next attempt should start."""
    try:
        splitting = Splitting(claim, start)
        found = splitting.solve(
            LiftedProof.MOST_STEPS, budget.named(f"lifted decrease, level {claim.level:.4g}")
        )
    except np.linalg.LinAlgError:
        return None, start
    return ((claim, found), splitting.X) if found else (None, start)


def largest_lifted(
    step: LoopStep,
    cost: InputLimitedCost,
    top: float,
    floor: float,
    pivot: float,
    good_rate: float,
    budget: Budget,
) -> Proved | None:
    """A claim above `floor` whose line meets the diagonal at or below `pivot`, with multipliers that prove it.

    The level comes first. Only if `top` itself holds is `good_rate` tried as well.
    """

    def claim_at(level: float, rate: float) -> LiftedInequality:
        return step.lifted(cost, level, rate, float(((1 - Ball(rate)) * pivot).lower))

    claim = claim_at(top, easiest_rate(cost, step.generators, pivot))
    best, start, good, bad = None, None, floor, top
    with one_thread(), np.errstate(all="ignore"):  # threads would change the order of sums
        for attempt in range(LiftedProof.MOST_LEVELS):
            proved, start = _attempt(claim, start, budget)
            best, good, bad = (proved, claim.level, bad) if proved else (best, good, claim.level)
            if bad <= good * (LiftedProof.CLOSE if best else 2.0) or not budget.remaining:
                break
            claim = replace(claim, level=max(float(np.sqrt(good * bad)), bad / 2 ** (attempt + 1)))
        if best and good == top and good_rate < claim.rate:
            best = _attempt(claim_at(top, good_rate), start, budget)[0] or best
    return best
