"""The parts of a claim that help to prove it. They hold choices alone, and each is sound whatever its value.

States are deviations from the set point. docs/proof-file.md describes the file.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import ConfigDict, PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo

from nncodegen.model import Array

StoredArray = Annotated[
    Array,
    PlainValidator(lambda stored: np.asarray(stored, np.float64)),
    PlainSerializer(lambda values: np.asarray(values).tolist()),
]
"""An array. Its shape depends on the problem, so the replay tests that."""


def _opened(name: object, info: ValidationInfo) -> Iterable[bytes]:
    assert info.context is not None
    tapes: Iterable[bytes] = info.context(name)
    return tapes


def _stored(tapes: Iterable[bytes], info: SerializationInfo) -> str:
    assert info.context is not None
    return str(info.context(tapes))


Tapes = Annotated[Iterable[bytes], PlainValidator(_opened), PlainSerializer(_stored)]
"""Packed tapes. In the JSON, the name of the member of proof.zip that holds them."""


class Strict:
    """A stored value with an unknown key, or with a number that is not finite, is refused."""

    __pydantic_config__ = ConfigDict(extra="forbid", allow_inf_nan=False)


@dataclass(frozen=True, eq=False)
class Cover(Strict):
    """A set lies in the ball x = shape · y with ‖y‖ ≤ 1, and under V's tangent planes at the rows of `tangents`."""

    shape: StoredArray
    tangents: StoredArray


@dataclass(frozen=True, eq=False)
class Extent(Cover):
    """A cover, and for each of some directions the multipliers on its cuts that bound how far it reaches."""

    multipliers: StoredArray


@dataclass(frozen=True, eq=False)
class TreeProof(Cover):
    """A branch and bound which shows that each row of an objective is at most `bound` on the cover.

    Args:
        half: By symmetry, the cells cover only half of the ball.
        hole: The half-width of a cube at the centre that needs no cells, because the law only scales there.
    """

    bound: StoredArray
    batches: Tapes
    half: bool = False
    hole: float = 0.0


@dataclass(frozen=True, eq=False)
class RoundingProof(Strict):
    """How far the code's input is from the controller's, on one set of states.

    Args:
        extent: Bounds each state on the set.
        ranges: Bounds each unit's exact input.
        constants: Bounds the effect of the rounded weights and biases on each unit, in fixed point.
        state_error, unit_errors: Bounds on the error that each state and each unit's input picks up.
        effect: Bounds the effect of all those errors on each input.
        noise: Bounds the effect of measurement noise, if there is any.
    """

    extent: Extent
    ranges: TreeProof
    constants: TreeProof | None
    state_error: StoredArray
    unit_errors: list[StoredArray]
    effect: TreeProof
    noise: TreeProof | None


@dataclass(frozen=True, eq=False)
class BoxRound(Strict):
    """From one box that holds the loop for good to the smaller `box`.

    Args:
        gain: A linear law near the controller.
        residual: Bounds the controller's distance from that law.
        rounding: A bound on the code's error there, if it is less than on the whole region.
    """

    box: StoredArray
    gain: StoredArray
    residual: TreeProof
    rounding: RoundingProof | None
