"""Designs for starts with several hidden layers, by each method."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from built_folders import scalar_problem
from carts import cart
from tracking_plants import CART, changed

import nncodegen
from nncodegen.model import Layer, Network
from nncodegen.readers import read_network

CRUISE = changed(CART, {"constraints": {"x_min": [-3, -0.5], "x_max": [3, 0.5]}, "mpc": {"R": 0.2}})
MOTOR = Path(__file__).parents[2] / "examples" / "motor_currents.toml"


def without_last_hinges(network):
    """Only the first neurons of its last hidden layer, which carry the rest of the law."""
    (*first, hidden, last), m = network.layers, network.outputs
    carried = Layer(hidden.weight[:m], hidden.bias[:m]), replace(last, weight=last.weight[:, :m])
    return Network((*first, *carried))


@pytest.mark.parametrize(
    ("problem", "hidden", "guard"),
    [(cart(), (4, 3, 3), "never"), (CRUISE, (4, 3), "never"), (MOTOR, (8, 8), "always")],
    ids=["starts", "reference", "guard"],
)
def test_the_given_layers_are_trained_and_certified(problem, hidden, guard, tmp_path):
    output = nncodegen.build(problem, output=tmp_path, hidden=hidden, guard=guard, evaluations=2000)
    assert output.ok and output.certificate.verdict == "exponentially_stable" and not output.training.missed
    assert nncodegen.check(tmp_path).passed
    network = read_network(tmp_path / "trained-network.onnx")
    assert network.hidden == output.training.chosen.hidden == hidden
    reads = np.random.default_rng(0).uniform(-3, 3, (2000, network.inputs))
    assert np.abs(network(reads) - without_last_hinges(network)(reads)).max() > 1e-3


def test_layers_that_have_nothing_to_learn_carry_the_linear_law():
    tables = scalar_problem(start={"x_min": -0.01, "x_max": 0.01})
    trained = nncodegen.train(tables, hidden=(3, 3), guard="never")
    assert trained.certificate.verdict == "exponentially_stable" and len(trained.network.hidden) == 2


def test_a_later_layer_needs_a_neuron_for_each_input():
    plant, start = {"A": 0.9, "B": [[1, 0.5]]}, {"x_min": -0.5, "x_max": 0.5}
    tables = scalar_problem(
        plant=plant, constraints={"x_min": -1, "x_max": 1, "u_min": -1, "u_max": 1}, start=start
    )
    with pytest.raises(nncodegen.InputError, match="after the first needs at least 2"):
        nncodegen.train(tables, hidden=(4, 1))
