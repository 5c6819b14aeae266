"""What the comments of the C and the Verilog say: the hashes, and the states and inputs with their ranges."""

import re
from dataclasses import dataclass

import numpy as np

from nncodegen.model import Array, InputError
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.model_file import uncovered
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rigorous.digits import downward, range_ends, upward
from nncodegen.trusted.sources.editions import SAFE_RANGES, TELLING_RANGES, edition_hashes

DIGITS = 7


def covered_hashes(program: Program, certificate: Certificate, edition: int) -> dict[str, str]:
    """The hashes with which every source is stamped.

    Raises:
        ValueError: The certificate does not cover this program.
    """
    name = program.controller.problem.name
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise InputError("name", f"{name!r} is not a C identifier")
    hashes = program.hashes()
    if not certificate.certified or uncovered(hashes, certificate):
        raise ValueError("the certificate does not cover this program")
    return edition_hashes(hashes, edition)


def comment_text(text: str) -> str:
    """Free text made safe in a block comment: no comment marker, trigraph, line splice or invisible character."""
    text = "".join(character if character.isprintable() and character != "\\" else " " for character in text)
    return re.sub(r"(?<=[*/])(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


@dataclass(frozen=True)
class Channel:
    """A state or an input, as text."""

    label: str
    unit: str
    lower: str
    upper: str
    scale: str
    exponent: int


def _range_text(lower: float, upper: float, inward: bool, edition: int) -> tuple[str, str]:
    if edition < SAFE_RANGES:
        return f"{lower:.{DIGITS}g}", f"{upper:.{DIGITS}g}"
    if edition >= TELLING_RANGES:
        return range_ends(lower, upper, inward, DIGITS)
    first, last = (upward, downward) if inward else (downward, upward)
    return first(lower, DIGITS), last(upper, DIGITS)


def described(
    names: tuple[str, ...], units: tuple[str, ...], ends: Array, scales: Array, inward: bool, edition: int
) -> list[Channel]:
    """Channels with these labels, ranges and scales, as this edition words them."""
    return [
        Channel(
            comment_text(name),
            f" {comment_text(unit)}".rstrip(),
            *_range_text(lower, upper, inward, edition),
            repr(scale),
            int(np.log2(scale)),
        )
        for name, unit, lower, upper, scale in zip(names, units, *ends, scales.tolist(), strict=True)
    ]


def channels(program: Program, edition: int) -> dict[str, list[Channel]]:
    """The accepted ranges of the states are rounded inward, and those that the inputs never leave outward."""
    problem = program.controller.problem
    accepted = np.array([program.state_lower, program.state_upper]) * program.state_scale
    return {
        "states": described(
            problem.state_names, problem.state_units, accepted, program.state_scale, True, edition
        ),
        "inputs": described(
            problem.input_names, problem.input_units, program.input_range, program.input_scale, False, edition
        ),
    }
