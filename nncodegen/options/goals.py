"""The user's goals for a designed network."""

import math
from collections.abc import Sequence

import numpy as np

from nncodegen.model import InputError
from nncodegen.training.record import DEFAULT_DEGRADATION, Goals

Hidden = str | int | Sequence[int]
"""The width of each hidden layer. Text has commas between them."""


def _widths(hidden: Hidden) -> tuple[int, ...]:
    parts = hidden.split(",") if isinstance(hidden, str) else np.atleast_1d(np.array(hidden, object)).tolist()
    words = [str(part).strip() for part in parts]
    if not words or not all(word.isdecimal() and len(word) < 10 and int(word) > 0 for word in words):
        raise InputError("hidden", f"{hidden!r} is not a list of positive widths, such as 20,20")
    return tuple(map(int, words))


def goals_of(
    *,
    hidden: Hidden | None,
    max_error: float | None,
    max_degradation: float | None,
    max_neurons: int | None,
    max_flash: int | None,
) -> Goals:
    """An infinite limit is none at all."""

    def limit(option: str, value: float | None) -> float | None:
        if value is not None and not value > 0:
            raise InputError(option, f"it must be a positive number, not {value!r}")
        return None if value is None or math.isinf(value) else value

    def count(option: str, value: int | None) -> int | None:
        if value is not None and value < 1:
            raise InputError(option, f"it must be a positive whole number, not {value!r}")
        return value

    is_default = max_degradation is None
    return Goals(
        max_error=limit("max error", max_error),
        max_degradation=DEFAULT_DEGRADATION if is_default else limit("max degradation", max_degradation),
        degradation_is_default=is_default,
        max_neurons=count("max neurons", max_neurons),
        max_flash=count("max flash", max_flash),
        hidden=None if hidden is None else _widths(hidden),
    )
