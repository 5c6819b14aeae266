"""Which method suits a plant of this size, and how much work it gets. All limits are counts."""

from nncodegen.model import Controller, MpcDesign

MANY_STATES = 9
"""From here on, the branch and bound seldom settles a decrease."""
LONG_PLAN = 16
"""With this many planned inputs, the same holds for two states fewer."""
MOST_PLANNED_INPUTS = 48
MOST_LIFTED_UNKNOWNS = 450
FEWER_CELLS = (5, 20)
"""Beside the lifted proof, the search gets its cells divided by the first, or with still more states the second."""
LEAST_SAMPLING, SLOW_SAMPLING = 0.1, 0.5
"""Shares of the usual samples: the least that is drawn, and that below which the QPs count as slow."""


def prefers_lifting(design: MpcDesign) -> bool:
    """Whether the lifted proof is a better hope than the branch and bound."""
    least = MANY_STATES - 2 * (design.inputs * design.horizon >= LONG_PLAN)
    return design.states >= least and design.input_set.is_box


def lifted_horizon(design: MpcDesign, horizon: int) -> int:
    """The longest horizon, up to this one, that the lifted proof takes."""
    return min(horizon, MOST_PLANNED_INPUTS // design.inputs)


def lifted_unknowns(design: MpcDesign, neurons: int, horizon: int) -> int:
    """The size of the lifted proof's matrix."""
    return 1 + design.states + neurons + design.inputs * (2 + 4 * horizon)


def can_lift(controller: Controller, horizon: int) -> bool:
    """Whether the lifted proof takes this controller at this horizon."""
    design = controller.problem.design
    small = lifted_unknowns(design, sum(controller.network.hidden), horizon) <= MOST_LIFTED_UNKNOWNS
    return design.input_set.is_box and small and horizon == lifted_horizon(design, horizon)


def sampling_share(design: MpcDesign) -> float:
    """The part of a usual number of samples that is worth their QPs, whose cost grows with the plan."""
    return min(1.0, max(LEAST_SAMPLING, (MOST_PLANNED_INPUTS / (design.inputs * design.horizon)) ** 2))


def has_slow_solves(design: MpcDesign) -> bool:
    """Whether the plan is so long that its QPs limit the sampling."""
    return sampling_share(design) < SLOW_SAMPLING


def cells(design: MpcDesign, count: float) -> float:
    """The part of this many cells that is worth spending where the lifted proof is the better hope."""
    if not prefers_lifting(design):
        return count
    dearer = (
        max(1.0, design.inputs * design.horizon / MOST_PLANNED_INPUTS) ** 3
    )  # each cell, with a long plan
    return count / dearer / FEWER_CELLS[design.states > MANY_STATES + 1]
