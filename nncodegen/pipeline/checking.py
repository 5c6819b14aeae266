"""The verb that replays the proof in an output folder. Nothing that it imports can search or solve."""

import re
import time
import zipfile
from collections.abc import Callable, Iterator
from itertools import zip_longest
from os import PathLike
from pathlib import Path

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from pydantic import Field

from nncodegen.arithmetic import Program, program_to_dict, region_test
from nncodegen.certify.certificate import Certificate, Record
from nncodegen.check.argument import confirm, unconfirmed
from nncodegen.check.record import Archive, Rejected, at
from nncodegen.emit import emit_binding, emit_c, emit_onnx, emit_verilog
from nncodegen.emit.binding import BINDING_HEADER
from nncodegen.emit.verilog_source import DESIGN, Design
from nncodegen.model import InputError
from nncodegen.pipeline.folder import (
    CERTIFICATE,
    MANIFEST,
    PROOF,
    Manifest,
    read_manifest,
    with_plain_line_ends,
)
from nncodegen.pipeline.model_file import (
    MODEL,
    read_certificate,
    require_well_formed,
    stored_program,
    uncovered_parts,
)
from nncodegen.pipeline.silence import without_warnings


class Checked(Record):
    """The claims that were proved again, and each place at which the folder fails.

    `unconfirmed` has the keys of the certificate that are for the reader, and were not proved again.
    """

    passed: bool
    confirmed: list[str]
    failures: list[str]
    seconds: float
    unconfirmed: list[str] = Field(default_factory=list)

    def to_json(self) -> str:
        return self.model_dump_json(indent=1) + "\n"


def _replay(path: Path, program: Program, certificate: Certificate, left_out: list[str]) -> Iterator[str]:
    """Yields each confirmed claim. Once all are, `left_out` receives the keys that were not replayed."""
    if not path.is_file():
        raise Rejected(f"{PROOF}: it is missing; run `nncodegen build` again to write it")
    np.empty(
        31 << 20, np.uint8
    )  # freeing one large block makes glibc keep memory, and not fault it in each batch
    with at(PROOF), zipfile.ZipFile(path) as archive:
        claims, proof = certificate.model_dump(mode="json"), Archive(archive).argument
        with at("inner ellipsoid"):
            test = region_test(program, certificate.region.inner_ellipsoid).to_dict()
        yield from confirm(program.controller, program_to_dict(program), test, claims, proof)
        left_out += unconfirmed(program.controller.problem, claims, proof)


def _difference(path: Path, expected: str) -> str | None:
    """The first line of a source that is not the generator's.

    Lines may end in CRLF. A lone CR is a difference: it ends a comment for some tools and not for others.
    """
    text = with_plain_line_ends(path.read_bytes()).decode("utf-8", "replace")
    lines = zip_longest(text.split("\n"), expected.split("\n"), fillvalue=None)
    for number, (found, wanted) in enumerate(lines, 1):
        if found != wanted:
            shown = ["nothing" if line is None else repr(line.strip()[:120]) for line in (found, wanted)]
            return f"line {number}: it has {shown[0]} where the certified program has {shown[1]}"
    return None


def _meaning(model: bytes) -> tuple[onnx.GraphProto, object]:
    """What an ONNX model computes follows from its graph, and from the operators that the graph names."""
    parsed = onnx.load_from_string(model)
    return parsed.graph, (list(parsed.opset_import), list(parsed.functions))


def _sources(folder: Path, program: Program, certificate: Certificate, manifest: Manifest) -> Iterator[str]:
    """Generates the sources again from the Program, and holds the folder's against them."""
    name = certificate.name
    with at(f"{name}.c"):
        hls = "#pragma HLS" in (folder / f"{name}.c").read_text("utf-8", "replace")
        expected = emit_c(program, certificate, hls)
    if sorted(manifest.sources) != sorted(expected):
        raise Rejected(f"{MANIFEST}: its sources are not {' and '.join(expected)}")
    with at(BINDING_HEADER):  # a wrong greeting stops a board's test, and changes no code
        greeting = re.search(rb'IDENTITY "([\w ]*)"', (folder / BINDING_HEADER).read_bytes())
        expected |= emit_binding(program, greeting[1].decode() if greeting else "")
    if DESIGN in manifest.files or (folder / f"rtl/{name}_step.v").exists():
        with at(DESIGN):
            design = Design.model_validate_json((folder / DESIGN).read_bytes())
            rtl = emit_verilog(program, certificate, design.multipliers if design.form == "folded" else None)
            expected |= {file: rtl.files[file] for file in (rtl.design.source, DESIGN)}
    for file, text in expected.items():
        with at(file):
            if difference := _difference(folder / file, text):
                raise Rejected(difference)
    with at(f"{name}.onnx"):
        try:
            graph, operators = _meaning((folder / f"{name}.onnx").read_bytes())
        except DecodeError:
            raise Rejected("it is not an ONNX model") from None
        wanted, wanted_operators = _meaning(emit_onnx(program.controller))
        if graph != wanted or operators != wanted_operators:
            changed = [tensor.name for tensor in wanted.initializer if tensor not in graph.initializer]
            raise Rejected(f"{', '.join(changed) or 'its graph'} is not that of the certified controller")
    yield f"{', '.join(expected)} and {name}.onnx are those of the certified program."


@without_warnings
def check(folder: str | PathLike[str], *, progress: Callable[[str], None] | None = None) -> Checked:
    """Proves the certificate of an output folder again from its stored proof, and compares its sources.

    Args:
        folder: What `build` or `generate` wrote.
        progress: Called with each claim once it is confirmed.
    """
    path, started = Path(folder), time.monotonic()
    manifest = read_manifest(path)
    if manifest is None:
        raise InputError("", f"it is not an output folder of nncodegen: it has no {MANIFEST}", str(path))
    confirmed: list[str] = []
    failures: list[str] = []
    left_out: list[str] = []
    try:
        if not manifest.sources or not (certificate := read_certificate(path)).certified:
            raise InputError("", "it holds no certified code, because its build failed", str(path))
        program = stored_program(path)
        require_well_formed(program, path)
    except InputError as error:
        failures.append(str(error))
    else:
        strangers = uncovered_parts(program, certificate)
        failures += [f"{MODEL}: the {part} is not the one that {CERTIFICATE} covers" for part in strangers]
        steps = [_replay(path / PROOF, program, certificate, left_out)]
        if not strangers:
            steps.append(_sources(path, program, certificate, manifest))
        for step in steps:
            try:
                for claim in step:
                    confirmed.append(claim)
                    if progress is not None:
                        progress(claim)
            except Rejected as error:
                failures.append(str(error))
    failures += [f"{name}: it is not the file that {MANIFEST} records" for name in manifest.changed(path)]
    seconds = round(time.monotonic() - started, 2)
    return Checked(
        passed=not failures, confirmed=confirmed, failures=failures, seconds=seconds, unconfirmed=left_out
    )
