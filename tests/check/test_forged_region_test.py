"""`<name>_in_region` accepts no state outside a limit, however well the way from there is proved."""

import numpy as np
import pytest
from stored_proofs import change, edited_json, failure, forge
from tracking_plants import changed
from uncertain_plants import with_gains

import nncodegen

pytestmark = pytest.mark.usefixtures("each_replay_once")

TANK = {
    "name": "tank",
    "plant": {"A": [[0.5, 0], [0, 0.5]], "B": [0.1, 0.1]},
    "constraints": {"state": {"F": [[1, 1]], "g": [2.1]}, "x_min": -3, "x_max": 3, "u_min": -1, "u_max": 1},
    "mpc": {"horizon": 3, "Q": 1, "R": 1},
    "start": {"x_min": -1, "x_max": 1},
}
KINDS = {"region": TANK, "memory": changed(TANK, {"mpc": {"Rdu": 1}}), "vertices": with_gains(TANK, 0.1)}


@pytest.mark.parametrize("format", ["float32", "int16"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_box_that_reaches_past_a_limit(kind, format, tmp_path):
    """The forger proves a wide box under a loose limit. Then they state the true limit, and a box that keeps it."""
    law = [(np.array([[-0.1, -0.1, 0.0][: 2 + (kind == "memory")]]), [0.0])]
    assert nncodegen.generate(KINDS[kind], law, output=tmp_path, format=format).ok
    with edited_json(tmp_path / "model.json") as model:
        change(model, "problem.start", lambda box: 0.9 * box)
        change(model, "problem.state_set.g.-1", 1.9)
    with edited_json(tmp_path / "certificate.json") as certificate:
        certificate["start"] |= dict(zip(("x_min", "x_max"), model["problem"]["start"], strict=True))
    if kind == "region":  # its level set touches that limit, so the box alone is narrowed
        with edited_json(tmp_path / "model.json") as model:
            change(model, "problem.state_set.g.-1", 2.1)
    forge(tmp_path)
    assert "in_region accepts states that are no starts" in failure(tmp_path)
