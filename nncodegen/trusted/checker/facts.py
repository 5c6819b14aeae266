"""What the replays have established so far."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from nncodegen.model import Array, ClosedLoop
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.loop import Loop
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rejection import Rejected, require
from nncodegen.trusted.rigorous.affine import between
from nncodegen.trusted.rigorous.ball import Ball


@dataclass
class Nearest:
    """Upper bounds over some sets: on F (x − x_eq) for each state limit, and on the share of each joint limit."""

    states: Array
    joint: Array

    @staticmethod
    def of_nothing(loop: ClosedLoop) -> "Nearest":
        """The bounds of no sets, which any others raise."""
        return Nearest(np.full(len(loop.state_set.g), -np.inf), np.zeros(len(loop.joint_limits.g)))

    def add_states(self, bounds: Array) -> None:
        """A row for each set. Columns past the limits are ignored."""
        self.states = np.maximum(self.states, bounds[:, : len(self.states)].max(axis=0))

    def add_joint(self, shares: Array) -> None:
        """The same for the joint limits."""
        self.joint = np.maximum(self.joint, shares[:, : len(self.joint)].max(axis=0))


@dataclass(frozen=True)
class Fact(ABC):
    """The conclusion of one claim. `nearest` is given where it is that some runs keep the limits."""

    nearest: Nearest | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def sentence(self) -> str:
        """In plain words, with every bound rounded outward."""

    def require_stated(self, certificate: Certificate) -> None:  # noqa: B027
        """Rejects a certificate whose figures on this matter say more than the fact, or something else."""

    def limits_reached(self, facts: "Facts") -> Nearest | None:
        """How near the limits come the runs that this fact covers."""
        return self.nearest


@dataclass(frozen=True)
class CodeKnown(Fact):
    """The code and the plant whose sets the later claims follow."""

    loop: Loop

    @property
    def sentence(self) -> str:
        return "The code cannot overflow, and keeps the limits of the inputs."

    def limits_reached(self, facts: "Facts") -> Nearest:
        """The later claims count from step 1. Step 0 is any state that the code's test of the starts accepts."""
        plant, own = self.loop.plant, self.nearest or Nearest.of_nothing(self.loop.plant)
        first = (Ball(plant.state_set.F) @ (between(*self.loop.starts) - plant.x_eq)).upper
        return Nearest(np.maximum(own.states, first), own.joint)


Kind = TypeVar("Kind", bound=Fact)


class Facts:
    """At most one fact of each class, so that all claims speak of the same V, the same code and the same region."""

    def __init__(self, program: Program) -> None:
        self.program, self.controller = program, program.controller
        self.loop, self.design = self.controller.loop, self.controller.problem.design
        self._known: dict[type[Fact], Fact] = {}
        self.replayed: set[type] = set()
        """The classes of the claims. By these, a fact can be asked for without loading its replay."""

    def add(self, fact: Fact) -> None:
        """Rejects a second fact of one class."""
        require(type(fact) not in self._known, "the proof makes such a claim twice")
        self._known[type(fact)] = fact

    def get(self, kind: type[Kind]) -> Kind | None:
        """The fact of this class or of a subclass, if there is one."""
        return next((fact for fact in self if isinstance(fact, kind)), None)

    def __getitem__(self, kind: type[Kind]) -> Kind:
        if (found := self.get(kind)) is None:
            raise Rejected(f"it rests on a claim that the proof has not made ({kind.__name__})")
        return found

    def __iter__(self) -> Iterator[Fact]:
        return iter(self._known.values())


def require_same(stated: Any, proved: Any, key: str) -> None:
    """Rejects a certificate whose `key` is not exactly what is proved."""
    require(np.array_equal(stated, proved), f"{key} is not the one that the proof is of")


def present(tree: TreeProof | None) -> TreeProof:
    """Rejects a proof that lacks a tree which this bound needs."""
    if tree is None:
        raise Rejected("the proof has no tree for this bound")
    return tree
