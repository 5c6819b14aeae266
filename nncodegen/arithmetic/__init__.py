"""Lowers a controller to a Program, and bounds its rounding. The Program itself is in `trusted.program`."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nncodegen.trusted.program.errors import FormatError
from nncodegen.trusted.program.layer import Stored
from nncodegen.trusted.program.number_formats import FORMATS, WORD_LENGTHS, number_format, program_from_dict
from nncodegen.trusted.program.numbers import Status
from nncodegen.trusted.program.program import Program, program_to_dict
from nncodegen.trusted.program.region_constants import with_region_test

__all__ = [
    "FORMATS",
    "WORD_LENGTHS",
    "FormatError",
    "Program",
    "Status",
    "number_format",
    "program_from_dict",
    "program_to_dict",
    "region_test",
]


def region_test(program: Program, ellipsoid: ArrayLike | None) -> Callable[[Stored], NDArray[np.bool_]]:
    """Which stored states `<name>_in_region` would accept, for the ellipsoid (x − x_eq)ᵀ S (x − x_eq) ≤ 1."""
    return with_region_test(program, ellipsoid).in_region
