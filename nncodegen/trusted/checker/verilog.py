"""The Verilog that a folder must hold."""

from pathlib import Path

from nncodegen.trusted.formats.adder_graph import ADDERS, AdderGraph
from nncodegen.trusted.formats.certificate import Certificate
from nncodegen.trusted.formats.json_file import parse_json
from nncodegen.trusted.formats.manifest import Manifest
from nncodegen.trusted.formats.rtl_design import DESIGN, Design
from nncodegen.trusted.program.program import Program
from nncodegen.trusted.rejection import at, require
from nncodegen.trusted.sources.verilog_pipelined import named_layers
from nncodegen.trusted.sources.verilog_source import emit_module


def _adders(path: Path, program: Program, design: Design) -> AdderGraph:
    """The emitter confirms each layer's graph. So the file may hold no other."""
    graph = AdderGraph.model_validate(parse_json(path.read_bytes()))
    is_used = design.form == "pipelined" and not program.memory
    require(
        is_used and graph.layers.keys() == named_layers(program).keys(), "the module has not these layers"
    )
    return graph


def expected_verilog(
    folder: Path, program: Program, certificate: Certificate, manifest: Manifest
) -> dict[str, str]:
    """The text of each file, in the form that the folder has chosen."""
    with at(DESIGN):
        design = Design.model_validate_json((folder / DESIGN).read_bytes())
        multipliers = design.multipliers if design.form == "folded" else None
    with at(ADDERS if ADDERS in manifest.files else DESIGN):
        adders = _adders(folder / ADDERS, program, design) if ADDERS in manifest.files else None
        return emit_module(program, certificate, multipliers, manifest.edition, adders)[1]
