"""A nonlinear plant, as text."""

from dataclasses import dataclass


@dataclass(frozen=True)
class NonlinearPlant:
    """Each state's derivative or, unless `continuous`, its next value. It is simulated, never certified.

    Expressions use the states, the inputs and earlier definitions by name.
    """

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    definitions: tuple[tuple[str, str], ...]
    equations: tuple[str, ...]
    continuous: bool
