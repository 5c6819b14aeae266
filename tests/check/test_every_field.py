"""Each field of a folder is changed in turn, and every hash and source mended. The check fails, or the claims hold."""

import json
import zipfile
from copy import deepcopy

import numpy as np
import pytest
from built_folders import copy_of
from folder_oracle import Oracle
from plants import bent, damped
from stored_proofs import edited_json, forge, parent_of, reseal, restate

import nncodegen
from nncodegen.trusted.checker.argument import replay
from nncodegen.trusted.checker.facts import Facts
from nncodegen.trusted.formats.model_file import read_certificate, read_program
from nncodegen.trusted.formats.proof_file import parse_claims, read_claims
from nncodegen.trusted.rejection import Rejected

pytestmark = pytest.mark.usefixtures("each_replay_once")

NOISE = {"process": [1e-4, 1e-4], "measurement": [1e-4, 1e-4]}
RECIPES = {
    "error": ({"disturbance": NOISE, "horizon": 2, "mpc": {"terminal_set": "none"}}, "int32"),
    "direct": ({"horizon": 2, "mpc": {"terminal_cost": "none"}, "setpoint": {"u": [0.1]}}, "float32"),
}
LABELS = [
    ["error", "direct"],
    ["1", "inf"],
    ["none", "lqr"],
    ["mpc_cost", "input_limited_cost", "quadratic"],
    ["exponentially_stable", "ultimately_bounded"],
    ["int32", "int16", "float32", "float64"],
]
FOR_THE_READER = ("conditions", "versions", "assumptions", "hashes", "summary", "seconds", "failure")
"""Texts and times, and the hashes that `forge` writes again."""


@pytest.fixture(scope="module", params=RECIPES)
def original(request, tmp_path_factory, tool):
    tool("cc")
    options, format = RECIPES[request.param]
    problem, folder = damped(**options), tmp_path_factory.mktemp("fields") / "out"
    output = nncodegen.generate(problem, bent(problem, units=2), output=folder, format=format)
    assert output.certificate.route == request.param and output.certificate.origin
    return folder


def fields(value, path=()):
    """The path of each number, text and whole array. Of several rungs or rounds, the first stands for all."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from () if key in (*FOR_THE_READER, "batches") else fields(part, (*path, key))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for index in range(1 if path[-1] in ("rounds", "rungs", "ladder") else len(value)):
            yield from fields(value[index], (*path, index))
    else:
        yield path


def changed(value, rng):
    """A seeded change of one entry, or of the shape."""
    if isinstance(value, list):
        if not value or rng.random() < 0.15:
            return value[:1] if len(value) > 1 else [*value, 1]
        place = rng.integers(len(value))
        return [changed(each, rng) if index == place else each for index, each in enumerate(value)]
    if isinstance(value, str):
        others = [label for group in LABELS if value in group for label in group if label != value]
        return str(rng.choice(others or [value + "x"]))
    if value is None or isinstance(value, bool):
        return 1.0 if value is None else not value
    new = value * rng.choice([-1, 1e-3, 0.5, 0.9, 1.1, 2, 1e3]) if value else rng.choice([-1, 1])
    return type(value)(new) if type(value)(new) != value else value + 1


def edit(stored, path, rng):
    for key in path[:-1]:
        stored = stored[key]
    stored[path[-1]] = changed(stored[path[-1]], rng)


def test_the_oracle_refutes_false_claims_and_no_true_one(original, tmp_path):
    assert Oracle(original).refutations() == set()
    folder = copy_of(original, tmp_path)
    with edited_json(folder / "certificate.json") as claims:
        claims["origin"]["contraction"] = 0.1
        claims["implementation"] |= {"rounding_error": 0.0, "ultimate_box": [0.0, 0.0]}
        claims["disturbance"]["tolerated_process"] = [1.0, 1.0]
        claims["region"] |= {"level": 3 * claims["region"]["level"], "function": "mpc_cost"}
        claims["worst_case_error"]["upper"] = 1e-6
    false = {"contraction", "rounding", "final box", "invariance", "state limits"}
    assert Oracle(folder).refutations() >= false


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("file", ["model.json", "certificate.json"])
def test_every_field_of_the_model_and_the_certificate(original, file, tmp_path):
    rng, rejected = np.random.default_rng(0), 0
    paths = list(fields(json.loads((original / file).read_text())))
    for number, path in enumerate(paths):
        folder = copy_of(original, tmp_path / str(number))
        with edited_json(folder / file) as stored:
            edit(stored, path, rng)
        try:
            forge(folder, shift=path != ("shift",))
            if file == "certificate.json":
                restate(folder)
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
            reseal(folder)  # too malformed for the emitter, which `check` must survive too
        result = nncodegen.check(folder)
        rejected += not result.passed
        assert not result.passed or not Oracle(folder).refutations(result.unconfirmed), path
    assert rejected > len(paths) / 2


LIES = {
    "lyapunov function": {"P": 1.5},
    "within limits": {"level": 3.0},
    "inner ellipsoid": {"S": 0.1},
    "code error": {"rounding": 0.01},
    "mpc cost": {"lqr_level": 3.0},
    "mpc decrease": {"rate": 0.01},
    "error ladder": {"rungs.0.rung.worst_case_error": 0.01},
    "decrease by cells": {"rate": 0.01},
    "contraction by lipschitz": {"rate": 0.1, "factor": 0.0101},
    "contraction by slopes": {"rate": 0.1, "factor": 0.0101},
    "final box": {"box": 0.01},
    "tolerated disturbance": {"half_widths": 1e4},
}
"""Factors that make each kind of claim false."""
STATED = ("kind", "horizon", "level", "floor", "slack", "ideal")
"""Fields whose change gives another claim, which may be true."""


def branch_of(facts):
    branch = Facts(facts.program)
    for fact in facts:
        branch.add(fact)
    return branch


def test_every_field_of_the_proof(original):
    """A witness states nothing, so a change may leave it valid. It must never help a false claim through."""
    rng, certificate = np.random.default_rng(0), read_certificate(original)
    facts, tried = Facts(read_program(original, certificate)), 0
    with zipfile.ZipFile(original / "proof.zip") as archive:
        stored = json.loads(archive.read("argument.json"))["claims"]
        for honest, claim in zip(stored, read_claims(archive, certificate), strict=True):
            lies = LIES.get(honest["kind"], {})
            for path in [(), *(path for path in fields(honest) if path[0] not in STATED)] if lies else ():
                false = deepcopy(honest)
                for key, factor in lies.items():
                    parent, last = parent_of(false, key)
                    parent[last] = (np.array(parent[last]) * factor).tolist()
                if path and ".".join(map(str, path)) not in lies:
                    edit(false, path, rng)
                with pytest.raises(Rejected), np.errstate(all="ignore"):
                    list(replay(parse_claims([false], archive), branch_of(facts)))
                tried += 1
            list(replay([claim], facts))
    assert tried > 60
