"""model.json and its digests follow a schema, so that a class can gain a field."""

from dataclasses import dataclass, fields, replace
from pathlib import Path

import pytest

from nncodegen.model import Layer, Network
from nncodegen.trusted.formats.model_file import model_json, read_certificate, read_program
from nncodegen.trusted.program.memory import Memory

FOLDER = Path(__file__).parent.parent / "stored" / "v2_memory_int16"


@dataclass(frozen=True, eq=False)
class CountingMemory(Memory):
    count: int = 0


def with_count(program, count):
    parts = {each.name: getattr(program.memory, each.name) for each in fields(Memory)}
    return replace(program, memory=CountingMemory(**parts, count=count))


def test_a_new_field_changes_no_stored_hash_and_is_never_dropped():
    program = read_program(FOLDER, read_certificate(FOLDER))
    unused = with_count(program, 0)
    assert unused.hashes() == program.hashes() and model_json(unused) == model_json(program)
    with pytest.raises(NotImplementedError, match=r"no key for CountingMemory\.count"):
        with_count(program, 1).hashes()


def test_another_activation_never_hashes_like_a_relu():
    relu, tanh = (Network((Layer([[1.0]], [0.0], kind), Layer([[1.0]], [0.0]))) for kind in ("relu", "tanh"))
    assert relu.digest() != tanh.digest()
