"""The controller in a number format: constants, a bit-exact evaluation, and a proved rounding bound."""

from nncodegen.arithmetic.errors import FormatError
from nncodegen.arithmetic.lowering import FORMATS, WORD_LENGTHS, lower, number_format, program_from_dict
from nncodegen.arithmetic.numbers import Status
from nncodegen.arithmetic.program import Program, program_to_dict
from nncodegen.arithmetic.region import region_test

__all__ = [
    "FORMATS",
    "WORD_LENGTHS",
    "FormatError",
    "Program",
    "Status",
    "lower",
    "number_format",
    "program_from_dict",
    "program_to_dict",
    "region_test",
]
