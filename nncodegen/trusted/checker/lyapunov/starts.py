"""What reachability adds to a region. It stands apart, so that a proof with no starts loads none of that method."""

from dataclasses import dataclass

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.checker.facts import Fact, require_same
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.rejection import Rejected, require, shaped
from nncodegen.trusted.rigorous.ball import Ball


@dataclass(frozen=True)
class Arrives(Fact):
    """`box` has two rows of deviations, and `tube` the two bounds on each step and each state or output."""

    loop: ClosedLoop
    box: Array
    tube: Ball
    cells: int

    @property
    def steps(self) -> int:
        """The most, until the region."""
        return self.tube.shape[1] - 1

    @property
    def sentence(self) -> str:
        return (
            f"From every start, the code keeps the limits and reaches the region within {self.steps} steps."
        )

    def require_stated(self, certificate: Certificate) -> None:
        stated = certificate.start
        if stated is None or stated.tube is None or stated.shortfall is not None:
            raise Rejected("it does not state that the starts are covered")
        require_same([stated.x_min, stated.x_max], self.loop.start, "start")
        require_same([stated.steps, stated.cells], [self.steps, self.cells], "start.steps or start.cells")
        lower, upper = shaped([stated.tube.lower, stated.tube.upper], *self.tube.shape)
        require((lower <= self.tube[0].lower) & (self.tube[1].upper <= upper), "start.tube is too narrow")
