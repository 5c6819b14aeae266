"""The stage between the controller and the routes: the code that ships, and its error on a given domain."""

from dataclasses import dataclass

import numpy as np

from nncodegen.arithmetic.lowering import lower_to
from nncodegen.arithmetic.rounding import InputErrors, input_errors, measured
from nncodegen.model import Array, Controller, Norm
from nncodegen.prove.lyapunov.settings import Relowering
from nncodegen.trusted.formats.claims import CodeError
from nncodegen.trusted.formats.witnesses import TreeProof
from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.number_formats import number_format
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.ball import Ball
from nncodegen.verify.query import Budget
from nncodegen.verify.search.domain import Domain


@dataclass(frozen=True)
class LoweredCode:
    """A program, and how far its inputs can be from the controller's on the domain that it was made for."""

    program: Program
    dropped_units: TreeProof | None
    errors: InputErrors

    def claim(self, norm: Norm) -> CodeError:
        """Of these errors, with the rounding measured in this norm."""
        rounding, total, proof = self.errors
        size = float(Ball(rounding).sum().upper if norm == "1" else rounding.max())
        return CodeError(
            norm=norm, rounding=size, input_error=total, dropped_units=self.dropped_units, proof=proof
        )

    def is_finer_than(self, other: "LoweredCode") -> bool:
        """Whether some input has clearly less rounding."""
        return bool((self.errors.rounding < Relowering.CLEARLY_FINER * other.errors.rounding).any())


@dataclass(frozen=True)
class Lowering:
    """A controller and its number format. Unless `widely`, fixed point spends no bits on states beyond the domain.

    The scales also hold the `visited` states, which are samples of the way from the starts.
    """

    controller: Controller
    format: str
    budget: Budget
    widely: bool = True
    visited: Array | None = None

    def on(self, domain: Domain) -> LoweredCode:
        """Raises `FormatError` if the format cannot hold the controller there."""
        budget, seen = self.budget.named(f"rounding in {self.format}"), measured(self.controller.loop, domain)
        program, dropped_units = lower_to(
            self.controller, number_format(self.format), seen, budget, self.widely, self.visited
        )
        errors = input_errors(program, domain, budget)
        if errors is None or not np.isfinite(errors.rounding).all():
            raise FormatError("its rounding has no finite bound")
        return LoweredCode(program, dropped_units, errors)
