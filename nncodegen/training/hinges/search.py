"""What the designs for starts share: their goals, and the room for hinges."""

from nncodegen.model import InputError
from nncodegen.training.hinges.law import HingeLaw
from nncodegen.training.record import DEFAULT_DEGRADATION_FROM_STARTS
from nncodegen.training.search import A, Search
from nncodegen.training.sizes import Sizes

USUAL_NEURONS = 64
"""The most, unless the user allows more. Tuning and proving both slow down steeply beyond it."""


class HingeSearch(Search[A]):
    """A design of a `HingeLaw`."""

    default_degradation = DEFAULT_DEGRADATION_FROM_STARTS

    @classmethod
    def check(cls, sizes: Sizes) -> None:
        """Also refuses a goal for the error, and a later layer that cannot pass each input on."""
        goals, inputs = sizes.goals, sizes.problem.inputs
        if goals.max_error is not None:
            cause = "a design for [start] or with a memory keeps a margin to the limits, and so departs from the MPC"
            raise InputError("max error", f"{cause}; use --max-degradation")
        sizes.check()
        if goals.hidden and min(goals.hidden[1:], default=inputs) < inputs:
            raise InputError("hidden", f"each layer after the first needs at least {inputs} neurons")

    @property
    def layers(self) -> int:
        """One, unless the user gave more."""
        return len(self.goals.hidden) if self.goals.hidden else 1

    def room(self, law: HingeLaw) -> int:
        """How many more hinges the only layer of this law may get."""
        widest = self.goals.hidden or self.sizes.shape(self.goals.max_neurons or USUAL_NEURONS, 1)
        return max(0, widest[0] - law.neurons) // law.neurons_per_hinge if widest else 0
