"""No problem ends in a traceback. NNCODEGEN_SEEDS=0-20 tries more than CI does."""

import os
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from random_problems import KINDS, random_problem

import nncodegen
from nncodegen.readers import read_problem
from nncodegen.training.hinges.law import HingeLaw
from nncodegen.training.reachability.regulator_loop import RegulatorLoop
from nncodegen.training.reachability.tuning import Tuning

SEEDS = range(*map(int, os.environ.get("NNCODEGEN_SEEDS", "1").split("-")))


ONCE_FAILED = [("starts", 2), ("region", 20)]


@pytest.mark.parametrize(("kind", "seed"), dict.fromkeys([*product(KINDS, SEEDS), *ONCE_FAILED]))
def test_a_build_is_certified_or_refused_by_cause(kind, seed, tmp_path, tool):
    tool("cc")
    tables, format = random_problem(kind, seed), ["float32", "int16", "float64", "int32"][seed % 4]
    seconds = 10 if seed else 5
    try:
        output = nncodegen.build(tables, output=tmp_path, format=format, time_limit=seconds, evaluations=1000)
    except nncodegen.InputError as error:
        assert error.field and error.cause
        return
    assert (tmp_path / "report.html").is_file()
    if output.certificate.certified:
        assert output.ok and nncodegen.check(tmp_path, tables).failures == []
    else:
        assert output.certificate.failure.reason and output.certificate.failure.condition != "replay"


def test_runs_that_leave_the_domain_of_the_equations_do_not_spoil_the_gradient():
    """The reactor's equations divide by its level and its temperature, which a bad law takes through zero."""
    loop = RegulatorLoop(
        read_problem(Path(__file__).parent / "cases" / "inputs" / "second_leg.toml"), np.random.default_rng(0)
    )
    law = HingeLaw(loop, loop.gain, np.array([[1.0, 0, 0, 0, 0.1, 0.1]]), loop.is_symmetric)
    good, lost = loop.starts(4), np.array([[0.0, -340.0, 0.0]]) @ loop.unshape.T

    def gradient(starts):
        with np.errstate(all="ignore"):
            return Tuning(loop)._gradient(law, starts, 10, 0.03, 1.0)

    assert not gradient(lost).any()
    assert np.allclose(5 * gradient(np.vstack([good, lost])), 4 * gradient(good)) and gradient(good).any()
