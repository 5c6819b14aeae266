"""The array type of the model, and how arrays are frozen and hashed."""

import hashlib
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Norm = Literal["1", "inf"]
"""The vector norm in which a distance or a gain is measured."""


def frozen(values: ArrayLike) -> Array:
    """A read-only float64 copy."""
    array = np.array(values, dtype=np.float64, order="C")
    array.flags.writeable = False
    return array


def digest(*parts: str | ArrayLike) -> str:
    """SHA-256 of texts and of the shapes and values of arrays, the same on every platform."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            state.update(f"text {len(part)}:{part}".encode())
        else:
            array = np.asarray(part, dtype=np.float64) + 0.0  # adding zero turns -0.0 into 0.0
            state.update(f"array {array.shape}:".encode() + array.astype("<f8").tobytes())
    return state.hexdigest()
