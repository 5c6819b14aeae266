"""The shapes that the search may try."""

from dataclasses import dataclass
from itertools import pairwise

from nncodegen.arithmetic import number_format
from nncodegen.model import InputError, Problem
from nncodegen.training.record import Goals
from nncodegen.training.weights import Shape

MOST_NEURONS = 128
"""Unless the user allows more. Few proofs of a bare network finish beyond it."""
MOST_WEIGHTS = 6000
"""Each step of the fit factorises a square matrix of this size."""


@dataclass(frozen=True)
class Sizes:
    """The networks for this problem that the goals allow in this number format."""

    problem: Problem
    format: str
    goals: Goals

    @property
    def least(self) -> int:
        """No narrower layer can carry a linear law of full rank."""
        return min(self.problem.loop.states, self.problem.inputs)

    def _counts(self, hidden: Shape) -> tuple[int, int]:
        widths = (self.problem.loop.states, *hidden, self.problem.inputs)
        return sum(a * b for a, b in pairwise(widths)), sum(widths[1:])

    def flash(self, hidden: Shape) -> int:
        """Bytes of weights and biases. A fixed-point bias is as wide as its accumulator."""
        dtype, (weights, biases) = number_format(self.format).dtype, self._counts(hidden)
        return int(dtype.itemsize * (weights + biases * (1 if dtype.kind == "f" else 2)))

    def allows(self, hidden: Shape) -> bool:
        """Whether it can carry the linear law, can be fitted, and is within the goals for the size."""
        neurons, flash = self.goals.max_neurons, self.goals.max_flash
        return (
            min(hidden) >= self.least
            and sum(hidden) <= (neurons or MOST_NEURONS)
            and sum(self._counts(hidden)) <= MOST_WEIGHTS
            and (flash is None or self.flash(hidden) <= flash)
        )

    def shape(self, neurons: int, layers: int) -> Shape | None:
        """The largest allowed shape with at most this many neurons."""
        shapes = (
            tuple((count + i) // layers for i in range(layers))[::-1] for count in range(neurons, 0, -1)
        )
        return next(filter(self.allows, shapes), None)

    def check(self) -> None:
        """Raises `InputError` if no network can have the size that the goals ask for."""
        goals = self.goals
        hidden = goals.hidden or (self.least,)
        which = "that shape" if goals.hidden else "the smallest network for this plant"
        if min(hidden) < self.least:
            raise InputError("hidden", f"each layer needs at least {self.least} neurons to carry the LQR law")
        if (weights := sum(self._counts(hidden))) > MOST_WEIGHTS:
            advice = "export the samples and train elsewhere"
            raise InputError(
                "hidden", f"{weights:,} weights are more than the {MOST_WEIGHTS:,} that fit; {advice}"
            )
        if goals.max_neurons is not None and sum(hidden) > goals.max_neurons:
            raise InputError("max neurons", f"{which} has {sum(hidden)}")
        if goals.max_flash is not None and self.flash(hidden) > goals.max_flash:
            raise InputError("max flash", f"{which} takes {self.flash(hidden):,} bytes in {self.format}")
