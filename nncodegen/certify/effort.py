"""Which method suits a plant of this size, and how much work it gets. All limits are counts."""

from nncodegen.model import Controller, Problem

MANY_STATES = 9
"""From here on, the branch and bound seldom settles a decrease."""
LONG_PLAN = 16
"""With this many planned inputs, the same holds for two states fewer."""
MOST_PLANNED_INPUTS = 48
MOST_LIFTED_UNKNOWNS = 450


def prefers_lifting(problem: Problem) -> bool:
    least = MANY_STATES - 2 * (problem.inputs * problem.horizon >= LONG_PLAN)
    return problem.states >= least and problem.input_set.is_box


def lifted_horizon(problem: Problem, horizon: int) -> int:
    """The longest horizon, up to this one, that the lifted proof takes."""
    return min(horizon, MOST_PLANNED_INPUTS // problem.inputs)


def lifted_unknowns(problem: Problem, neurons: int, horizon: int) -> int:
    return 1 + problem.states + neurons + problem.inputs * (2 + 4 * horizon)


def can_lift(controller: Controller, horizon: int) -> bool:
    problem = controller.problem
    small = lifted_unknowns(problem, sum(controller.network.hidden), horizon) <= MOST_LIFTED_UNKNOWNS
    return problem.input_set.is_box and small and horizon == lifted_horizon(problem, horizon)


def sampling_share(problem: Problem) -> float:
    """The part of a usual number of samples that is worth their QPs, whose cost grows with the plan."""
    return min(1.0, max(0.1, (MOST_PLANNED_INPUTS / (problem.inputs * problem.horizon)) ** 2))


def has_slow_solves(problem: Problem) -> bool:
    return sampling_share(problem) < 0.5


def cells(problem: Problem, count: float) -> float:
    """The part of this many cells that is worth spending where the lifted proof is the better hope."""
    if not prefers_lifting(problem):
        return count
    dearer = (
        max(1.0, problem.inputs * problem.horizon / MOST_PLANNED_INPUTS) ** 3
    )  # each cell, with a long plan
    return count / dearer / (5 if problem.states <= MANY_STATES + 1 else 20)
