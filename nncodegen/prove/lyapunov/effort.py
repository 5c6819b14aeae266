"""Which method suits a plant of this size, and how much work it gets. All limits are counts."""

from nncodegen.model import Controller, MpcDesign
from nncodegen.prove.lyapunov.settings import Sizes


def prefers_lifting(design: MpcDesign) -> bool:
    """Whether the lifted proof is a better hope than the branch and bound."""
    least = Sizes.MANY_STATES - 2 * (design.inputs * design.horizon >= Sizes.LONG_PLAN)
    return design.states >= least and design.input_set.is_box


def lifted_horizon(design: MpcDesign, horizon: int) -> int:
    """The longest horizon, up to this one, that the lifted proof takes."""
    return min(horizon, Sizes.MOST_PLANNED_INPUTS // design.inputs)


def lifted_unknowns(design: MpcDesign, neurons: int, horizon: int) -> int:
    """The size of the lifted proof's matrix."""
    return 1 + design.states + neurons + design.inputs * (2 + 4 * horizon)


def can_lift(controller: Controller, horizon: int) -> bool:
    """Whether the lifted proof takes this controller at this horizon."""
    design = controller.problem.design
    small = lifted_unknowns(design, sum(controller.network.hidden), horizon) <= Sizes.MOST_LIFTED_UNKNOWNS
    return design.input_set.is_box and small and horizon == lifted_horizon(design, horizon)


def sampling_share(design: MpcDesign) -> float:
    """The part of a usual number of samples that is worth their QPs, whose cost grows with the plan."""
    return min(
        1.0, max(Sizes.LEAST_SAMPLING, (Sizes.MOST_PLANNED_INPUTS / (design.inputs * design.horizon)) ** 2)
    )


def has_slow_solves(design: MpcDesign) -> bool:
    """Whether the plan is so long that its QPs limit the sampling."""
    return sampling_share(design) < Sizes.SLOW_SAMPLING


def cells(design: MpcDesign, count: float) -> float:
    """The part of this many cells that is worth spending where the lifted proof is the better hope."""
    if not prefers_lifting(design):
        return count
    # Each cell is dearer with a long plan.
    dearer = max(1.0, design.inputs * design.horizon / Sizes.MOST_PLANNED_INPUTS) ** 3
    return count / dearer / Sizes.FEWER_CELLS[design.states > Sizes.MANY_STATES + 1]
