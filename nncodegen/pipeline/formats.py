"""The user's choice of number format, which may be left to a search."""

from collections.abc import Sequence

import numpy as np

from nncodegen.arithmetic import number_format
from nncodegen.certify import Proof, certify
from nncodegen.certify.word_length import shortest_word
from nncodegen.model import Array, Controller, InputError
from nncodegen.pipeline.arguments import blaming
from nncodegen.verify.query import Budget, Norm

SHORTEST = "shortest"

FinalBox = float | str | Sequence[float]
"""Half-widths: one for all states, or one for each. Text has commas between them."""


def check_format(format: str, final_box: FinalBox | None) -> None:
    if format != SHORTEST:
        number_format(format)
    if format == SHORTEST and final_box is None:
        raise InputError("format", "the search for the shortest word needs --final-box")
    if format != SHORTEST and final_box is not None:
        raise InputError("final box", "it is the goal of a search, and needs --format shortest")


def _half_widths(final_box: FinalBox, states: int) -> Array:
    try:
        widths = np.atleast_1d(
            np.array(final_box.split(",") if isinstance(final_box, str) else final_box, float)
        )
    except (TypeError, ValueError):
        raise InputError("final box", f"{final_box!r} is not a list of numbers") from None
    if widths.shape not in ((1,), (states,)):
        raise InputError("final box", f"it needs one half-width, or one for each of the {states} states")
    if not (widths > 0).all():
        raise InputError("final box", f"half-widths must be positive, not {final_box}")
    return widths


def prove_in(
    source: object,
    controller: Controller,
    format: str,
    final_box: FinalBox | None,
    norm: Norm,
    budget: Budget,
    cross_check: bool,
    designed: bool = False,
) -> Proof:
    """The proof in a format that has passed `check_format`. `source` is where the problem came from."""

    def prove(name: str, allowed: Budget) -> Proof:
        with blaming(source):
            return certify(controller, name, norm, allowed, cross_check, designed)

    if final_box is None:
        return prove(format, budget)
    return shortest_word(prove, _half_widths(final_box, controller.problem.states), budget)
