"""model.json and its digests follow a schema, so that a class can gain a field."""

from dataclasses import dataclass, fields, replace
from pathlib import Path

import pytest

from nncodegen.model import Layer, Network, schema
from nncodegen.trusted.formats.model_file import model_json, read_certificate, read_program
from nncodegen.trusted.program.memory import Memory

FOLDER = Path(__file__).parent.parent / "stored" / "v2_memory_int16"


@dataclass(frozen=True, eq=False)
class GuardedMemory(Memory):
    guard: int = 0


@dataclass(frozen=True, eq=False)
class ActivatedLayer(Layer):
    activation: str = "relu"


def with_guard(program, guard):
    parts = {each.name: getattr(program.memory, each.name) for each in fields(Memory)}
    return replace(program, memory=GuardedMemory(**parts, guard=guard))


def test_a_new_field_changes_no_stored_hash_and_is_never_dropped():
    program = read_program(FOLDER, read_certificate(FOLDER))
    unused = with_guard(program, 0)
    assert unused.hashes() == program.hashes() and model_json(unused) == model_json(program)
    with pytest.raises(NotImplementedError, match=r"no key for GuardedMemory\.guard"):
        with_guard(program, 1).hashes()


def test_another_activation_never_hashes_like_a_relu(monkeypatch):
    def digest(activation):
        return Network((ActivatedLayer([[1.0]], [0.0], activation), Layer([[1.0]], [0.0]))).digest()

    released = Network((Layer([[1.0]], [0.0]),) * 2).digest()
    with pytest.raises(NotImplementedError):
        digest("tanh")
    monkeypatch.setitem(schema.LAYER.added, "activation", None)
    assert digest("relu") == released != digest("tanh")
