"""The graph of shared adders: found for any weights, confirmed exactly, and refused if it is wrong."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from built_folders import copy_of, starter
from generated_c import stand_in_certificate
from small_controllers import small_program
from stored_proofs import edited_json, reseal

import nncodegen
from nncodegen.emit import adder_search, emit_verilog
from nncodegen.fpga import synthesis
from nncodegen.verify.query import Budget


@pytest.mark.parametrize(("bits", "shape"), [(8, (9, 7)), (16, (5, 40)), (32, (3, 4)), (8, (1, 1))])
def test_the_graph_gives_the_weighted_sums(bits, shape):
    rng, program = np.random.default_rng(bits), small_program(f"int{bits}", hidden=())
    weight = rng.integers(-(2 ** (bits - 1)) + 1, 2 ** (bits - 1), shape) >> rng.integers(0, bits, shape)
    weight[0, 0] = 0x55555555 >> (32 - bits)  # its pairs of digits overlap
    program = replace(program, layers=(replace(program.layers[0], weight=weight),))
    graph = json.loads(adder_search.find_adders(program).to_json())["layers"]["layer1"]
    signals = list(np.eye(shape[1], dtype=object))

    def total(operands):
        return sum((sign * 2**shift * signals[signal] for signal, shift, sign in operands), 0 * signals[0])

    for pair in graph["adders"]:
        signals.append(total(pair))
    assert np.array_equal([total(unit) for unit in graph["units"]], weight)


def test_sharing_saves_adders(monkeypatch):
    program = small_program("int8", hidden=(12, 12))

    def adders():
        rtl = emit_verilog(program, stand_in_certificate(program))
        assert rtl.design.multipliers == 0
        return len(re.findall(r"<= .* [+-] ", rtl.files[rtl.design.source]))

    shared = adders()
    monkeypatch.setattr(adder_search._Search, "share", lambda *_: None)
    assert shared < 0.75 * adders()


def test_the_synthesised_cells_give_the_same_bits(tool, monkeypatch):
    """A limit of −64 makes a comparison of a few bits with a negative number, which Yosys 0.23 gets wrong if it is
    signed.
    """
    tool("yosys"), tool("iverilog")
    monkeypatch.setattr(synthesis, "NETLIST_CLOCKS", 100)
    monkeypatch.setattr(synthesis, "_place_and_route", lambda *_: {})
    program = small_program("int8", hidden=(), states=2)
    last = replace(program.layers[0], weight=np.array([[63, -50], [17, 60]]), bias=np.array([5, -9]), shift=6)
    last = replace(last, lower=np.array([-64, -32]), upper=np.array([63, 95]))
    program = replace(program, layers=(last,))
    chip = synthesis.synthesise(
        emit_verilog(program, stand_in_certificate(program)), program, "hx8k", Budget()
    )
    assert chip.netlist.holds and chip.luts > 50


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("adders")
    nncodegen.generate(*starter(), output=path, format="int12", verilog="pipelined", prefer="flash")
    assert nncodegen.check(path).passed
    return path


@pytest.mark.parametrize(
    ("lie", "cause"),
    [
        (lambda layer: layer["adders"][0][1].__setitem__(2, -layer["adders"][0][1][2]), "certified weights"),
        (lambda layer: layer["units"][0].pop(), "unit 0 of layer1 does not have the certified weights"),
        (lambda layer: layer["units"].pop(), "it lacks the"),
        (lambda layer: layer["adders"][0][0].__setitem__(0, 999), "before it exists"),
        (lambda layer: layer["units"][0][0].__setitem__(0, -1), "damaged"),
        (lambda layer: layer["units"][0][0].__setitem__(2, 2), "damaged"),
    ],
)
def test_a_forged_graph_is_named(folder, tmp_path, lie, cause):
    forged = copy_of(folder, tmp_path)
    with edited_json(forged / "rtl/adders.json") as graph:
        lie(graph["layers"]["layer1"])
    reseal(forged)
    failure = nncodegen.check(forged).failures[0]
    assert failure.startswith("rtl/adders.json: ") and cause in failure


def test_an_edited_adder_is_named(folder, tmp_path):
    source = copy_of(folder, tmp_path) / "rtl/spring_step.v"
    source.write_text(re.sub(r"(_a0 <= .*) [+-] ", r"\1 | ", source.read_text()))
    reseal(source.parents[1])
    assert "spring_step.v: line" in nncodegen.check(source.parents[1]).failures[0]
