"""Folders that claim more of an uncertain plant, or of a gain margin, than holds. Every hash and source is mended."""

import numpy as np
import pytest
from built_folders import copy_of
from stored_proofs import change, claim_of, edited_json, edited_proof, failure, forge, times
from uncertain_plants import CASES, generated, law

import nncodegen
from nncodegen.completion.problem import problem_from_dict
from nncodegen.mpc.common_norm import common_factor
from nncodegen.prove import gain_margin as search

pytestmark = pytest.mark.usefixtures("each_replay_once")


@pytest.fixture
def folder_of(tmp_path, monkeypatch):
    monkeypatch.setattr(search, "SHARES", (0.02, 0.1))

    def copy(case):
        """A case that ends in a plus has a gain margin."""
        return copy_of(generated(case.rstrip("+"), "float32", case.endswith("+")).folder, tmp_path / case)

    return copy


def wider(factor):
    return lambda vertices: vertices.mean(axis=0) + factor * (vertices - vertices.mean(axis=0))


@pytest.mark.parametrize("case", ["pendulum", "loaded+", "friction", "region+"])
def test_every_claim_is_needed(folder_of, case):
    folder = folder_of(case)
    with edited_proof(folder) as argument:
        count = len(argument["claims"])
    forge(folder)
    assert nncodegen.check(folder).passed
    original = (folder / "proof.zip").read_bytes()
    for index in range(count - 1 if case == "region+" else 0, count):
        (folder / "proof.zip").write_bytes(original)
        with edited_proof(folder) as argument:
            argument["claims"].pop(index)
        assert failure(folder)


@pytest.mark.parametrize(
    ("case", "path", "how", "cause"),
    [
        ("pendulum", "step code.rounding", times(0.5), "distance from the network"),
        ("pendulum", "step code.substeps", 0, "out of range"),
        ("pendulum", "terminal.rows", times(0.1), "terminal set: the cell"),
        ("pendulum", "settling.box", times(0.9), "a half-width"),
        ("pendulum", "set point.rate", times(0.9), "contract at that rate"),
        ("pendulum", "set point.factors", times(2), "the final box, in radii"),
        ("pendulum", "set point.factors", times(1e-5), "accepted range|may saturate"),
        (
            "pendulum",
            "set point.factors",
            lambda factors: 0 * factors + 1e3 * np.eye(2),
            "contract at that rate",
        ),
        ("pendulum", "set point.halvings", [3], "out of range"),
        ("loaded", "basin.rows", times(0.3), "basin: rank 0: the cell"),
        ("loaded", "basin.cuts.0", lambda cuts: cuts[::-1], "out of order"),
        ("loaded", "basin.cuts.0", times(2), "out of order"),
        ("friction", "ball.factor", times(0.1), "in radii of the ball"),
        ("friction", "ball.factor", lambda factor: 1e3 * np.eye(2), "in radii of the ball"),
        ("friction", "settling.settled", 3, "a half-width"),
        ("loaded+", "gain from.gain", 0.5, "gain margin: "),
        ("loaded+", "gain from.gain", -0.1, "out of range"),
        ("loaded+", "gain from.claims", [], "no claim is about the starts"),
        ("map+", "gain from.gain", 0.6, "gain margin: "),
        ("region+", "gain on.gain", 0.9, "gain margin: direct route"),
        ("region+", "gain on.claims", lambda claims: claims[:1], "a corner has no claim"),
        ("region+", "gain on.claims.1.ideal", True, "not of the code"),
        ("region+", "gain on.claims.1.floor", times(2), "corners differ"),
        ("region+", "gain on.claims.0.level", times(1.1), "above the region"),
    ],
)
def test_a_false_claim(folder_of, case, path, how, cause):
    with edited_proof(folder := folder_of(case)) as argument:
        change(argument, path, how)
    assert any(words in failure(folder) for words in cause.split("|"))


@pytest.mark.parametrize("fault", ["circular", "every cell"])
def test_a_false_basin(folder_of, fault):
    with edited_proof(folder := folder_of("loaded")) as argument:
        ranks = claim_of(argument, "basin")["generations"]
        if fault == "circular":
            ranks[:] = [[["steps", sum(rank[0][1] for rank in ranks)]]]
        else:
            ranks.append([["steps", np.ones_like(ranks[0][0][1])]])
    assert "basin: rank" in failure(folder)


def test_a_margin_that_leaves_out_the_changes_of_reference(folder_of):
    with edited_proof(folder := folder_of("reference+")) as argument:
        claims = claim_of(argument, "gain from")["claims"]
        claims[:] = [each for each in claims if each["kind"] != "switches reach"]
    assert "changes of reference" in failure(folder)


@pytest.mark.parametrize(
    ("case", "path", "how", "cause"),
    [
        ("pendulum", "uncertain.settling_steps", lambda steps: steps - 1, "settling_steps"),
        ("pendulum", "uncertain.contraction", times(0.99), "contraction"),
        ("pendulum", "uncertain.cells", 1, "cells"),
        ("pendulum", "uncertain", None, "does not state"),
        ("pendulum", "implementation.ultimate_box", times(0.9), "ultimate_box"),
        ("pendulum", "start.x_max", times(1.1), "start"),
        ("pendulum", "region.level", 1.0, "states a region"),
        ("pendulum", "gain_margin", {"share": 0.1}, "no claim establishes gain_margin"),
        ("spring", "verdict", "exponentially_stable", "verdict is not"),
        ("region+", "uncertain", {"settling_steps": 1, "contraction": 0.5, "cells": 1}, "exactly A and B"),
        ("loaded+", "gain_margin.share", times(1.5), "gain_margin.share"),
        ("loaded+", "gain_margin.ultimate_box", times(0.9), "gain_margin.ultimate_box"),
        ("reference+", "gain_margin.error", times(0.9), "gain_margin.error"),
        ("region+", "gain_margin.level", None, "gain_margin.level"),
        ("region+", "gain_margin.floor", times(0.5), "gain_margin.floor"),
    ],
)
def test_a_false_figure_in_the_certificate(folder_of, case, path, how, cause):
    with edited_json((folder := folder_of(case)) / "certificate.json") as certificate:
        change(certificate, path, how)
    assert cause in failure(folder)


@pytest.mark.parametrize(
    ("case", "path", "how", "cause"),
    [
        ("pendulum", "problem.nonlinear.ranges.0.2", 0.2, "the cell around"),
        (
            "pendulum",
            "problem.nonlinear.equations.1",
            "g * (angle + angle^3) + torque / mass",
            "the cell around",
        ),
        (
            "pendulum",
            "problem.nonlinear.equations.1",
            "g * sin(angle) + (torque - 0.01 * rate) / mass + 1e-3",
            "final box",
        ),
        ("pendulum", "problem.nonlinear.equations.0", "rate + 1e-9 * sign(rate)", "the cell around"),
        ("pendulum", "problem.nonlinear.equations.0", "open('x', 'w')", "damaged"),
        ("pendulum", "problem.nonlinear.equations.0", "rate +", "damaged"),
        ("pendulum", "problem.nonlinear.definitions.0.1", "30.0", "the cell around"),
        ("pendulum", "problem.nonlinear.is_proved", False, "another kind"),
        ("pendulum", "problem.dt", 0.2, "the cell around"),
        ("pendulum", "problem.dt", -0.05, "damaged"),
        ("pendulum", "program.region_test.box", times(1.35), "starts: the cell"),
        ("pendulum", "program.region_test.limit", 1.0, "in_region"),
        ("pendulum", "network.0.weight", times(0.9), "distance from the network"),
        ("loaded", "problem.vertices", wider(2), "the cell around"),
        ("loaded", "problem.x_eq.1", 0.01, "distance from the network|the cell around|final box"),
        ("friction", "problem.vertices", wider(1.5), "in radii of the ball"),
        ("friction", "problem.process_disturbance", lambda widths: widths + 0.01, "in radii of the ball"),
        ("reference", "problem.vertices", wider(5), "the cell around"),
        ("observer", "problem.vertices", wider(2), "observer"),
        (
            "region",
            "problem",
            lambda problem: problem.item() | {"vertices": [[[1, 0, 0], [0, 1, 0]]], "start": [[0, 0]] * 2},
            "another kind",
        ),
    ],
)
def test_another_plant_or_program(folder_of, case, path, how, cause):
    with edited_json((folder := folder_of(case)) / "model.json") as model:
        change(model, path, how)
    forge(folder)
    assert any(words in failure(folder) for words in cause.split("|"))


@pytest.mark.parametrize(
    ("case", "path", "how"),
    [
        ("pendulum", "problem.nonlinear.ranges.0.1", 0.3),
        ("pendulum", "problem.nonlinear.ranges.0.0", "angle"),
        ("pendulum", "problem.nonlinear.definitions.0.0", "rate"),
        ("pendulum", "problem.nonlinear.equations", ["rate"]),
        ("pendulum", "problem.vertices", [[[1, 0, 0], [0, 1, 0]]]),
        ("loaded", "problem.vertices", lambda vertices: vertices[..., :1]),
        ("loaded", "problem.vertices", []),
        ("loaded", "problem.start", None),
    ],
)
def test_a_model_that_is_not_well_formed(folder_of, case, path, how):
    with edited_json((folder := folder_of(case)) / "model.json") as model:
        change(model, path, how)
    assert "model.json: problem" in failure(folder)


def test_convergence_claimed_where_the_equilibrium_moves(tmp_path):
    tables = CASES["spring"] | {"setpoint": {"x": [0.01, 0]}}
    box = nncodegen.generate(tables, law(tables), output=tmp_path).certificate.implementation.ultimate_box
    factor = common_factor(problem_from_dict(tables).vertices @ np.vstack([np.eye(2), law(tables)[0][0]]))[0]
    factor = 0.3 * factor / np.linalg.norm(np.abs(factor) @ box)
    with edited_proof(tmp_path) as argument:
        argument["claims"].append(
            {"kind": "set point stable", "rate": 0.999, "halvings": [], "factors": [factor.tolist()]}
        )
    assert "does not end at the set point" in failure(tmp_path)
