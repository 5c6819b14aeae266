"""The fixed-point Program as Verilog-2005, with a test bench."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from nncodegen.arithmetic import Program
from nncodegen.arithmetic.fixed import Integers
from nncodegen.arithmetic.known_answers import self_test_states
from nncodegen.arithmetic.layer import Stored
from nncodegen.certify.certificate import Certificate, Record
from nncodegen.emit.c_source import channels, covered_hashes
from nncodegen.emit.verilog_folded import folded
from nncodegen.emit.verilog_pipelined import pipelined
from nncodegen.templating import render

FOLDER = "rtl"
DESIGN = f"{FOLDER}/design.json"
BATCH = 256
"""The test bench's vectors, and the most states that it takes at once from standard input."""

Form = Literal["pipelined", "folded"]


class Design(Record):
    """The module's form and its timing in clocks, as stored in rtl/design.json."""

    format_version: Literal[1] = 1
    module: str
    form: Form
    word_length: int
    multipliers: int
    latency: int
    """From the edge that takes a state to the first edge that can take its result."""
    interval: int
    """From one state to the next, at the fastest."""

    @property
    def source(self) -> str:
        return f"{FOLDER}/{self.module}.v"

    @property
    def bench(self) -> str:
        return f"{FOLDER}/{self.module}_tb.v"


@dataclass(frozen=True)
class Rtl:
    """A design and the text of its files, by their names in the output folder."""

    design: Design
    files: dict[str, str]


def file_names(name: str) -> list[str]:
    """The module, the test bench, the vectors and the design of the problem with this name."""
    return [*(f"{FOLDER}/{name}_step{ending}" for ending in (".v", "_tb.v", "_vectors.hex")), DESIGN]


def emit_verilog(program: Program, certificate: Certificate, multipliers: int | None = None) -> Rtl:
    """The module, its test bench and their vectors: pipelined, or folded onto at most `multipliers`.

    Raises:
        ValueError: The program is not in fixed point, or the certificate does not cover it.
    """
    numbers, problem = program.numbers, program.controller.problem
    if not isinstance(numbers, Integers):
        raise ValueError("Verilog needs a fixed-point program")
    hashes = covered_hashes(program, certificate)
    values = pipelined(program, numbers) if multipliers is None else folded(program, numbers, multipliers)
    design = Design(
        module=f"{problem.name}_step",  # never a keyword, whatever the name
        form="pipelined" if multipliers is None else "folded",
        word_length=numbers.bits,
        **{key: values.pop(key) for key in ("multipliers", "latency", "interval")},
    )
    values |= {"program": program, "design": design, "hashes": hashes, "batch": BATCH, **channels(program)}
    states = _vectors(program, numbers)
    inputs, status = program.evaluate(states)
    words = np.column_stack([states, inputs, status]).astype(np.int64) % (1 << numbers.bits)
    templates = (f"{design.form}.v", "bench.v", "vectors.hex")
    texts = [render(f"verilog/{name}.j2", words=words.tolist(), **values) for name in templates]
    texts.append(design.model_dump_json(indent=1) + "\n")
    return Rtl(design, dict(zip(file_names(problem.name), texts, strict=True)))


def _vectors(program: Program, numbers: Integers) -> Stored:
    """The C's known answers; then, in turn, states near and far, limits and their neighbours, and any bits."""
    rng, box = np.random.default_rng(0), program.accepted
    center, shape = program.controller.problem.x_eq, (BATCH, len(program.state_lower))
    far = box.mid + box.radius * rng.uniform(-1, 1, shape)
    ordinary = program.encode(center + (far - center) * 2.0 ** -rng.uniform(0, 8, (BATCH, 1)))
    limits = np.where(rng.random(shape) < 0.5, program.state_lower, program.state_upper).astype(np.int64)
    limits += rng.integers(-1, 2, shape) * (rng.random(shape) < 1 / shape[1])
    ends = rng.choice([~numbers.largest, -1, 0, numbers.largest], shape)
    noise = rng.integers(~numbers.largest, numbers.largest, shape, endpoint=True)
    kind = np.arange(BATCH)[:, None] % 6
    mixed = np.select([kind == 1, kind == 3, kind == 5], [limits, noise, ends], ordinary)
    return np.vstack([self_test_states(program), mixed])[:BATCH].astype(program.dtype)
