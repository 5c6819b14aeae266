"""States, ranges and limits in the user's names and units, and advice that every method gives."""

import numpy as np

from nncodegen.model import Array, Problem
from nncodegen.model.named_limits import named_limits
from nncodegen.trusted.rigorous.digits import digits_to_tell, exactly, range_text

MORE_TIME = "Allow more time with --time-limit."
DESIGN_AGAIN_FOR_STARTS = (
    "Design again with another --seed, or with a larger --max-degradation or --max-neurons."
)
DIGITS = 6
"""Of a number's distance from the set point, in a message."""


def _with_unit(text: str, unit: str) -> str:
    return f"{text} {unit}" if unit else text


def beside(value: float, origin: float) -> str:
    """With the digits that show its distance from the origin."""
    return f"{value + 0.0:.{min(digits_to_tell(value, origin, DIGITS), 15)}g}"


def state(problem: Problem, x: Array) -> str:
    """A state, with the name and the unit of each entry."""
    entries = zip(problem.state_names, map(beside, x, problem.plant.x_eq), problem.state_units, strict=True)
    return f"({', '.join(_with_unit(f'{name} = {value}', unit) for name, value, unit in entries)})"


def ranges(problem: Problem, box: Array) -> str:
    """Each state's range, rounded inward. States that are fixed at their set point are named together."""

    resting = (box == problem.plant.x_eq).all(axis=0)
    entries = zip(problem.state_names, *box, problem.state_units, resting, strict=True)
    parts = [
        f"{name} {range_text(lower, upper, True, unit)}"
        for name, lower, upper, unit, rests in entries
        if not rests
    ]
    return ", ".join(
        parts + ([f"{'the other' if parts else 'all'} states at the set point"] if resting.any() else [])
    )


def broken_limit(problem: Problem, row: int, x: Array, u: Array) -> str:
    """One row of the state limits and then the joint ones, by the name of its state or output, with its value."""
    if (place := row - len(problem.loop.state_set.g)) >= 0:
        limits, names = problem.loop.joint_limits, problem.joint_names
        excess = limits.F[place] @ np.append(x, u) - limits.g[place]
        return f"{names[place] if names else 'an output'} is {excess:.8g} past its limit"
    limit = named_limits(problem)[row]
    value, side = limit.sign * problem.loop.state_set.F[row] @ x, "above" if limit.sign > 0 else "below"
    return _with_unit(
        f"{limit.name} is {beside(value, limit.bound)}, {side} {exactly(limit.bound)}", limit.unit
    )
