"""From Python, any reasonable type is taken, and any other is refused by name."""

import inspect
from pathlib import Path

import numpy as np
import pytest
from built_folders import generated, scalar_problem, starter

import nncodegen
from nncodegen.readers import problem_from_dict

VERBS = "bound build certify check computing generate init known_faults simulate status train"
CHECKED_LATER = {"dask": "it is whatever Dask takes", "final_box": "it needs the number of states"}


@pytest.mark.parametrize("verb", VERBS.split())
def test_every_argument_refuses_a_wrong_type(verb, tmp_path):
    function, (problem, network) = getattr(nncodegen, verb), starter()
    parameters = inspect.signature(function).parameters
    usual = {
        "problem": problem,
        "network": network,
        "output": tmp_path,
        "folder": generated(),
        "quantity": "error",
    }
    needed = {name: usual[name] for name, each in parameters.items() if each.default is each.empty}
    for name in parameters.keys() - CHECKED_LATER:
        for wrong in (object(), b"\0", 1j, np.eye(2), *[None] * (name in needed)):
            with pytest.raises(nncodegen.InputError) as refusal:
                function(**needed | {name: wrong})
            assert refusal.value.field == name.replace("_", " ")


@pytest.mark.parametrize(
    "keywords",
    [
        {"evaluations": 1.5},
        {"evaluations": "100"},
        {"seed": True},
        {"time_limit": "5"},
        {"hls": "no"},
        {"cflags": [2]},
    ],
    ids=str,
)
def test_a_near_miss_is_refused(keywords, tmp_path):
    with pytest.raises(nncodegen.InputError, match="it must be"):
        nncodegen.build(*starter(), output=tmp_path, **keywords)


def test_whole_floats_and_paths_are_taken(tmp_path, tool):
    flags = ["-O1", "-I", tmp_path]
    record = nncodegen.simulate(
        generated(), evaluations=1e2, seed=np.int8(1), cc=Path(tool("cc")), cflags=flags
    )
    assert record.passed and record.evaluations >= 100 and record.flags == list(map(str, flags))


@pytest.mark.parametrize("space", ["\u2009", "\u202f", "\xa0"])
def test_a_unit_may_have_a_space_of_any_width(space):
    plant = {"A": 1.2, "B": 1.0, "input_units": [f"N{space}m"]}
    assert problem_from_dict(scalar_problem(plant=plant)).input_units == (f"N{space}m",)
    with pytest.raises(nncodegen.InputError, match="printable line"):
        problem_from_dict(scalar_problem(plant=plant | {"input_units": ["N\u2028m"]}))
