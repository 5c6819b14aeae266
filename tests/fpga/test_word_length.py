"""Other word lengths, the search for the shortest, and the C for high-level synthesis."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
from built_folders import linear_network, scalar_problem
from generated_c import run_on_host, stand_in_certificate
from small_controllers import hard_states, small_program

import nncodegen
from nncodegen.emit import emit_c
from nncodegen.harness.compiler import write_sources
from nncodegen.model import InputError
from nncodegen.prove.word_length import shortest_word
from nncodegen.verify.query import Budget


def scripted(box=lambda bits: 2.0**-bits, least=8, region_from=8, stable_from=8):
    """A prover whose outcome depends only on the word length, and the lengths that it was asked for."""
    asked = []

    def prove(format, budget):
        asked.append(bits := int(format[3:]))
        certificate = SimpleNamespace(
            certified=bits >= least,
            verdict="exponentially_stable" if bits >= stable_from else "ultimately_bounded",
            region=SimpleNamespace(level=10.0 if bits >= region_from else 9.0),
            implementation=SimpleNamespace(ultimate_box=[box(bits), 0.0]),
        )
        return SimpleNamespace(certificate=certificate, bits=bits)

    return prove, asked


@pytest.mark.parametrize("bits", range(8, 33))
def test_the_search_ends_at_the_shortest_length_in_few_proofs(bits):
    prove, asked = scripted()
    assert shortest_word(prove, np.array([1.5 * 2.0**-bits]), Budget()).bits == bits
    assert len(asked) <= 3


@pytest.mark.parametrize("obstacle", ["least", "region_from", "stable_from"])
def test_the_search_gives_up_no_part_of_the_certificate(obstacle):
    prove, asked = scripted(**{obstacle: 19})
    assert shortest_word(prove, np.array([1.0]), Budget()).bits == 19
    assert 18 in asked and len(asked) == len(set(asked))


def test_the_search_copes_with_a_box_that_disturbances_dominate():
    prove, asked = scripted(box=lambda bits: 1 + 2.0**-bits)
    assert shortest_word(prove, np.array([1 + 2.0**-11]), Budget()).bits == 11
    assert len(asked) <= 9


def test_the_search_reports_what_no_length_can_do():
    with pytest.raises(InputError, match="no word length keeps it"):
        shortest_word(scripted()[0], np.array([1e-12]), Budget())
    assert not shortest_word(scripted(least=33)[0], np.array([1.0]), Budget()).certificate.certified


def test_the_word_found_keeps_the_box_and_one_bit_less_does_not():
    subject = scalar_problem(), linear_network(-0.8)
    found = nncodegen.certify(*subject, format="shortest", final_box=1e-3).implementation
    shorter = nncodegen.certify(*subject, format=f"int{int(found.format[3:]) - 1}").implementation
    assert max(found.ultimate_box) <= 1e-3 < max(shorter.ultimate_box)


@pytest.mark.parametrize(
    ("format", "inputs", "hls"),
    [("int11", "box", False), ("int21", "box", False), ("int12", "hexagon", True), ("int32", "box", True)],
)
def test_the_c_gives_the_models_bits(format, inputs, hls, tmp_path, tool):
    program = small_program(format, inputs, (5,))
    write_sources(emit_c(program, stand_in_certificate(program), hls), tmp_path)
    states = hard_states(program, 200)
    u, status, _, self_test = run_on_host(
        program, tmp_path / "loop.c", [tool("gcc"), "-std=c99", "-O1"], states
    )
    expected, expected_status = program.evaluate(states)
    assert np.array_equal(u, expected) and np.array_equal(status, expected_status) and self_test == 0


def test_the_c_for_synthesis_has_constant_bounds_and_pragmas_and_no_extensions():
    program = small_program("int12", "hexagon", (5,))
    source = emit_c(program, stand_in_certificate(program), hls=True)["loop.c"]
    step = source[: source.index("int loop_in_region")]
    bounds = re.findall(r"for \(.*?; \w+ < (.*?);", step)
    assert len(bounds) == step.count("for (") > 5
    assert all(re.fullmatch(r"\d+U|\(uint32_t\)LOOP_(INPUTS|STATES)", bound) for bound in bounds)
    assert "x[LOOP_STATES]" in step and "#pragma HLS PIPELINE II=1" in step
    assert not re.search(r"while|__attribute__|__asm__|__builtin|void \*", source)
