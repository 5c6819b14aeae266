"""The controller in a number format: constants, a bit-exact evaluation, and a proved rounding bound.

`lowering` makes a Program and `rounding` bounds its error. Those two need the search; the names here do not.
"""

from nncodegen.arithmetic.errors import FormatError
from nncodegen.arithmetic.formats import FORMATS, WORD_LENGTHS, number_format, program_from_dict
from nncodegen.arithmetic.numbers import Status
from nncodegen.arithmetic.program import Program, program_to_dict
from nncodegen.arithmetic.region import region_test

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
