"""Each promise can fail where there is no region: with a memory, a guard or an uncertain plant."""

from pathlib import Path

import numpy as np
import pytest

from nncodegen.emit.convention import convention_of
from nncodegen.harness import run_trial
from nncodegen.trusted.formats.model_file import read_certificate, read_program
from nncodegen.trusted.program.numbers import Status
from nncodegen.verify.query import UNLIMITED

STORED = Path(__file__).parents[1] / "stored"
MEMORY, GUARD, VERTICES = "v2_edition4_memory_int16", "v2_edition4_guard_int16", "v2_vertices_margin_float32"


class Faulty:
    """The model as a device, but for a change to its inputs, its status or its region test."""

    def __init__(self, code, inputs=lambda u: u, status=lambda status: status, accepts=lambda inside: inside):
        self.code, self.inputs, self.status, self.self_test = code, inputs, status, lambda: 0
        self.in_region = lambda calls: accepts(code.in_region(calls))

    def step(self, calls):
        (results, status), m = self.code.evaluate(calls), self.code.problem.inputs
        results[:, :m] = self.inputs(results[:, :m])
        return results, self.status(status)


def outcomes(folder, evaluations=4000, box=1.0, **fault):
    certificate = read_certificate(STORED / folder)
    program = read_program(STORED / folder, certificate)
    shrunk = {"ultimate_box": [box * width for width in certificate.implementation.ultimate_box]}
    implementation = certificate.implementation.model_copy(update=shrunk)
    certificate = certificate.model_copy(update={"implementation": implementation})
    trial = run_trial(
        Faulty(convention_of(program), **fault), program, certificate, evaluations, 0, UNLIMITED
    )
    return {check.name: check.holds for check in trial.checks}


def largest(u):
    return np.full_like(u, np.iinfo(u.dtype).max if u.dtype.kind == "i" else 1e3)


COMMON = {"bit_exact", "status", "input_limits", "state_limits", "convergence"}
COMMON |= {"starts_accepted", "in_region", "self_test"}
FAULTS = {
    "shy": ({"accepts": np.zeros_like}, {"in_region", "starts_accepted"}),
    "lax": ({"accepts": np.ones_like}, {"in_region"}),
    "false alarm": ({"status": lambda status: status | Status.OUT_OF_RANGE}, {"bit_exact", "status"}),
    "loss unreported": ({"status": lambda status: status & ~2}, {"bit_exact", "status"}),
    "full scale": ({"inputs": largest}, {"bit_exact", "input_limits", "state_limits"}),
}


@pytest.mark.parametrize(
    ("folder", "own"),
    [(MEMORY, {"rate_limits", "rounding", "wait"}), (GUARD, {"rate_limits"}), (VERTICES, {"rounding"})],
)
def test_the_model_keeps_every_promise(folder, own):
    assert outcomes(folder) == dict.fromkeys(COMMON | own, True)


@pytest.mark.parametrize("folder", [MEMORY, GUARD, VERTICES])
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_breaks_its_promises(folder, name):
    fault, broken = FAULTS[name]
    assert broken <= {name for name, holds in outcomes(folder, **fault).items() if holds is False}


@pytest.mark.parametrize("folder", [MEMORY, GUARD, VERTICES])
def test_a_final_box_that_is_too_small_is_refuted(folder):
    assert [name for name, holds in outcomes(folder, box=1e-9).items() if not holds] == ["convergence"]


def test_runs_that_are_too_short_decide_nothing_about_convergence():
    assert [name for name, holds in outcomes(MEMORY, evaluations=10).items() if not holds] == ["convergence"]
