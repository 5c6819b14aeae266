"""No problem ends in a traceback. Set NNCODEGEN_SEEDS to try more than CI does."""

import os
from pathlib import Path

import numpy as np
import pytest
from random_problems import KINDS, random_problem

import nncodegen
from nncodegen.training.starts.tuning import Tuning

SEEDS = range(*map(int, os.environ.get("NNCODEGEN_SEEDS", "1").split("-")))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_build_is_certified_or_refused_by_cause(kind, seed, tmp_path, tool):
    tool("cc")
    tables, format = random_problem(kind, seed), ["float32", "int16", "float64", "int32"][seed % 4]
    try:
        output = nncodegen.build(tables, output=tmp_path, format=format, time_limit=10, evaluations=1000)
    except nncodegen.InputError as error:
        assert error.field and error.cause
        return
    if output.certificate.certified:
        assert output.ok and nncodegen.check(tmp_path, tables).failures == []
    else:
        assert output.certificate.failure.reason and output.certificate.failure.condition != "replay"


class Enough(Exception):
    pass


def test_runs_that_leave_the_domain_of_the_equations_do_not_stop_the_design(monkeypatch):
    """The reactor's first networks empty its tank, and its equations divide by the level."""
    backwards, gradient, lost = Tuning._backwards, Tuning._gradient, []

    def watched(*arguments):
        slopes = backwards(*arguments)
        lost.append(not np.isfinite(slopes.by_input).all())
        return slopes

    def finite(*arguments):
        found = gradient(*arguments)
        assert np.isfinite(found).all()
        if sum(lost) > 2:
            raise Enough
        return found

    monkeypatch.setattr(Tuning, "_backwards", watched)
    monkeypatch.setattr(Tuning, "_gradient", finite)
    with pytest.raises(Enough):
        nncodegen.train(Path(__file__).parent / "cases" / "inputs" / "second_leg.toml")
