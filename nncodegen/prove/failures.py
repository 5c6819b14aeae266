"""Why reachability or a guard gives no proof."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from nncodegen.model import Array, Problem
from nncodegen.model.named_limits import named_limits
from nncodegen.trusted.formats.certificate import Failure, StartCause
from nncodegen.trusted.program.errors import FormatError

DESIGN = "Leave out --network, and `build` designs one."
CHECK_NETWORK = "Check the order, signs and units of the network's inputs: {}."


@dataclass(eq=False)
class UnprovedError(Exception):
    """`cause` and `trajectory` are given where the starts are at fault. Their box is covered up to `scale`."""

    condition: str
    reason: str
    advice: list[str]
    witness: Array | None = None
    cause: StartCause | None = None
    trajectory: Array | None = None
    scale: float = 0.0
    open_starts: Array | None = None

    @property
    def failure(self) -> Failure:
        """As the certificate states it."""
        witness = None if self.witness is None else self.witness.tolist()
        return Failure(
            condition=self.condition,
            reason=self.reason,
            level=0.0,
            margin=None,
            witness=witness,
            advice=self.advice,
        )


def too_coarse(format: str, cause: str) -> UnprovedError:
    """For a number format that cannot hold the controller."""
    return UnprovedError(
        "rounding",
        f"{format} cannot hold this controller ({cause})",
        ["Use a longer word, or floating point."],
    )


@contextmanager
def fitting(format: str) -> Iterator[None]:
    """Refuses a controller that this number format cannot hold."""
    try:
        yield
    except FormatError as error:
        raise too_coarse(format, str(error)) from None


def out_of_time() -> UnprovedError:
    """For a proof that the time limit ended."""
    return UnprovedError(
        "time limit", "the time limit ran out. Nothing was refuted", ["Give a longer --time-limit."]
    )


def limit_name(problem: Problem, row: int) -> str:
    """Of a row of the state limits and then the joint ones."""
    if (place := row - len(problem.plant.state_set.g)) >= 0:
        return f"the limit of {problem.joint_names[place] if problem.joint_names else 'an output'}"
    return f"the limit of {named_limits(problem)[row].name}"
