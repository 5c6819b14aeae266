"""Folders that claim more of their starts than holds, with every hash and source mended."""

import numpy as np
import pytest
from built_folders import copy_of
from carts import cart, cruising
from stored_proofs import claim_of, edited_json, edited_proof, forge, reseal

import nncodegen

pytestmark = pytest.mark.usefixtures("each_replay_once")


@pytest.fixture(scope="module", params=["float32", "int16"])
def original(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("starts") / "out"
    assert nncodegen.generate(cart(), cruising(), output=folder, format=request.param).ok
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return copy_of(original, tmp_path)


def failure(folder):
    reseal(folder)
    (found,) = nncodegen.check(folder).failures
    return found


def tapes(argument):
    return claim_of(argument, "starts")["generations"]


def test_a_proof_that_is_only_written_again_passes(folder):
    with edited_proof(folder) as argument:
        assert len(tapes(argument)) > 3
    forge(folder)
    assert nncodegen.check(folder).passed


def test_a_dropped_depth(folder):
    with edited_proof(folder) as argument:
        tapes(argument).pop()
    assert "do not cover the box" in failure(folder)


def test_a_dropped_cell(folder):
    with edited_proof(folder) as argument:
        for array in tapes(argument)[-1]:
            array[1] = array[1][:-1]
    assert "expected axes" in failure(folder)


def test_a_cell_that_is_not_halved(folder):
    with edited_proof(folder) as argument:
        tapes(argument)[:] = [[["axes", np.zeros(1)], ["steps", np.array([70.0])]]]
    assert "may break a limit at step" in failure(folder)


@pytest.mark.parametrize(
    ("change", "cause"), [(-1, "may not have reached the region"), (1e9, "out of range")]
)
def test_a_run_of_another_length(folder, change, cause):
    with edited_proof(folder) as argument:
        steps = tapes(argument)[-1][1][1]
        steps[steps.argmax()] += change
    assert cause in failure(folder)


@pytest.mark.parametrize(
    ("in_proof", "cause"), [(False, "does not hold every start"), (True, "may break a limit")]
)
def test_a_widened_box(folder, in_proof, cause):
    with edited_json(folder / "model.json") as model, edited_json(folder / "certificate.json") as certificate:
        model["problem"]["start"][1][0] = certificate["start"]["x_max"][0] = 4.9
    with edited_proof(folder) as argument:
        claim_of(argument, "starts")["upper"][0] += 0.5 * in_proof
    forge(folder)
    assert cause in failure(folder)


def test_a_larger_target(folder):
    with edited_proof(folder) as argument:
        claim = claim_of(argument, "starts")
        claim["factor"] = (np.array(claim["factor"]) * 0.999).tolist()
    assert "outside the inner ellipsoid" in failure(folder)


def test_a_region_test_that_accepts_more(folder):
    with edited_json(folder / "model.json") as model:
        box = model["program"]["region_test"]["box"]
        box[1][0] += 1 if isinstance(box[1][0], int) else 1e-6
    forge(folder)
    assert "accepts starts that are not proved" in failure(folder)


def test_a_limit_that_the_tube_passes(folder):
    with edited_json(folder / "model.json") as model:
        model["problem"]["state_set"]["g"][0] = 4.8
    forge(folder)
    assert "starts: the cell around" in failure(folder)


@pytest.mark.parametrize("stated", [True, False])
def test_no_claim_of_the_starts(folder, stated):
    with edited_proof(folder) as argument:
        argument["claims"] = [claim for claim in argument["claims"] if claim["kind"] != "starts arrive"]
    with edited_json(folder / "model.json") as model, edited_json(folder / "certificate.json") as certificate:
        model["program"]["region_test"]["box"] = None
        certificate["start"] = certificate["start"] if stated else None
    forge(folder)
    assert ("no claim establishes StartsArrive" if stated else "the problem and `start` disagree") in failure(
        folder
    )


@pytest.mark.parametrize("key", ["x_max", "steps", "cells", "tube", "shortfall"])
def test_a_figure_of_the_certificate(folder, key):
    with edited_json(folder / "certificate.json") as certificate:
        start = certificate["start"]
        start["tube"]["upper"][20][1] -= 1e-3 * (key == "tube")
        part = {"cause": "margin", "scale": 2, "x_min": None, "x_max": None}
        start[key] = {"x_max": [4.5, 0.95], "steps": 5, "cells": 1, "shortfall": part}.get(key, start[key])
    assert failure(folder).startswith("certificate.json: ")
